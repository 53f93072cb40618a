"""Problems with known answers for `accuracy.py`. Each function takes one draw, along the last axis.

The functions are written for either NumPy or jax.numpy, so that every library runs the same code.
The five probabilities among the standard problems are otbenchmark's RP107, four-branch, RP111, RP54
and RP63, with their answers recomputed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

import jaxmc as mc


class Problem(NamedTuple):
    f: Callable
    """Of an array module and x. For a probability, the score, which fails above 0."""
    law: str
    """Of each input: "uniform", "normal" or "exponential"."""
    size: int
    exact: float
    is_probability: bool = False

    def inputs(self) -> mc.Distribution:
        ones = np.ones(self.size)
        if self.law == "exponential":
            return mc.Exponential(ones)
        return (mc.Uniform if self.law == "uniform" else mc.Normal)(0 * ones, 1)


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


def wave(slopes, phase):
    exact = math.cos(phase + slopes.sum() / 2) * np.prod(np.sinc(slopes / (2 * math.pi)))
    return Problem(lambda xp, x: xp.cos(phase + x @ slopes), "uniform", len(slopes), float(exact))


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
    "wave8": wave(np.arange(1, 9) / 4, 1),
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


def _quadrature(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-11, limit=500)[0]


def _geometric_call(size, strike):
    """On the geometric mean of independent lognormal prices with unequal volatilities."""
    scales = np.linspace(0.1, 0.6, size) / size
    deviation = np.linalg.norm(scales)
    d = -math.log(strike) / deviation
    exact = math.exp(deviation**2 / 2) * stats.norm.cdf(d + deviation) - strike * stats.norm.cdf(d)
    return Problem(lambda xp, z: xp.maximum(xp.exp(z @ scales) - strike, 0), "normal", size, exact)


def corner_peak(slopes):
    """Genz's, by a Laplace transform. A sum over the cube's corners would cancel many digits."""

    def term(t):
        return t ** len(slopes) * np.exp(-t) * np.prod(special.exprel(-t * slopes))

    size = len(slopes)
    exact = integrate.quad(term, 0, 200, epsabs=0, epsrel=1e-13)[0] / math.factorial(size)
    return Problem(lambda xp, x: (1 + x @ slopes) ** -(size + 1), "uniform", size, exact)


def _curved_ridge(xp, x):
    across = x[..., 1] - 0.3 - 1.5 * (x[..., 0] - 0.5) ** 2
    return (
        xp.exp(-((across / 0.02) ** 2))
        * bump(xp, x[..., 2:], 0.4, 0.2)
        / (0.02 * math.sqrt(math.pi))
    )


def _ring(xp, z):
    return xp.exp(-(((xp.sqrt((z * z).sum(-1)) - 3) / 0.1) ** 2))


_CENTRE = np.array([0.12, 0.85, 0.3, 0.66, 0.5, 0.93])
_SPREADS = np.linspace(0.5, 1.5, 12)
_CHAIN = 0.01 * 0.8 ** abs(np.subtract.outer(range(15), range(15)))

# Written after the method, and never used to tune it.
FURTHER = {
    "off_centre6": Problem(
        lambda xp, x: bump(xp, x, _CENTRE, 0.07), "uniform", 6, bump_mass(_CENTRE, 0.07, 6)
    ),
    "uneven_peaks5": Problem(
        lambda xp, x: bump(xp, x, 0.2, 0.08) + 0.3 * bump(xp, x, _CENTRE[1:], 0.15),
        "uniform",
        5,
        bump_mass(0.2, 0.08, 5) + 0.3 * bump_mass(_CENTRE[1:], 0.15, 5),
    ),
    "curved_ridge4": Problem(_curved_ridge, "uniform", 4, bump_mass(0.4, 0.2, 2)),
    "ring3": Problem(
        _ring,
        "normal",
        3,
        _quadrature(lambda r: stats.chi.pdf(r, 3) * np.exp(-(((r - 3) / 0.1) ** 2)), 2, 4),
    ),
    "corner_peak7": corner_peak(np.linspace(0.5, 2, 7)),
    "product12": Problem(
        lambda xp, x: xp.prod((abs(4 * x - 2) + _SPREADS) / (1 + _SPREADS), -1), "uniform", 12, 1.0
    ),
    "likelihood15": Problem(
        normal_density(0.7, _CHAIN),
        "normal",
        15,
        stats.multivariate_normal(cov=_CHAIN + np.eye(15)).pdf(np.full(15, 0.7)),
    ),
    "basket30": _geometric_call(30, 1.2),
    "long_sum8": Problem(
        lambda xp, x: x.sum(-1) - 40, "exponential", 8, stats.gamma(8).sf(40), True
    ),
    "corner5": Problem(lambda xp, x: 0.15 - x.sum(-1), "uniform", 5, 0.15**5 / 120, True),
    "parallel3": Problem(lambda xp, z: z.min(-1) - 2.8, "normal", 3, stats.norm.sf(2.8) ** 3, True),
    "bowl25": Problem(
        lambda xp, z: z[..., 0] + 0.05 * (z[..., 1:] ** 2).sum(-1) - 7,
        "normal",
        25,
        _quadrature(lambda s: stats.chi2.pdf(s, 24) * stats.norm.sf(7 - 0.05 * s), 0, 300),
        True,
    ),
}

# These run only by name. The second's directions lie along no axis.
_AXES = np.linalg.qr(np.random.default_rng(500).standard_normal((500, 2)))[0].T
LARGE = {
    "long_sum500": Problem(
        lambda xp, x: x.sum(-1) - 614, "exponential", 500, stats.gamma(500).sf(614), True
    ),
    "curved500": Problem(
        lambda xp, z: z @ _AXES[0] - (z @ _AXES[1]) ** 2 / 2 - 4.55,
        "normal",
        500,
        _quadrature(lambda t: stats.norm.pdf(t) * stats.norm.sf(4.55 + t * t / 2), -9, 9),
        True,
    ),
}

# A peer wins on each of these.
_MASSES, _WIDTHS = np.array([0.25, 0.6, 0.8]), np.array([0.01, 0.003, 0.02])
LOSSES = {
    "resonances3": Problem(
        lambda xp, x: xp.prod(_WIDTHS / ((x - _MASSES) ** 2 + _WIDTHS**2), -1),
        "uniform",
        3,
        float(np.prod(np.arctan(_MASSES / _WIDTHS) + np.arctan((1 - _MASSES) / _WIDTHS))),
    ),
    "best_of_six": Problem(
        lambda xp, z: xp.maximum(xp.exp(0.3 * z.max(-1)) - 1.8, 0),
        "normal",
        6,
        _quadrature(
            lambda z: 6 * stats.norm.pdf(z) * stats.norm.cdf(z) ** 5 * (math.exp(0.3 * z) - 1.8),
            math.log(1.8) / 0.3,
            12,
        ),
    ),
}
