"""Importance weights for fitting: normalised, tempered and resampled."""

from typing import Any

import jax
from jax import Array

from .._backend.arrays import xp
from .._backend.control_flow import highest_that_holds, loop_while, searches_by_halving
from .._backend.devices import DeviceAxis

# A power of exp(-32) flattens log weights of any size that a float32 resolves.
_LOWEST_LOG_POWER = -32.0
# This many halvings find the power to within 3%.
_HALVINGS = 11


def normalised(log_weights: Array, devices: DeviceAxis = DeviceAxis()) -> Array:
    usable = xp.isfinite(log_weights)
    top = devices.max(log_weights, where=usable, initial=-xp.inf)
    weights = xp.where(usable, xp.exp(log_weights - top), 0)
    return weights / xp.maximum(devices.sum(weights), 1)


def effective_size(weights: Array, devices: DeviceAxis = DeviceAxis()) -> Array:
    return 1 / xp.maximum(devices.sum(weights * weights), 1 / (weights.size * devices.size))


def tempered_weights(
    log_weights: Array, wanted_size: Any, devices: DeviceAxis = DeviceAxis()
) -> Array:
    """The weights to the largest power up to 1 that keeps their effective sample size."""

    def raised(log_power: Any) -> Array:
        return normalised(log_weights * xp.exp(log_power), devices)

    if not searches_by_halving():
        sizes = jax.vmap(lambda log_power: effective_size(raised(log_power), devices))
        span, bits = -_LOWEST_LOG_POWER, _HALVINGS - 1
        lowest = span / 2**bits - span
        return raised(highest_that_holds(lambda x: sizes(x) >= wanted_size, lowest, span, bits))

    def halve(state: Any) -> Any:
        step, log_power, weights = state
        higher = log_power - _LOWEST_LOG_POWER / 2**step
        trial = raised(higher)
        # If no power keeps the size, the lowest one tried is the nearest.
        holds = effective_size(trial, devices) >= wanted_size
        weights = xp.where(holds | (log_power == _LOWEST_LOG_POWER), trial, weights)
        return step + 1, xp.where(holds, higher, log_power), weights

    first = xp.int32(0), xp.asarray(_LOWEST_LOG_POWER, float), xp.zeros_like(log_weights)
    return loop_while(lambda state: (state[0] < _HALVINGS) & (state[1] < 0), halve, first)[2]


def resample(weights: Array, count: int) -> Array:
    """Indices at equal steps along the cumulative weights."""
    ends = xp.cumsum(weights)
    index = xp.searchsorted(ends, (xp.arange(count) + 0.5) * (ends[-1] / count))
    index = xp.minimum(index, len(weights) - 1)
    # A cumulative sum rises by rounding too, also at a weight of 0.
    return xp.where(weights[index] > 0, index, xp.argmax(weights))


def log_sum_exp(logs: Array) -> Array:
    """The log of the sum of exponentials along the last axis."""
    top = logs.max(axis=-1, keepdims=True)
    top = xp.where(xp.isfinite(top), top, 0)
    return top[..., 0] + xp.log(xp.exp(logs - top).sum(axis=-1))
