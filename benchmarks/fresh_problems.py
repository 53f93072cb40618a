"""A dozen problems that were written after the last change to `auto`. Never tune to them."""

import math

import numpy as np
from accuracy_problems import Problem
from scipy import integrate, special, stats


def _over(density, function, low, high):
    return integrate.quad(lambda t: density(t) * function(t), low, high, epsabs=0, limit=500)[0]


def _call(mean, deviation, strike):
    """On a lognormal price whose log has that mean and deviation."""
    d = (mean - math.log(strike)) / deviation
    forward = np.exp(mean + deviation**2 / 2)
    return forward * stats.norm.cdf(d + deviation) - strike * stats.norm.cdf(d)


def _geometric_asian(xp, z):
    return xp.maximum(xp.exp(xp.cumsum(0.05 * z, -1).mean(-1)) - 1.3, 0)


def _worst_of_five(xp, z):
    return xp.maximum(0.8 - xp.exp(0.2 * z[..., 0] + 0.15 * z[..., 1:].min(-1)), 0)


def _worst_put(lowest):
    return _call(0.15 * lowest, 0.2, 0.8) - math.exp(0.15 * lowest + 0.02) + 0.8


_RATES = np.array([1.0, 1.5, 2.0, 0.7, 3.0, 1.2])


def _running_cost(xp, z):
    return 2 + 0.2 * z[..., 0] ** 2 + 3e4 * (z[..., 1:].sum(-1) > 4.2 * 14**0.5)


def _crushing(xp, z):
    return z[..., 0] + 0.15 * (z[..., 1:] ** 2).sum(-1) - 7


FRESH = {
    "damped_wave7": Problem(
        lambda xp, z: xp.cos(2 * z[..., 0]) / (1 + (z[..., 1:] ** 2).sum(-1)),
        "normal",
        7,
        math.exp(-2) * _over(stats.chi2(6).pdf, lambda s: 1 / (1 + s), 0, 200),
    ),
    "log_sum5": Problem(
        lambda xp, x: xp.log(x.sum(-1)), "exponential", 5, float(special.digamma(5))
    ),
    "product_pole4": Problem(
        lambda xp, x: 1 / (1 - xp.prod(x, -1)), "uniform", 4, float(special.zeta(4))
    ),
    "simplex7": Problem(lambda xp, x: x.sum(-1) < 1, "uniform", 7, 1 / math.factorial(7)),
    "geometric_asian24": Problem(
        _geometric_asian, "normal", 24, _call(0, 0.05 * np.linalg.norm(np.arange(1, 25) / 24), 1.3)
    ),
    "worst_of_five": Problem(
        _worst_of_five,
        "normal",
        6,
        _over(lambda t: 5 * stats.norm.pdf(t) * stats.norm.sf(t) ** 4, _worst_put, -10, 8),
    ),
    "last_to_fail6": Problem(
        lambda xp, x: (x / _RATES).max(-1),
        "exponential",
        6,
        _over(lambda t: 1, lambda t: 1 - np.prod(-np.expm1(-_RATES * t)), 0, 80),
    ),
    "running_cost15": Problem(_running_cost, "normal", 15, 2.2 + 3e4 * stats.norm.sf(4.2)),
    "three_of_ten": Problem(
        lambda xp, z: xp.sort(z, -1)[..., -3] - 2.8,
        "normal",
        10,
        stats.binom.sf(2, 10, stats.norm.sf(2.8)),
        True,
    ),
    "crushing9": Problem(
        _crushing,
        "normal",
        9,
        _over(stats.chi2(8).pdf, lambda s: stats.norm.sf(7 - 0.15 * s), 0, 300),
        True,
    ),
    "t_statistic11": Problem(
        lambda xp, z: z[..., 0] - 8 * xp.sqrt((z[..., 1:] ** 2).mean(-1)),
        "normal",
        11,
        stats.t(10).sf(8),
        True,
    ),
    "small_product6": Problem(
        lambda xp, x: -xp.log(x).sum(-1) - 24, "uniform", 6, stats.gamma(6).sf(24), True
    ),
}
