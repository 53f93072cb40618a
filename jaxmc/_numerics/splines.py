"""Monotone rational-quadratic splines (Durkan, Bekasov, Murray and Papamakarios, 2019).

A spline maps [-4, 4] to itself, and is the identity outside. Its raw parameters lie along the first
axis, and their other axes broadcast against its argument. Zeros make the identity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._backend.arrays import sum_by_index, take_in_bounds, uses_numpy, xp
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
    return spline_with_gradient(raw, x)[:2]


def spline_with_gradient(
    raw: Array, x: Array
) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
    """`spline`, and the map from weights on its two results to the gradient by `raw`.

    NumPy has no automatic derivatives, so the chain rule is written out.
    """
    inside, bins = abs(x) < _BOUND, _all_bins(raw)
    safe = xp.where(inside, x, 0)
    places = _places(bins.left, safe)
    b = _bins_at(bins, places)
    t, secant = xp.clip((safe - b.left) / b.width, 0, 1), b.height / b.width
    rest, t_squared = 1 - t, t * t
    cross, rest_squared = t * rest, rest * rest
    excess = b.left_slope + b.right_slope - 2 * secant
    below = secant + excess * cross
    rise = (secant * t_squared + b.left_slope * cross) / below
    above = b.right_slope * t_squared + 2 * secant * cross + b.left_slope * rest_squared
    log_slope = log_positive(above * xp.square(secant / below))

    def gradient(by_value: Array, by_log_slope: Array) -> Array:
        by_value, by_log_slope = by_value * inside, by_log_slope * inside
        by_top = by_value * b.height / below
        by_below = -by_top * rise - 2 * by_log_slope / below
        by_above = by_log_slope / above
        by_excess = by_below * cross
        by_cross = by_top * b.left_slope + by_below * excess + 2 * by_above * secant
        by_secant = by_top * t_squared + by_below
        by_secant += 2 * (by_above * cross - by_excess + by_log_slope / secant)
        by_t = by_top * secant * t + by_above * (b.right_slope * t - b.left_slope * rest)
        by_t = (by_cross * (rest - t) + 2 * by_t) / b.width
        by_secant /= b.width
        by_field = _Bins(
            left=-by_t,
            width=-by_t * t - by_secant * secant,
            bottom=by_value,
            height=by_value * rise + by_secant,
            left_slope=by_top * cross + by_excess + by_above * rest_squared,
            right_slope=by_excess + by_above * t_squared,
        )
        totals = (sum_by_index(by, places, bins.left.size) for by in by_field)
        return _by_raw(raw, bins, _Bins(*(total.reshape(bins.left.shape) for total in totals)))

    return xp.where(inside, b.bottom + b.height * rise, x), xp.where(inside, log_slope, 0), gradient


def inverse_spline(raw: Array, y: Array) -> Array:
    inside, bins = abs(y) < _BOUND, _all_bins(raw)
    safe = xp.where(inside, y, 0)
    b = _bins_at(bins, _places(bins.bottom, safe))
    rise, mean_slope = xp.clip((safe - b.bottom) / b.height, 0, 1), b.height / b.width
    linear = b.left_slope - (b.left_slope + b.right_slope - 2 * mean_slope) * rise
    root = xp.sqrt(xp.maximum(linear**2 + 4 * (mean_slope - linear) * mean_slope * rise, 0))
    return xp.where(inside, b.left + b.width * 2 * mean_slope * rise / (linear + root), y)


def _all_bins(raw: Array) -> _Bins:
    count = (len(raw) + 1) // 3
    limited = _SOFT_LIMIT * xp.tanh(raw / _SOFT_LIMIT)
    sizes = xp.exp(limited)
    widths, heights = (
        2 * _BOUND * x / x.sum(axis=0) for x in (sizes[:count], sizes[count : 2 * count])
    )
    lefts, bottoms = (xp.cumsum(x, axis=0) - x - _BOUND for x in (widths, heights))
    # Slopes are relative to their neighbours' secants, so that moving a knot keeps it smooth.
    secants = heights / widths
    inner, one = sizes[2 * count :] * xp.sqrt(secants[1:] * secants[:-1]), xp.ones_like(raw[:1])
    ends = xp.concatenate([one, inner]), xp.concatenate([inner, one])
    return _Bins(lefts, widths, bottoms, heights, *ends)


def _by_raw(raw: Array, bins: _Bins, by: _Bins) -> Array:
    """The chain rule for `_all_bins`: from a gradient by its result to one by `raw`."""
    by_log_inner = (by.left_slope[1:] + by.right_slope[:-1]) * bins.left_slope[1:]
    zero = xp.zeros_like(raw[:1])
    by_log_secant = (
        xp.concatenate([by_log_inner, zero]) + xp.concatenate([zero, by_log_inner])
    ) / 2

    def by_logits(sizes: Array, by_size: Array, by_start: Array, by_log_size: Array) -> Array:
        by_later_starts = by_start.sum(axis=0) - xp.cumsum(by_start, axis=0)
        by_log_size = by_log_size + (by_size + by_later_starts) * sizes
        return by_log_size - sizes / (2 * _BOUND) * by_log_size.sum(axis=0)

    by_limited = [
        by_logits(bins.width, by.width, by.left, -by_log_secant),
        by_logits(bins.height, by.height, by.bottom, by_log_secant),
        by_log_inner,
    ]
    return xp.concatenate(by_limited) * (1 - xp.tanh(raw / _SOFT_LIMIT) ** 2)


def _places(starts: Array, x: Array) -> Array:
    """Where the bin of each x lies in a flattened field of `_Bins`."""
    size = starts[0].size

    def search() -> Array:
        # NumPy counts fastest in bytes, and indexes with whole words.
        counter, word = (np.uint8, np.intp) if uses_numpy() else (np.int32, np.int32)
        index: Any = sum((x >= start).astype(counter) for start in starts[1:])
        return index.astype(word) * size + xp.arange(size, dtype=word).reshape(starts.shape[1:])

    # Look-ups do not vectorise, so the search and the arithmetic are kept out of their kernels.
    return fusion_barrier(search)


def _bins_at(bins: _Bins, places: Array) -> _Bins:
    return fusion_barrier(lambda: _Bins(*(take_in_bounds(x.ravel(), places) for x in bins)))
