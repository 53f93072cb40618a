"""Bisection over all the floats."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import float_dtype, limits


def bisect_floats(is_past: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """For each entry, the smallest float at which a monotone test turns true.

    It halves the range of bit patterns, so it needs no bracket and is exact at every scale.
    """
    integer = np.dtype(f"int{limits().bits}")
    largest = limits().max.view(integer)

    def to_float(rank: Array) -> Array:
        size = lax.bitcast_convert_type(abs(rank), float_dtype())
        return jnp.where(rank < 0, -size, size)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        past = is_past(to_float(middle))
        return jnp.where(past, low, middle), jnp.where(past, middle, high)

    bracket = jnp.full(shape, -largest), jnp.full(shape, largest)
    return to_float(lax.fori_loop(0, limits().bits, halve, bracket)[1])
