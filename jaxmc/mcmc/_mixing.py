"""The effective sample size and R-hat of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each function takes one series of shape (chains, draws).
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._streams.normals import standard_normal


def effective_sample_size(series: Array) -> Array:
    """The effective size for the mean, from split chains and Geyer's initial monotone sequence."""
    from scipy.fft import next_fast_len  # SciPy is slow to import.

    halves = _split(series)
    (count, length), means = halves.shape, halves.mean(axis=1)
    size = next_fast_len(2 * length, real=True)
    power = jnp.square(abs(jnp.fft.rfft(halves - means[:, None], size))).mean(axis=0)
    covariances = jnp.fft.irfft(power, size)[:length] / length
    within, total = covariances[0] * length / (length - 1), covariances[0] + means.var(ddof=1)
    correlations = (1 - (within - covariances) / total).at[0].set(1)

    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2)
    sums = pairs.sum(axis=1)
    end = jnp.argmin(jnp.append(sums[:-1] > 0, False))
    kept = jnp.sum(lax.cummin(sums), where=jnp.arange(len(sums)) < end)
    time = jnp.maximum(2 * kept - 1 + jnp.maximum(pairs[end, 0], 0), 1 / math.log10(count * length))
    return jnp.where(total == 0, 1, 1 / time) * (count * length)


def r_hat(series: Array) -> Array:
    """The larger of the rank-normalised split R-hats of the draws and of their spread."""
    halves = _split(series)
    scores, median = _normal_scores(halves)
    return jnp.fmax(_plain_r_hat(scores), _plain_r_hat(_normal_scores(abs(halves - median))[0]))


def _split(series: Array) -> Array:
    half = series.shape[1] // 2
    return jnp.concatenate([series[:, :half], series[:, -half:]])


def _normal_scores(series: Array) -> tuple[Array, Array]:
    """Blom's scores, with ties at their mean rank; and the median."""
    size, places = series.size, jnp.arange(series.size, dtype=jnp.int32)
    ordered, order = lax.sort((series.ravel(), places), num_keys=1, is_stable=False)
    rises = ordered[1:] != ordered[:-1]
    first = lax.cummax(jnp.where(jnp.append(True, rises), places, 0))
    last = lax.cummin(jnp.where(jnp.append(rises, True), places, size), reverse=True)
    below, above = first / 2 + last / 2, (size - 1 - first) / 2 + (size - 1 - last) / 2
    scores = standard_normal(
        jnp.where(below < above, below + 0.625, -above - 0.625) / (size + 0.25)
    )
    median = ordered[(size - 1) // 2] / 2 + ordered[size // 2] / 2
    return jnp.zeros(size).at[order].set(scores, unique_indices=True).reshape(series.shape), median


def _plain_r_hat(halves: Array) -> Array:
    length, shifted = halves.shape[1], halves - halves[:, :1]
    between = (shifted.mean(axis=1) + (halves[:, 0] - halves[0, 0])).var(ddof=1)
    ratio = jnp.where(between == 0, 0, between / shifted.var(axis=1, ddof=1).mean())
    return jnp.where(jnp.all(halves == halves[0, 0]), 1, jnp.sqrt((length - 1) / length + ratio))


def distances_from_zero(draws: Array) -> Array:
    """In standard deviations along the first axis; infinite for a constant other than 0."""
    deviations = jnp.std(draws - draws[0], axis=0)
    return jnp.where(draws[0] == 0, 0, abs(draws[0]) / deviations)
