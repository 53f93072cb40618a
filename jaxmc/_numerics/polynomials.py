"""Polynomials of a normal score y that are orthonormal under its standard normal law.

Legendre's are in the uniform point behind y, and suit a function that is smooth up to the ends of a
bounded input. Hermite's are in y itself.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from .._backend.arrays import uses_numpy, xp


def argument(y: Array, is_legendre: Any) -> Array:
    """What the polynomials are polynomials in."""
    from scipy import special  # SciPy is slow to import.

    erf = special.erf if uses_numpy() else lax.erf
    return xp.where(is_legendre, erf(y * math.sqrt(0.5)), y)


def recurrence(count: int, is_legendre: Any) -> Array:
    """The b in t p[k] = b[k + 1] p[k + 1] + b[k] p[k - 1], for k up to `count`."""
    k = np.arange(count + 1.0)
    return xp.where(is_legendre, k / np.sqrt(abs(4 * k * k - 1)), np.sqrt(k))


def polynomials_at(t: np.ndarray, count: int, is_legendre: bool) -> np.ndarray:
    """The first `count`, on NumPy, with the axes (argument, degree)."""
    b, values = recurrence(count, is_legendre), [np.zeros_like(t), np.ones_like(t)]
    for k in range(count - 1):
        values.append((t * values[-1] - b[k] * values[-2]) / b[k + 1])
    return np.stack(values[1:], axis=1)


class GaussRule(NamedTuple):
    nodes: np.ndarray
    """As normal scores."""
    weights: np.ndarray
    polynomials: np.ndarray
    """Their values, with the axes (node, degree)."""

    @property
    def to_coefficients(self) -> np.ndarray:
        """The inverse of `polynomials`."""
        return self.polynomials.T * self.weights


@functools.lru_cache(maxsize=256)
def gauss_rule(count: int, is_legendre: bool) -> GaussRule:
    """On NumPy."""
    from scipy import special

    t = (special.roots_legendre if is_legendre else special.roots_hermitenorm)(count)[0]
    polynomials = polynomials_at(t, count, is_legendre)
    nodes = math.sqrt(2) * special.erfinv(t) if is_legendre else t
    return GaussRule(nodes, 1 / np.square(polynomials).sum(axis=1), polynomials)
