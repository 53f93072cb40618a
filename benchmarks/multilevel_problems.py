"""Giles's four options under Milstein's scheme, as `multilevel` takes them.

The estimators are those of "Improved multilevel Monte Carlo convergence using the Milstein scheme"
(2008). Between two times a path is taken as a Brownian bridge, which both grids share. The costs
are those of Giles's own code, in time steps, for an error of 0.01.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import jaxmc as mc

SPOT, STRIKE, RATE, VOLATILITY, BARRIER = 100.0, 100.0, 0.05, 0.2, 85.0
DISCOUNT = math.exp(-RATE)


def milstein(dw, dt):
    """The price at the start, and after each step."""
    returns = RATE * dt + VOLATILITY * dw + VOLATILITY**2 / 2 * (dw * dw - dt)
    return SPOT * jnp.concatenate([jnp.ones(1), jnp.cumprod(1 + returns)])


def fine_segments(dw, dt):
    """Each step's first and last price, and its volatility."""
    prices = milstein(dw, dt)
    return prices[:-1], prices[1:], VOLATILITY * prices[:-1]


def coarse_segments(dw, dt):
    """The same for steps twice as long, each cut in two where the fine path's noise says."""
    start, end, volatility = fine_segments(dw[::2] + dw[1::2], 2 * dt)
    middle = (start + end + volatility * (dw[::2] - dw[1::2])) / 2
    pairs = (start, middle), (middle, end), (volatility, volatility)
    return tuple(jnp.stack(pair, axis=1).ravel() for pair in pairs)


def european(segments, dt, x):
    return DISCOUNT * jnp.maximum(segments[1][-1] - STRIKE, 0)


def lookback(segments, dt, x):
    start, end, volatility = segments
    reach = jnp.sqrt((end - start) ** 2 + 2 * dt * volatility**2 * x["depths"])
    return DISCOUNT * (end[-1] - jnp.min(start + end - reach) / 2)


def down_and_out(segments, dt, x):
    start, end, volatility = segments
    room = jnp.maximum(start - BARRIER, 0) * jnp.maximum(end - BARRIER, 0)
    return european(segments, dt, x) * jnp.prod(-jnp.expm1(-2 * room / (volatility**2 * dt)))


def motion_of(number):
    return mc.BrownianMotion(np.arange(1, 2**number + 1) / 2**number, construction="bridge")


def levels_of(payoff):
    def level(number):
        motion, dt = motion_of(number), 2.0**-number

        def correction(x):
            dw = motion.increments(x["brownian"])
            coarse = payoff(coarse_segments(dw, dt), dt, x) if number else 0
            return payoff(fine_segments(dw, dt), dt, x) - coarse

        depths = {"depths": mc.Exponential(np.ones(2**number))} if payoff is lookback else {}
        return correction, mc.Joint({"brownian": motion} | depths)

    return level


def digital_level(number):
    """The last fine step is integrated out, which smooths the jump."""
    motion, dt = motion_of(number), 2.0**-number

    def paid(price, drift_time, known_noise):
        mean = price * (1 + RATE * drift_time + VOLATILITY * known_noise)
        return 100 * DISCOUNT * ndtr((mean - STRIKE) / (VOLATILITY * price * math.sqrt(dt)))

    def correction(w):
        dw = motion.increments(w)
        fine = paid(milstein(dw, dt)[-2], dt, 0)
        if not number:
            return fine
        return fine - paid(milstein(dw[::2] + dw[1::2], 2 * dt)[-2], 2 * dt, dw[-2])

    return correction, motion


class Case(NamedTuple):
    level: Callable
    giles_cost: float


CASES = {
    "european": Case(levels_of(european), 3.4e6),
    "lookback": Case(levels_of(lookback), 5.5e6),
    "digital": Case(digital_level, 3.0e6),
    "down_and_out": Case(levels_of(down_and_out), 4.8e6),
}
