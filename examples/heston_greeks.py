"""The Greeks of a call and of a knock-out call under Heston's model, with error bars."""

import jax
import jax.numpy as jnp

import jaxmc as mc

RATE, STRIKE, BARRIER, STEPS = 0.05, 100.0, 85.0, 50
REVERSION, LONG_VARIANCE, VOL_OF_VOL, CORRELATION = 5.0, 0.04, 0.25, -0.5

times = jnp.arange(1, STEPS + 1) / STEPS
motion = mc.BrownianMotion(times, cov=[[1, CORRELATION], [CORRELATION, 1]])


def payoffs(w, market):
    def step(state, inputs):
        (log_price, variance), (dw, dt) = state, inputs
        # The floor keeps the root's derivative finite.
        volatility = jnp.sqrt(jnp.maximum(variance, 1e-8))
        log_price += (RATE - volatility**2 / 2) * dt + volatility * dw[0]
        variance += REVERSION * (LONG_VARIANCE - variance) * dt + VOL_OF_VOL * volatility * dw[1]
        return (log_price, variance), log_price

    first = jnp.log(market["spot"]), market["variance"]
    prices = jnp.exp(jax.lax.scan(step, first, (motion.increments(w), motion.dt))[1])
    call = jnp.exp(-RATE) * jnp.maximum(prices[-1] - STRIKE, 0)
    return {"call": call, "knock_out": call * (prices.min() > BARRIER)}


def price(key, market):
    return mc.estimate(key, payoffs, motion, 2**12, args=(market,), points=mc.Sobol(2))


key, market = jax.random.key(0), {"spot": 100.0, "variance": 0.04}
# The first derivatives take one pass. The gammas are differences of those.
first = mc.sensitivity(key, price, market)
gamma = mc.sensitivity(key, lambda key, spot: price(key, market | {"spot": spot}), 100.0, order=2)
print("by the spot and the variance:", first)
print("gamma:", gamma)
