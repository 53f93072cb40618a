"""Failure probabilities for `few_calls.py`. Each score takes one draw along the last axis.

The problems named rp are otbenchmark's, with their answers recomputed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from accuracy_problems import STANDARD
from scipy import integrate, stats

import jaxmc as mc


class Failure(NamedTuple):
    score: Callable
    """Of an array module and x. It fails above 0."""
    law: str
    """The name of a family in both jaxmc and OpenTURNS."""
    parameters: tuple
    """Its parameters, each with one entry for each input."""
    exact: float

    @property
    def size(self) -> int:
        return len(self.parameters[0])

    def inputs(self) -> mc.Distribution:
        return getattr(mc, self.law)(*map(np.asarray, self.parameters))


def normal(score, exact, loc, scale=1.0):
    loc = np.zeros(loc) if isinstance(loc, int) else np.array(loc, float)
    return Failure(score, "Normal", (loc, scale * np.ones_like(loc)), exact)


def lognormal(score, exact, means, deviations):
    variances = np.log1p((np.array(deviations) / means) ** 2)
    return Failure(score, "LogNormal", (np.log(means) - variances / 2, np.sqrt(variances)), exact)


def of_each(limit_state):
    """The score for a limit state that takes the inputs one by one, and fails below 0."""
    return lambda xp, x: -limit_state(xp, *(x[..., i] for i in range(x.shape[-1])))


def _standard(name):
    f, law, size, exact, _ = STANDARD[name]
    return (
        normal(f, exact, size)
        if law == "normal"
        else Failure(f, "Exponential", (np.ones(size),), exact)
    )


TWELVE = {
    "rp8": lognormal(
        lambda xp, x: x @ np.array([-1, -2, -2, -1, 5, 5]),
        7.898e-4,
        [120] * 4 + [50, 40],
        [12] * 4 + [10, 8],
    ),
    "rp24": normal(
        of_each(lambda xp, a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4),
        2.85995e-3,
        [10, 10],
        3,
    ),
    "rp25": normal(
        of_each(lambda xp, a, b: xp.maximum(a * a - 8 * b + 16, b - 16 * a + 32)), 4.14857e-5, 2
    ),
    "rp28": normal(
        of_each(lambda xp, a, b: a * b - 146.14),
        1.45329e-7,
        [78064, 0.0104],
        np.array([11710, 0.00156]),
    ),
    "rp53": normal(
        of_each(lambda xp, a, b: xp.sin(2.5 * a) + 2 - (a * a + 4) * (b - 1) / 20),
        3.13205e-2,
        [1.5, 2.5],
    ),
    "rp77": normal(
        of_each(lambda xp, a, b, c: xp.where(c <= 5, a - b - c, c - b)),
        2.69084e-7,
        [10, 0, 4],
        np.array([0.5, 1, 1]),
    ),
    "rp89": normal(
        of_each(lambda xp, a, b: xp.minimum(8 - a * a - b, 6 - a / 5 - b)), 5.47128e-3, 2
    ),
    **{name: _standard(name) for name, problem in STANDARD.items() if problem.is_probability},
}


def _mean(function, law=stats.norm):
    low, high = law.ppf(1e-18), law.isf(1e-18)
    return integrate.quad(
        lambda t: law.pdf(t) * function(t), low, high, epsabs=0, epsrel=1e-9, limit=500
    )[0]


_SF = stats.norm.sf
_TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
_LOADS = np.linspace(0.2, 0.6, 5)

# Written after the method.
FURTHER_FAILURES = {
    "three_planes6": normal(
        lambda xp, z: (z @ _TURN[:, :3] - np.array([3.3, 3.5, 3.8])).max(-1),
        1 - np.prod(stats.norm.cdf([3.3, 3.5, 3.8])),
        6,
    ),
    "wedge4": normal(lambda xp, z: z[..., :3].min(-1) - 1.5, _SF(1.5) ** 3, 4),
    "sphere3": normal(lambda xp, z: xp.sqrt((z * z).sum(-1)) - 4.2, stats.chi.sf(4.2, 3), 3),
    "product5": Failure(
        lambda xp, x: x.prod(-1) - 40,
        "LogNormal",
        (np.zeros(5), _LOADS),
        _SF(math.log(40) / np.linalg.norm(_LOADS)),
    ),
    "wavy6": normal(
        lambda xp, z: xp.tanh((z @ _TURN[:, 0] + 0.6 * xp.sin(2 * z @ _TURN[:, 1]) - 4) / 3),
        _mean(lambda t: _SF(4 - 0.6 * math.sin(2 * t))),
        6,
    ),
    "late_branch2": normal(
        lambda xp, z: xp.maximum(0.2 * (z[..., 0] - 3.6), 3 * (-z[..., 1] - 3.7)),
        1 - (1 - _SF(3.6)) * (1 - _SF(3.7)),
        2,
    ),
    "stairs3": normal(
        lambda xp, z: xp.floor(2 * z[..., 0]) / 2 + z[..., 1] - 4,
        sum((_SF(k / 2) - _SF(k / 2 + 0.5)) * _SF(4 - k / 2) for k in range(-16, 17)),
        3,
    ),
    "ratio12": Failure(
        lambda xp, x: x[..., :3].sum(-1) / x[..., 3:].sum(-1) - 2.5,
        "Exponential",
        (np.ones(12),),
        stats.beta(3, 9).sf(2.5 / 3.5),
    ),
}
