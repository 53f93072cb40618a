"""The design point in the user's terms, with its reliability index and importance factors."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .._backend.arrays import xp
from .._backend.precision import matmul
from .tuner.constants import LARGEST_DENSE

# The step of a central difference in normal scores. It is long enough for a float32.
_STEP = 0.05


class DesignPoint(NamedTuple):
    """All NaN if no failure was found."""

    arguments: Array
    """As `f` would see it, in one array."""
    reliability_index: Array
    importance_factors: Array
    """Shaped like the arguments."""


def describe_design_point(z: Array, to_arguments: Callable[[Any], Any]) -> DesignPoint:
    """From its normal scores, which are NaN if there is none."""
    is_missing, index = xp.isnan(z[0]), xp.linalg.norm(z)
    z = xp.where(is_missing, 0, z)
    x = to_arguments(z[:, None])[..., 0]
    if len(z) > LARGEST_DENSE and x.size == len(z):
        sensitivities = z
    else:
        sensitivities = _sensitivities(z, to_arguments)
    squares = xp.square(sensitivities).reshape(x.shape)
    return DesignPoint(xp.where(is_missing, xp.nan, x), index, squares / squares.sum())


def _sensitivities(z: Array, to_arguments: Callable[[Any], Any]) -> Array:
    """The boundary's normal in the inputs, times their linearised deviations.

    For independent inputs that is z itself. For dependent ones, z would depend on their order, and
    this does not (Der Kiureghian, 2005).
    """
    steps = _STEP * xp.eye(len(z))
    ends = to_arguments(z[:, None] + xp.concatenate([steps, -steps], axis=1))
    upper, lower = xp.split(ends.reshape(-1, 2 * len(z)), 2, axis=1)
    jacobian = xp.nan_to_num(upper - lower, posinf=0, neginf=0)
    # A discrete input is flat between its jumps, and goes with the normal score in its place.
    is_flat = ~jacobian.any(axis=1, keepdims=True) & (len(jacobian) == len(z))
    jacobian = xp.where(is_flat, xp.eye(*jacobian.shape), jacobian)
    jacobian = jacobian / xp.maximum(abs(jacobian).max(axis=1, keepdims=True), 1e-30)
    jacobian = jacobian / xp.maximum(xp.linalg.norm(jacobian, axis=1, keepdims=True), 1)
    return matmul(z, xp.linalg.pinv(jacobian, 1e-4))
