"""A dozen problems that were written after the last change to `auto`. Never tune to them."""

import math

import numpy as np
from accuracy_problems import Problem
from scipy import integrate, special, stats


def _over(density, function, low, high):
    return integrate.quad(lambda t: density(t) * function(t), low, high, epsabs=0, limit=500)[0]


def _keister(xp, z):
    return xp.cos(xp.sqrt((z * z).sum(-1) / 2))


_MASSES, _WIDTHS = np.array([0.25, 0.6, 0.8]), np.array([0.01, 0.003, 0.02])


def _resonances(xp, x):
    return xp.prod(_WIDTHS / ((x - _MASSES) ** 2 + _WIDTHS**2), -1)


def _best_of_six(xp, z):
    return xp.maximum(xp.exp(0.3 * z.max(-1)) - 1.8, 0)


def _tranche(xp, z):
    """The defaults past five, among 20 loans with one common factor."""
    return xp.maximum((0.6 * z[..., :1] + 0.8 * z[..., 1:] > 2.2).sum(-1) - 5, 0)


def _mean_tranche(factor):
    counts = np.arange(6, 21)
    return (counts - 5) @ stats.binom.pmf(counts, 20, stats.norm.sf((2.2 - 0.6 * factor) / 0.8))


_STEPS = np.sqrt(np.arange(1.0, 41))
_STEPS /= np.linalg.norm(_STEPS)


def _softened_tail(xp, z):
    return xp.log1p(xp.exp(4 * (z @ _STEPS - 3)))


def _two_of_eight(xp, x):
    return xp.sort(x, -1)[..., -2] - 7


def _three_products(xp, z):
    return (z[..., :3] * z[..., 3:]).sum(-1) - 14


FRESH = {
    "keister9": Problem(
        _keister, "normal", 9, _over(stats.chi(9).pdf, lambda r: math.cos(r / 2**0.5), 0, 20)
    ),
    "resonances3": Problem(
        _resonances,
        "uniform",
        3,
        float(np.prod(np.arctan(_MASSES / _WIDTHS) + np.arctan((1 - _MASSES) / _WIDTHS))),
    ),
    # The sum of the squares has the Laplace transform that erf gives.
    "coulomb4": Problem(
        lambda xp, x: (x * x).sum(-1) ** -0.5,
        "uniform",
        4,
        _over(lambda t: math.pi**1.5 / 8, lambda t: (special.erf(t) / t) ** 4, 0, np.inf),
    ),
    "ball6": Problem(
        lambda xp, x: ((x - 0.5) ** 2).sum(-1) < 0.3**2, "uniform", 6, math.pi**3 / 6 * 0.3**6
    ),
    "best_of_six": Problem(
        _best_of_six,
        "normal",
        6,
        _over(
            lambda z: 6 * stats.norm.pdf(z) * stats.norm.cdf(z) ** 5,
            lambda z: math.exp(0.3 * z) - 1.8,
            math.log(1.8) / 0.3,
            12,
        ),
    ),
    "tranche21": Problem(_tranche, "normal", 21, _over(stats.norm.pdf, _mean_tranche, -9, 12)),
    "soft_tail40": Problem(
        _softened_tail,
        "normal",
        40,
        _over(stats.norm.pdf, lambda t: np.logaddexp(0, 4 * (t - 3)), -12, 12),
    ),
    "stop_loss10": Problem(
        lambda xp, x: xp.maximum(x.sum(-1) - 22, 0),
        "exponential",
        10,
        10 * stats.gamma(11).sf(22) - 22 * stats.gamma(10).sf(22),
    ),
    "two_of_eight": Problem(
        _two_of_eight, "exponential", 8, stats.binom.sf(1, 8, math.exp(-7)), True
    ),
    "three_products6": Problem(
        _three_products,
        "normal",
        6,
        _over(stats.chi(3).pdf, lambda r: stats.norm.sf(14 / r), 0, 20),
        True,
    ),
    "load_ratio12": Problem(
        lambda xp, x: x[..., :4].sum(-1) - 6 * x[..., 4:].sum(-1),
        "exponential",
        12,
        stats.beta(4, 8).sf(6 / 7),
        True,
    ),
    "far_ball5": Problem(
        lambda xp, z: 1 - ((z - 2) ** 2).sum(-1), "normal", 5, stats.ncx2.cdf(1, 5, 20), True
    ),
}
