"""Tune a proposal in your own optax loop: the estimated standard error is the loss."""

import jax
import jax.numpy as jnp
import optax

import jaxmc as mc


def estimate(params, key, n):
    # The wide component keeps the variance finite, however narrow the other becomes.
    laws = [mc.Normal(params["loc"], jnp.exp(params["log_scale"])), mc.Normal(params["loc"], 1)]
    return mc.estimate(key, lambda z: z > 3, mc.Normal(0, 1), n, proposal=mc.Mixture(laws, [9, 1]))


optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 300))


@jax.jit
def step(params, state, key):
    gradient = jax.grad(lambda params: jnp.log(estimate(params, key, 4096).stderr))(params)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, updates), state


start = params = {"loc": jnp.float32(2), "log_scale": jnp.float32(0)}
state = optimizer.init(params)
final_key, *keys = jax.random.split(jax.random.key(0), 301)
for key in keys:
    params, state = step(params, state, key)

before, after = (estimate(p, final_key, 1e6) for p in (start, params))
print(f"before: {before}\nafter:  {after}\nvariance ratio: {before.variance / after.variance:.0f}")
