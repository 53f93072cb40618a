"""Points and their normal scores."""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._backend.arrays import xp
from .._backend.autodiff import clip_value
from .._backend.precision import limits
from .._backend.xla.chunks import staged
from .._backend.xla.reductions import sum_entries
from .._numerics.elementary import log_positive, normal_deviate
from .stream import SMALLEST_TAIL


def standard_normal(point: Array) -> Array:
    """The standard normal quantile of a point."""

    def signed_depth() -> Array:
        depth = -log_positive(2 * abs(point))
        return xp.where(point > 0, -depth, depth)

    return normal_deviate(staged(signed_depth, point.size))


def normal_point(z: Array) -> Array:
    """The inverse of `standard_normal`, kept within the range of the stream's points."""
    tail = lax.erfc(jnp.where(z < 0, -z, z) * math.sqrt(0.5)) / 2
    tail = clip_value(tail, SMALLEST_TAIL, 0.5 - limits().epsneg / 2)
    return jnp.where(z < 0, tail, -tail)


def log_standard_normal(z: Array) -> Array:
    """The log density of a batch of vectors."""
    return -sum_entries(z * z) / 2 - len(z) / 2 * math.log(2 * math.pi)
