"""Monotone rational-quadratic splines (Durkan, Bekasov, Murray and Papamakarios, 2019).

A spline maps [-4, 4] to itself, and is the identity outside. Its raw parameters lie along the first
axis, and their other axes broadcast against its argument. Zeros make the identity.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.xla.fusion import fusion_barrier
from .elementary import log_positive

# A spline acts on standard normal values, of which all but 6e-5 lie within this bound.
_BOUND = 4.0
# Limits on the raw parameters keep every bin and slope far from 0.
_SOFT_LIMIT = 3.5


class _Bins(NamedTuple):
    left: Array
    width: Array
    bottom: Array
    height: Array
    left_slope: Array
    right_slope: Array


def spline_size(bins: int) -> int:
    return 3 * bins - 1


def spline(raw: Array, x: Array) -> tuple[Array, Array]:
    """The value at x, and the log of the slope."""
    inside, bins = abs(x) < _BOUND, _all_bins(raw)
    safe = jnp.where(inside, x, 0)
    b = _bin_at(bins, bins.left, safe)
    t, mean_slope = jnp.clip((safe - b.left) / b.width, 0, 1), b.height / b.width
    cross = t * (1 - t)
    below = mean_slope + (b.left_slope + b.right_slope - 2 * mean_slope) * cross
    value = b.bottom + b.height * (mean_slope * t * t + b.left_slope * cross) / below
    above = b.right_slope * t * t + 2 * mean_slope * cross + b.left_slope * (1 - t) ** 2
    log_slope = log_positive(above * jnp.square(mean_slope / below))
    return jnp.where(inside, value, x), jnp.where(inside, log_slope, 0)


def inverse_spline(raw: Array, y: Array) -> Array:
    inside, bins = abs(y) < _BOUND, _all_bins(raw)
    safe = jnp.where(inside, y, 0)
    b = _bin_at(bins, bins.bottom, safe)
    rise, mean_slope = jnp.clip((safe - b.bottom) / b.height, 0, 1), b.height / b.width
    linear = b.left_slope - (b.left_slope + b.right_slope - 2 * mean_slope) * rise
    root = jnp.sqrt(jnp.maximum(linear**2 + 4 * (mean_slope - linear) * mean_slope * rise, 0))
    return jnp.where(inside, b.left + b.width * 2 * mean_slope * rise / (linear + root), y)


def _all_bins(raw: Array) -> _Bins:
    count = (len(raw) + 1) // 3
    widths, heights, slopes = jnp.split(
        _SOFT_LIMIT * jnp.tanh(raw / _SOFT_LIMIT), [count, 2 * count]
    )
    widths, heights = (2 * _BOUND * jax.nn.softmax(x, axis=0) for x in (widths, heights))
    lefts, bottoms = (jnp.cumsum(x, axis=0) - x - _BOUND for x in (widths, heights))
    # Slopes are relative to their neighbours' secants, so that moving a knot keeps it smooth.
    secants = heights / widths
    inner, one = jnp.exp(slopes) * jnp.sqrt(secants[1:] * secants[:-1]), jnp.ones_like(raw[:1])
    ends = jnp.concatenate([one, inner]), jnp.concatenate([inner, one])
    return _Bins(lefts, widths, bottoms, heights, *ends)


def _bin_at(bins: _Bins, starts: Array, x: Array) -> _Bins:
    size = starts[0].size

    def places() -> Array:
        index = sum((x >= start).astype(jnp.int32) for start in starts[1:])
        return index * size + jnp.arange(size, dtype=jnp.int32).reshape(starts.shape[1:])

    def look_up() -> _Bins:
        options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return _Bins(*(field.ravel().at[flat].get(**options) for field in bins))

    # Look-ups do not vectorise, so the search and the arithmetic are kept out of their kernels.
    flat = fusion_barrier(places)
    return fusion_barrier(look_up)
