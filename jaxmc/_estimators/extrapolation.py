"""The limit of central differences as their step goes to 0, and whether it can be trusted.

Over a window of six steps, they are fitted by a + b h^2 + c h^4, which gives an estimate, and with
one more term. What lies between the two counts as bias. Where the term in h^4 is lost in the noise,
the estimate leans to the quieter fit without it, and keeps the wider error bar. Two windows in a
row have settled if their fits agree, and foretell the changes at a few far shorter steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.precision import matmul

WINDOW = 2.0 ** (-np.arange(6) / 2)
# With fewer terms, the noise can hide a bias that the error bar then misses.
_TERMS = 3
# The fits must agree within this many errors in a window, and in the next. A stricter test
# often fails by chance, and the shorter steps that follow are far noisier.
_AGREEMENT, _NEXT_AGREEMENT = 3.0, 3.5
# The fuller fit has some of the same bias, so the gap understates it.
_BIAS_PER_GAP = 1.5
# A last term of this many errors counts half.
_FAINT_TERM = 1.5
# A narrow bump looks flat from both sides. So the other derivative must have settled too, within
# this many errors and this share of itself.
_OTHER_AGREEMENT, _OTHER_SHARE = 4.0, 0.05
# Long steps pass over a narrow feature. So a fit must foretell the changes at these short ones,
# within this many errors.
PROBES, _PROBE_AGREEMENT = 8.0 ** -np.arange(2, 5), 4.5


class Noise(NamedTuple):
    floor: Array
    """The least error of each column's mean."""
    of_step: Array
    """The rounding of the parameters, as a share of the first step."""


class _Fit(NamedTuple):
    value: Array
    stderr: Array
    gap: Array
    """Between the two fits."""
    gap_error: Array


def extrapolated(
    changes: Array, probed: Array, shortest: Array, noise: Noise, order: int
) -> tuple[Array, tuple[Array, Array]]:
    """Whether two windows have settled, and their value and error.

    `changes` are at one step more than a window has, down to `shortest`, and `probed` at `PROBES`.
    Both have the axes (step, side, runs, values).
    """
    longest = shortest / WINDOW[-1]
    windows = (changes[:-1], longest / WINDOW[1]), (changes[1:], longest)
    fit, following = (_fitted(*window, noise.floor, order) for window in windows)
    other = _fitted(*windows[0], noise.floor, 3 - order)
    settles = (
        (fit.gap <= _AGREEMENT * fit.gap_error)
        & (following.gap <= _NEXT_AGREEMENT * following.gap_error)
        & (other.gap <= _OTHER_AGREEMENT * other.gap_error + _OTHER_SHARE * abs(other.value))
        & _foretells(*windows[1], probed, noise)
    )
    return settles, _blended(fit, following)


def _foretells(changes: Array, longest: Array, probed: Array, noise: Noise) -> Array:
    """Whether a window's fits give the changes at those probes that are shorter than it."""
    ratios = (jnp.asarray(PROBES, float) / longest)[:, None]
    slope = abs(_sums(changes, 1)[-1].mean(axis=0)) / (longest * WINDOW[-1])
    floor = 2 * noise.floor + slope * noise.of_step
    agrees = []
    for order in (1, 2):
        sums = _sums(changes, order)
        plain, full = (
            _weighted(sums, matmul(ratios ** _powers(order, terms), _coefficients(order, terms)))
            for terms in (_TERMS, _TERMS + 1)
        )
        seen = jnp.moveaxis(_sums(probed, order), 0, 1)
        misses = seen - full
        least = _least_errors(seen, full, standard_error(sums[-1]), ratios / WINDOW[-1])
        error = jnp.maximum(standard_error(misses), jnp.maximum(least, floor))
        allowed = _PROBE_AGREEMENT * error + _BIAS_PER_GAP * abs((plain - full).mean(axis=0))
        agrees.append((abs(misses.mean(axis=0)) <= allowed) | (ratios >= WINDOW[-1]))
    return jnp.stack(agrees).all(axis=(0, 1))


def _least_errors(seen: Array, foretold: Array, error: Array, ratios: Array) -> Array:
    """Those of the probes, from the error at a longer step and their ratios to it.

    Where few draws cross, and fewer than foretold, their spread may be far too small. Many have
    crossed if the next shorter probe still shows the noise of a random walk.
    """
    of_walk = error * jnp.sqrt(ratios)
    has_noise = standard_error(seen) > of_walk / 2
    many_cross = jnp.concatenate([has_noise[1:], jnp.zeros_like(has_noise[:1])])
    falls_short = abs(seen.mean(axis=0)) < abs(foretold.mean(axis=0))
    return jnp.where(falls_short & ~many_cross, error, of_walk)


def _sums(changes: Array, order: int) -> Array:
    """The odd or the even part of the changes."""
    return changes[:, 0] + changes[:, 1] if order == 2 else (changes[:, 0] - changes[:, 1]) / 2


def _weighted(sums: Array, weights: Array) -> Array:
    """For each run, the sums over a window under each row of weights."""
    return matmul(weights, jnp.moveaxis(sums, 0, 1))


def _fitted(changes: Array, longest: Array, floor: Array, order: int) -> _Fit:
    sums = _sums(changes, order)
    short, plain, full = (_coefficients(order, _TERMS + extra)[0] for extra in (-1, 0, 1))

    def combined(weights: Array) -> tuple[Array, Array]:
        by_run = _weighted(sums, weights)
        least = 2 * jnp.linalg.norm(weights) * floor
        error = jnp.maximum(standard_error(by_run), least)
        return by_run.mean(axis=0) / longest**order, error / longest**order

    (value, stderr), (gap, gap_error) = combined(plain), combined(plain - full)
    # A gap that is small by chance does not show that the bias is, so the full fit's error counts.
    stderr = jnp.maximum(jnp.hypot(stderr, _BIAS_PER_GAP * abs(gap)), combined(full)[1])
    shift, shift_error = combined(short - plain)
    clarity = abs(shift) / jnp.where(shift_error > 0, _FAINT_TERM * shift_error, 1)
    return _Fit(value + shift / (1 + clarity**4), stderr, abs(gap), gap_error)


def _blended(fit: _Fit, following: _Fit) -> tuple[Array, Array]:
    """By precision. The windows overlap, so the error is that of fully correlated fits."""
    share = 1 / (1 + (following.stderr / jnp.where(fit.stderr > 0, fit.stderr, 1)) ** 2)
    return (
        fit.value + share * (following.value - fit.value),
        fit.stderr + share * (following.stderr - fit.stderr),
    )


def _powers(order: int, terms: int) -> np.ndarray:
    return order + 2 * np.arange(terms, dtype=np.int32)


def _coefficients(order: int, terms: int) -> Array:
    """Generalised least squares for each term. Across a jump, the noise is a random walk."""
    covariance = np.minimum.outer(WINDOW, WINDOW)
    powers = WINDOW[:, None] ** _powers(order, terms)
    weighted = np.linalg.solve(covariance, powers)
    return jnp.asarray(np.linalg.solve(powers.T @ weighted, weighted.T), float)


def standard_error(samples: Array) -> Array:
    """That of the mean along the first axis, also where squares would leave a float's range."""
    size = lax.stop_gradient(abs(samples).max(axis=0))
    scaled = samples / jnp.where(size > 0, size, 1)
    return size * scaled.std(axis=0, ddof=1) / len(samples) ** 0.5
