"""Problems with known answers for `accuracy.py`. Each function takes one draw, along the last axis.

The functions are written for either NumPy or jax.numpy, so that every library runs the same code.
The five probabilities among the standard problems are otbenchmark's RP107, four-branch, RP111, RP54
and RP63, with their answers recomputed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Problem(NamedTuple):
    f: Callable
    """Of an array module and x. For a probability, the score, which fails above 0."""
    law: str
    """Of each input: "uniform", "normal" or "exponential"."""
    size: int
    exact: float
    is_probability: bool = False


def bump(xp, x, centre, width):
    return (
        xp.exp(-(((x - centre) / width) ** 2).sum(-1)) / (width * math.sqrt(math.pi)) ** x.shape[-1]
    )


def bump_mass(centre, width, size):
    sides = (special.erf((1 - centre) / width) + special.erf(centre / width)) / 2
    return float(np.prod(np.broadcast_to(sides, size)))


def normal_density(centre, cov):
    precision, log_volume = np.linalg.inv(cov), np.linalg.slogdet(2 * np.pi * cov)[1]
    return lambda xp, x: xp.exp(
        -(((x - centre) @ precision * (x - centre)).sum(-1) + log_volume) / 2
    )


def asian(dates, strike):
    def payoff(xp, z):
        steps = (0.05 - 0.3**2 / 2) / dates + 0.3 / math.sqrt(dates) * z
        return math.exp(-0.05) * xp.maximum(50 * xp.exp(xp.cumsum(steps, -1)).mean(-1) - strike, 0)

    return payoff


def annulus(xp, x):
    squares = ((x - 0.5) ** 2).sum(-1)
    return (squares >= 0.2**2) & (squares <= 0.45**2)


def four_branch(xp, x):
    along, across = abs(x[..., 0] + x[..., 1]), abs(x[..., 0] - x[..., 1])
    return -xp.minimum(3 + 0.1 * across**2 - along / math.sqrt(2), 7 / math.sqrt(2) - across)


STANDARD = {
    "peak4": Problem(lambda xp, x: bump(xp, x, 0.5, 0.1), "uniform", 4, bump_mass(0.5, 0.1, 4)),
    "camel8": Problem(
        lambda xp, x: (bump(xp, x, 1 / 3, 0.2) + bump(xp, x, 2 / 3, 0.2)) / 2,
        "uniform",
        8,
        bump_mass(1 / 3, 0.2, 8),
    ),
    "ridge8": Problem(
        normal_density(0.5, 0.01 * (0.9 + 0.1 * np.eye(8))), "uniform", 8, 0.999997232
    ),
    "annulus2": Problem(annulus, "uniform", 2, 0.1625 * math.pi),
    "wave8": Problem(
        lambda xp, x: xp.cos(1 + x @ np.arange(1, 9) / 4), "uniform", 8, 0.41141335435
    ),
    "asian16": Problem(asian(16, 55), "normal", 16, 2.211740),
    "asian64": Problem(asian(64, 70), "normal", 64, 0.180742),
    "plane10": Problem(lambda xp, z: z.sum(-1) - 5 * 10**0.5, "normal", 10, stats.norm.sf(5), True),
    "four_branch": Problem(four_branch, "normal", 2, 2.22279506619e-3, True),
    "hyperbola": Problem(
        lambda xp, z: abs(z[..., 0] * z[..., 1]) - 12.5, "normal", 2, 8.03508596496e-7, True
    ),
    "short_sum": Problem(
        lambda xp, x: 8.951 - x.sum(-1), "exponential", 20, stats.gamma(20).cdf(8.951), True
    ),
    "paraboloid100": Problem(
        lambda xp, z: z[..., 0] + 4.5 - 0.1 * (z[..., 1:] ** 2).sum(-1),
        "normal",
        100,
        3.76943611833e-4,
        True,
    ),
}
# The standard errors of the answers that are not exact.
UNCERTAINTY = {"asian16": 4e-6, "asian64": 1e-6, "ridge8": 1e-9}
