"""The six whole jobs and the book of strikes, for jaxmc and for any library of arrays."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import jaxmc as mc

DATES, SPOT, STRIKE, RATE, VOLATILITY = 16, 50.0, 55.0, 0.05, 0.3
DRIFT, STEP = (RATE - VOLATILITY**2 / 2) / DATES, VOLATILITY / math.sqrt(DATES)
DISCOUNT = math.exp(-RATE)
# Heston's model, from the variance that it reverts to, for a call at the money.
STEPS, HESTON_SPOT, REVERSION, VARIANCE, VOL_OF_VOL, CORRELATION = 100, 100.0, 5.0, 0.04, 0.25, -0.5
DT, ORTHOGONAL = 1 / STEPS, math.sqrt(1 - CORRELATION**2)


def finish(total: float, squares: float, n: int) -> tuple[float, float]:
    mean = total / n
    return mean, ((squares / n - mean * mean) / (n - 1)) ** 0.5


def heston_step(xp, log_price, variance, first, second):
    """An Euler step for two independent normals. A negative variance counts as 0."""
    positive = xp.maximum(variance, 0)
    deviation = xp.sqrt(positive * DT)
    shock = CORRELATION * first + ORTHOGONAL * second
    return (
        log_price + (RATE - positive / 2) * DT + deviation * first,
        variance + REVERSION * (VARIANCE - positive) * DT + VOL_OF_VOL * deviation * shock,
    )


def heston_payoff(xp, noise):
    """`noise` has the shape (STEPS, 2, ...)."""
    state = xp.zeros_like(noise[0, 0]), xp.full_like(noise[0, 0], VARIANCE)
    if xp is jnp:
        state = jax.lax.scan(lambda state, z: (heston_step(xp, *state, *z), None), state, noise)[0]
    else:
        for z in noise:
            state = heston_step(xp, *state, *z)
    return DISCOUNT * HESTON_SPOT * xp.maximum(xp.exp(state[0]) - 1, 0)


def array_job(job: str, xp, uniform, normal, gamma, size: int):
    """A job's terms for one block, in a library like NumPy."""
    if job == "smooth":
        u = uniform(size)
        return xp.exp(-u) / (1 + u * u)
    if job == "abs_normal":
        return xp.abs(normal(size))
    if job == "gamma_moment":
        return xp.square(xp.square(gamma(size) * (1 / 3)))
    if job == "rare_shifted":
        x = normal(size) + 5
        return xp.exp(12.5 - 4 * x) * (x > 5)  # exp(x) times the weight exp(12.5 - 5 x)
    if job == "heston100":
        return heston_payoff(xp, normal((STEPS, 2, size)))
    steps = DRIFT + STEP * normal((DATES, size))
    log_price = total = 0
    for step in steps:  # faster than cumsum in both libraries
        log_price = log_price + step
        total = total + xp.exp(log_price)
    return DISCOUNT * xp.maximum(total * (SPOT / DATES) - STRIKE, 0)


def asian_payoff(z):
    prices = SPOT * jnp.exp(jnp.cumsum(DRIFT + STEP * z))
    return DISCOUNT * jnp.maximum(prices.mean() - STRIKE, 0)


def heston_price() -> float:
    """By Lewis's (2000) Fourier integral. The bias of 100 steps is far below a run's error."""
    kappa, theta, sigma = REVERSION, VARIANCE, VOL_OF_VOL

    def integrand(u):
        b = kappa - CORRELATION * sigma * (1j * u + 0.5)
        d = np.sqrt(b * b + sigma**2 * (u * u + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d)
        exponent = kappa * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent += (b - d) * (1 - decay) / (1 - g * decay)
        return np.exp(1j * u * RATE + theta / sigma**2 * exponent).real / (u * u + 0.25)

    integral = integrate.quad(integrand, 0, 200, limit=200)[0]
    return HESTON_SPOT * (1 - math.exp(-RATE / 2) / math.pi * integral)


def jobs() -> dict:
    """For each name: f, the law, the proposal, n, and the exact answer."""
    normal, n = mc.Normal(0, 1), 2**25
    return {
        "smooth": (lambda u: jnp.exp(-u) / (1 + u**2), mc.Uniform(0, 1), None, n, 0.52479714326),
        "abs_normal": (jnp.abs, normal, None, n, math.sqrt(2 / math.pi)),
        "gamma_moment": (lambda y: y**4, mc.Gamma(2, 3), None, n, 120 / 81),
        "rare_shifted": (lambda z: jnp.exp(z) * (z > 5), normal, mc.Normal(5, 1), n, 5.221705e-5),
        "asian16": (asian_payoff, mc.Normal(np.zeros(16), 1), None, n // 16, 2.211740),
        "heston100": (
            functools.partial(heston_payoff, jnp),
            mc.Normal(np.zeros((STEPS, 2)), 1),
            None,
            n // 128,
            heston_price(),
        ),
    }


def european(z, strike, spot, volatility):
    log_price = RATE - volatility**2 / 2 + volatility * z
    return DISCOUNT * jnp.maximum(spot * jnp.exp(log_price) - strike, 0)


def tuned_calls(key, lowest, highest):
    over = mc.Uniform(lowest, highest), SPOT, VOLATILITY
    return mc.tune(key, european, mc.Normal(), over=over, steps=300)


def tuned_call(key, strike, spot=SPOT, volatility=VOLATILITY, draws=2**14, family=None):
    """A European call, with a proposal from `tuned_calls` or one that is tuned for its strike."""
    (first, second), args = jax.random.split(key), (strike, spot, volatility)
    if family is None:
        tuned = mc.tune(first, european, mc.Normal(), args=args, steps=50, batch_size=512)
    else:
        tuned = family.at(*args)
    return mc.estimate(second, european, mc.Normal(), draws, args=args, proposal=tuned.proposal)


def black_scholes(strikes):
    """The price, the delta and the vega of that call."""
    d = (np.log(SPOT / strikes) + RATE) / VOLATILITY + VOLATILITY / 2
    price = SPOT * special.ndtr(d) - DISCOUNT * strikes * special.ndtr(d - VOLATILITY)
    return price, special.ndtr(d), SPOT * np.exp(-d * d / 2) / math.sqrt(2 * math.pi)
