"""Families of expectations with exact answers, and a call with a hedge as its control."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc as mc

SPOT, RATE, DATES = 50.0, 0.05, np.arange(1, 17) / 16


class Family(NamedTuple):
    f: Callable
    dist: Any
    over: tuple
    exact: Callable


def geometric_call(z, strike, volatility, maturity):
    motion = jnp.cumsum(z) * jnp.sqrt(maturity / len(DATES))
    logs = (RATE - volatility**2 / 2) * maturity * DATES + volatility * motion
    return jnp.exp(-RATE * maturity) * jnp.maximum(SPOT * jnp.exp(logs.mean()) - strike, 0)


def geometric_price(strike, volatility, maturity):
    mean = np.log(SPOT) + (RATE - volatility**2 / 2) * maturity * DATES.mean()
    sd = volatility * np.sqrt(maturity * np.minimum.outer(DATES, DATES).mean())
    d = (mean - np.log(strike)) / sd
    paid = np.exp(mean + sd**2 / 2) * special.ndtr(d + sd) - strike * special.ndtr(d)
    return np.exp(-RATE * maturity) * paid


FAMILIES = {
    "book": Family(
        geometric_call,
        lambda *_: mc.Normal(np.zeros(len(DATES)), 1),
        (mc.Uniform(40, 90), mc.Uniform(0.1, 0.5), mc.Uniform(0.25, 2)),
        geometric_price,
    ),
    # From Golinski, Wood and Rainforth (2019).
    "posterior_tail": Family(
        lambda x, y, t: x > t,
        lambda y, t: mc.Normal(y / 2, 0.5**0.5),
        (mc.Normal(0, 2**0.5), mc.Uniform(0, 5)),
        lambda y, t: special.ndtr(2**0.5 * (y / 2 - t)),
    ),
}

TIMES, HEDGED_PRICE = np.arange(50) / 50, 7.965567
SHOCKS = mc.Normal(np.zeros(len(TIMES)), 1)


def prices(z):
    return 100 * jnp.exp(jnp.cumsum(jnp.append(0, 0.2 * z / len(z) ** 0.5 - 0.02 / len(z))))


def call(z):
    return jnp.maximum(prices(z)[-1] - 100, 0)


def gain(layers, z):
    path = prices(z)
    state = jnp.stack([5 * jnp.log(path[:-1] / 100), 2 * TIMES - 1], axis=1)
    held = jax.nn.sigmoid(jnp.tanh(state @ layers[0] + layers[1]) @ layers[2])
    return held @ jnp.diff(path)


def hedge(key):
    first, second = jax.random.normal(key, (2, 2, 8))
    return mc.Control(gain, 0.0, parameters=[first, second[0], second[1] / 4])
