"""The lightest column that buckles with a probability of 1e-6, by an optax loop under one jit.

The problem is from UQLab's examples of reliability-based design.
"""

import jax
import jax.numpy as jnp
import optax

import jaxmc as mc

LOAD, ALLOWED = 1.4622e6, 1e-6


def lognormal(mean, share):
    variance = jnp.log1p(share**2)
    return mc.LogNormal(jnp.log(mean) - variance / 2, jnp.sqrt(variance))


inputs = mc.Joint(
    {"k": lognormal(0.6, 0.1), "modulus": lognormal(1e4, 0.05), "length": lognormal(3000.0, 0.01)}
)


def utilisation(x, b, h):
    return LOAD / (x["k"] * jnp.pi**2 * x["modulus"] * b * h**3 / (12 * x["length"] ** 2))


def fails(x, b, h):
    return utilisation(x, b, h) > 1


def sides(design):
    """The design is the log of b, and that of h / b."""
    return jnp.exp(jnp.cumsum(design))


def check(key, design):
    return mc.tail_probability(key, utilisation, inputs, 8000, threshold=1, args=(*sides(design),))


@jax.jit
def optimise(key, design, proposal):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.005, 400), b2=0.9)

    def loss(design, key):
        b, h = sides(design)
        options = {"args": (b, h), "proposal": proposal, "points": mc.Sobol(2)}
        probability = mc.estimate(key, fails, inputs, 4096, **options).value
        return jnp.log(b * h) + 0.2 * jnp.log(probability / ALLOWED) ** 2

    def step(state, key):
        design, memory = state
        updates, memory = optimizer.update(jax.grad(loss)(design, key), memory)
        # The column buckles about its thinner side, so h is at most b.
        design = optax.apply_updates(design, updates).at[1].min(0)
        return (design, memory), None

    return jax.lax.scan(step, (design, optimizer.init(design)), jax.random.split(key, 400))[0][0]


keys, first = jax.random.split(jax.random.key(0), 3), jnp.log(jnp.array([265, 0.95]))
design = optimise(keys[1], first, check(keys[0], first).tuned.proposal)
(b, h), final = sides(design), check(keys[2], design)
print(f"b = {b:.2f} and h = {h:.2f}")
print("on fresh draws:", final)
