"""Importance weights for fitting: normalised, tempered and resampled."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_LOWEST_LOG_POWER, _HALVINGS = -32.0, 11


def normalised(log_weights: Array) -> Array:
    usable = jnp.isfinite(log_weights)
    top = jnp.max(log_weights, where=usable, initial=-jnp.inf)
    weights = jnp.where(usable, jnp.exp(log_weights - top), 0)
    return weights / jnp.maximum(jnp.sum(weights), 1)


def effective_size(weights: Array) -> Array:
    return 1 / jnp.maximum(jnp.sum(weights * weights), 1 / weights.size)


def tempered(log_weights: Array, wanted_size: Any) -> Array:
    """The weights to the largest power up to 1 that keeps their effective sample size."""

    def halve(step: Array, log_power: Array) -> Array:
        higher = jnp.minimum(log_power - _LOWEST_LOG_POWER / 2**step, 0)
        weights = normalised(log_weights * jnp.exp(higher))
        return jnp.where(effective_size(weights) >= wanted_size, higher, log_power)

    plain = normalised(log_weights)
    return lax.cond(
        effective_size(plain) >= wanted_size,
        lambda: plain,
        lambda: normalised(
            log_weights * jnp.exp(lax.fori_loop(1, _HALVINGS, halve, _LOWEST_LOG_POWER))
        ),
    )


def resample(weights: Array, count: int) -> Array:
    """Indices at equal steps along the cumulative weights."""
    ends = jnp.cumsum(weights)
    index = jnp.searchsorted(ends, (jnp.arange(count) + 0.5) * (ends[-1] / count))
    index = jnp.minimum(index, len(weights) - 1)
    # A cumulative sum rises by rounding too, also at a weight of 0.
    return jnp.where(weights[index] > 0, index, jnp.argmax(weights))
