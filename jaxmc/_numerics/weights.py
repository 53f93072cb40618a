"""Importance weights for fitting: normalised, tempered and resampled."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._backend.devices import DeviceAxis

# A power of exp(-32) flattens log weights of any size that a float32 resolves.
_LOWEST_LOG_POWER = -32.0
# So many halvings find the power to within 3%.
_HALVINGS = 11


def normalised(log_weights: Array, devices: DeviceAxis = DeviceAxis()) -> Array:
    usable = jnp.isfinite(log_weights)
    top = devices.max(log_weights, where=usable, initial=-jnp.inf)
    weights = jnp.where(usable, jnp.exp(log_weights - top), 0)
    return weights / jnp.maximum(devices.sum(weights), 1)


def effective_size(weights: Array, devices: DeviceAxis = DeviceAxis()) -> Array:
    return 1 / jnp.maximum(devices.sum(weights * weights), 1 / (weights.size * devices.size))


def tempered_weights(
    log_weights: Array, wanted_size: Any, devices: DeviceAxis = DeviceAxis()
) -> Array:
    """The weights to the largest power up to 1 that keeps their effective sample size."""

    def raised(log_power: Any) -> Array:
        return normalised(log_weights * jnp.exp(log_power), devices)

    def halve(state: Any) -> Any:
        step, log_power, weights = state
        higher = log_power - _LOWEST_LOG_POWER / 2**step
        trial = raised(higher)
        # If no power keeps the size, the lowest one tried is the nearest.
        holds = effective_size(trial, devices) >= wanted_size
        weights = jnp.where(holds | (log_power == _LOWEST_LOG_POWER), trial, weights)
        return step + 1, jnp.where(holds, higher, log_power), weights

    first = jnp.int32(0), jnp.asarray(_LOWEST_LOG_POWER, float), jnp.zeros_like(log_weights)
    return lax.while_loop(lambda state: (state[0] < _HALVINGS) & (state[1] < 0), halve, first)[2]


def resample(weights: Array, count: int) -> Array:
    """Indices at equal steps along the cumulative weights."""
    ends = jnp.cumsum(weights)
    index = jnp.searchsorted(ends, (jnp.arange(count) + 0.5) * (ends[-1] / count))
    index = jnp.minimum(index, len(weights) - 1)
    # A cumulative sum rises by rounding too, also at a weight of 0.
    return jnp.where(weights[index] > 0, index, jnp.argmax(weights))
