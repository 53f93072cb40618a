"""Integrands on the unit cube: Genz's six families, and smooth ones of full rank."""

import functools
import math

import numpy as np
from accuracy_problems import Problem, corner_peak, wave
from scipy import special

SIZES = (3, 5, 8)


def _oscillatory(c, w):
    problem = wave(c, 2 * math.pi * w[0])
    return problem.f, problem.exact


def _product_peak(c, w):
    exact = np.prod(c * (np.arctan(c * (1 - w)) + np.arctan(c * w)))
    return lambda xp, x: xp.prod(1 / ((x - w) ** 2 + c**-2), -1), exact


def _corner_peak(c, w):
    problem = corner_peak(c)
    return problem.f, problem.exact


def _gaussian(c, w):
    exact = np.prod(math.sqrt(math.pi) / (2 * c) * (special.erf(c * (1 - w)) + special.erf(c * w)))
    return lambda xp, x: xp.exp(-((c * (x - w)) ** 2).sum(-1)), exact


def _continuous(c, w):
    exact = np.prod(-(np.expm1(-c * w) + np.expm1(-c * (1 - w))) / c)
    return lambda xp, x: xp.exp(-(c * abs(x - w)).sum(-1)), exact


def _discontinuous(c, w):
    exact = np.prod(np.expm1(c * np.where(np.arange(len(c)) < 2, w, 1)) / c)
    return lambda xp, x: xp.exp(x @ c) * (x[..., 0] < w[0]) * (x[..., 1] < w[1]), exact


# Each family, with the sum of its c as in Cuba's own tests.
_FAMILIES = {
    "oscillatory": (_oscillatory, 6),
    "product_peak": (_product_peak, 18),
    "corner_peak": (_corner_peak, 2.2),
    "gaussian": (_gaussian, 15.2),
    "continuous": (_continuous, 16.1),
    "discontinuous": (_discontinuous, 16.4),
}


def _genz(family, total, size, seed):
    c, w = np.random.default_rng(seed).uniform(size=(2, size))
    f, exact = family(c * total / c.sum(), w)
    return Problem(f, "uniform", size, float(exact))


GENZ = {
    f"genz_{name}{size}": _genz(family, total, size, (index, size))
    for index, (name, (family, total)) in enumerate(_FAMILIES.items())
    for size in SIZES
}


def _by_gauss_product(f, size):
    """With enough nodes to be far more accurate than any method in the table."""
    nodes, weights = special.roots_sh_legendre({3: 60, 5: 18, 8: 8}[size])
    rest = np.stack(np.meshgrid(*[nodes] * (size - 2), indexing="ij"), -1).reshape(-1, size - 2)
    shares = functools.reduce(np.multiply.outer, [weights] * (size - 2)).ravel()
    total = 0.0
    for i, j in np.ndindex(len(nodes), len(nodes)):
        x = np.concatenate([np.broadcast_to([nodes[i], nodes[j]], (len(rest), 2)), rest], axis=1)
        total += weights[i] * weights[j] * (shares @ f(np, x))
    return float(total)


def _quadratic_form(size):
    root = np.random.default_rng(size).normal(size=(size, size)) / size
    return lambda xp, x: 1 / (1 + (((x - 0.4) @ root) ** 2).sum(-1))


def _soft_maximum(size):
    slopes = np.random.default_rng(size).normal(size=(size, 4)) * 2 / math.sqrt(size)
    return lambda xp, x: xp.log(xp.exp((x - 0.5) @ slopes).sum(-1))


def _ring_of_products(size):
    return lambda xp, x: (
        xp.sin(1 + 2 / size * (x * xp.roll(x, 2, -1)).sum(-1))
        * xp.sqrt(1 + x[..., 0] + x[..., -1] ** 2)
    )


@functools.cache
def smooth():
    """Neither products nor ridges. Their answers take a while, so they are made on demand."""
    problems = {}
    for make in (_quadratic_form, _soft_maximum, _ring_of_products):
        for size in SIZES:
            f = make(size)
            problems[f"{make.__name__[1:]}{size}"] = Problem(
                f, "uniform", size, _by_gauss_product(f, size)
            )
    return problems
