"""The sets in which parameters lie. The tests work on NumPy and on traced arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import is_traced, limits


class Constraint(NamedTuple):
    wording: str
    """Completes the sentence "... must be"."""
    holds: Callable[[Any], Any]


def _is_finite(value: Any) -> Any:
    return abs(value) < np.inf


def _is_positive(value: Any) -> Any:
    return (value >= limits().tiny) & (value < np.inf)


def _is_weights(value: Any) -> Any:
    return (value >= 0) & (value < np.inf) & (value.sum(axis=-1, keepdims=True) > 0)


def _is_covariance(matrix: Any) -> Any:
    size = abs(matrix.diagonal()) ** 0.5
    with np.errstate(invalid="ignore"):
        symmetric = (abs(matrix - matrix.T) <= 1e-4 * size[:, None] * size).all()
    if is_traced(matrix):
        return symmetric & jnp.all(jnp.linalg.cholesky(matrix).diagonal() > 0)
    try:
        return symmetric & np.isfinite(np.linalg.cholesky(matrix)).all()
    except np.linalg.LinAlgError:
        return np.False_


REAL = Constraint("finite", _is_finite)
POSITIVE = Constraint("positive and finite", _is_positive)
WEIGHTS = Constraint("finite, not negative, and not all zero", _is_weights)
COVARIANCE = Constraint(
    "symmetric and positive definite (if it is singular or nearly so, add a small multiple of "
    "the identity)",
    _is_covariance,
)
# An end of the support. Moving one changes which draws are possible, so it is never tuned.
BOUND = Constraint("finite as a bound of the support", _is_finite)
