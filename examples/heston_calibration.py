"""Calibrate Heston's model to calls, digitals and barriers, by a plain optax loop under one jit."""

import jax
import jax.numpy as jnp
import optax

import jaxmc as mc

SPOT, REVERSION, STEPS = 100.0, 2.0, 16
STRIKES, BARRIERS = jnp.array([80.0, 100, 120]), jnp.array([85.0, 95])
motion = mc.BrownianMotion(jnp.arange(1, STEPS + 1) / STEPS, cov=jnp.eye(2))


def model_of(free):
    """The optimiser moves the log of the variance, and its loadings on the two shocks."""
    vol_of_vol = jnp.linalg.norm(free[1:])
    return {
        "variance": jnp.exp(free[0]),
        "vol_of_vol": vol_of_vol,
        "correlation": free[1] / vol_of_vol,
    }


def payoffs(w, model):
    def step(state, dw):
        log_price, variance = state
        # The floor keeps the root's derivative finite.
        volatility = jnp.sqrt(jnp.maximum(variance, 1e-3))
        shock = model["correlation"] * dw[0] + jnp.sqrt(1 - model["correlation"] ** 2) * dw[1]
        log_price += volatility * dw[0] - volatility**2 / 2 / STEPS
        variance += REVERSION * (model["variance"] - variance) / STEPS
        return (log_price, variance + model["vol_of_vol"] * volatility * shock), log_price

    logs = jax.lax.scan(step, (0.0, model["variance"]), motion.increments(w))[1]
    last, lowest = SPOT * jnp.exp(logs[-1]), SPOT * jnp.exp(logs.min())
    calls = jnp.maximum(last - STRIKES, 0)
    return jnp.concatenate([calls, 10 * (last > STRIKES), calls[1] * (lowest > BARRIERS)])


def prices(key, model, n):
    return mc.estimate(key, payoffs, motion, n, args=(model,), points=mc.Sobol(2)).value


@jax.jit
def calibrate(key, quotes, free):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 300), b2=0.9)

    def loss(free, key):
        return jnp.sum((prices(key, model_of(free), 2**13) - quotes) ** 2)

    def step(state, key):
        free, memory = state
        updates, memory = optimizer.update(jax.grad(loss)(free, key), memory)
        return (optax.apply_updates(free, updates), memory), None

    return jax.lax.scan(step, (free, optimizer.init(free)), jax.random.split(key, 300))[0][0]


# A known model stands in for the market, so that the result can be checked.
truth = {"variance": 0.04, "vol_of_vol": 0.3, "correlation": -0.6}
quotes = prices(jax.random.key(0), truth, 2**20)
fitted = model_of(calibrate(jax.random.key(1), quotes, jnp.array([-2.8, 0.0, 0.1])))
for name, value in fitted.items():
    print(f"{name}: {value:.4f}, for {truth[name]}")
