"""Derivatives by paired differences, with a step that is chosen so that its bias is in the error.

Each run keeps its key as the parameters move, so most of its noise cancels. The steps shrink by a
factor of sqrt(2). Over a window of six, the central differences are fitted by a + b h^2 + c h^4,
which gives an estimate, and with one more term. What lies between the two counts as bias. Where the
term in h^4 is lost in the noise, the estimate leans to the quieter fit without it, and keeps the
wider error bar. The result blends the first two windows in a row whose fits agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.precision import limits, matmul
from .._backend.pytrees import choose
from .._backend.xla.batching import any_in_batch

FIRST_STEP = 0.35
"""By default the longest step is this share of a parameter, so that its sign stays."""
_WINDOW = 2.0 ** (-np.arange(6) / 2)
# With fewer terms, the noise can hide a bias that the error bar then misses.
_TERMS = 3
# The last step is 2^-17 of the first.
_MOST_STEPS = 35
# The fits must agree within so many errors in a window, and in the next. A stricter test
# often fails by chance, and the shorter steps that follow are far noisier.
_AGREEMENT, _NEXT_AGREEMENT = 3.0, 3.5
# The fuller fit has some of the same bias, so the gap understates it.
_BIAS_PER_GAP = 1.5
# A last term of so many errors counts half.
_FAINT_TERM = 1.5
# A narrow bump looks flat from both sides. So the other derivative must have settled too, within
# so many errors and this share of itself.
_OTHER_AGREEMENT, _OTHER_SHARE = 4.0, 0.05


class Differences(NamedTuple):
    value: Array
    """NaN where no window settled."""
    stderr: Array
    moves: Array
    """How many times all the runs were repeated at other parameters."""


class _Fit(NamedTuple):
    value: Array
    stderr: Array
    gap: Array
    """Between the two fits."""
    gap_error: Array


def paired_differences(
    values_at: Callable[[Array], Array],
    centre: Array,
    noise_floor: Array,
    steps: Array,
    order: int,
    is_wanted: Array,
) -> Differences:
    """The Jacobian or the Hessian, of shape (values, parameters) or with parameters twice.

    `values_at(change)` has a row for each run and a column for each value, and `centre` is that for
    no change. `noise_floor` is the least error of a column's mean. Only the entries that
    `is_wanted` marks are sure to be computed.
    """
    count, units = len(steps), jnp.diag(steps)
    if order == 1:
        directions, sizes = units, steps
    else:
        # Above the diagonal both parameters move the same way, and below it opposite ways.
        signs = np.sign(np.arange(count) - np.arange(count)[:, None])
        directions = (units[:, None] + signs[..., None] * units).reshape(-1, count)
        sizes, is_wanted = jnp.outer(steps, steps), is_wanted | is_wanted.mT

    def along(inputs: tuple[Array, Array]) -> Differences:
        direction, wanted = inputs
        return _along(lambda h: values_at(h * direction), centre, noise_floor, order, wanted)

    found = lax.map(along, (directions, is_wanted.reshape(len(is_wanted), -1).T))
    value, stderr = (x.T.reshape(is_wanted.shape) / sizes for x in found[:2])
    if order == 2:
        value = jnp.where(signs == 0, value, signs * (value - value.mT) / 4)
        stderr = jnp.where(signs == 0, stderr, (stderr + stderr.mT) / 4)
    return Differences(value, stderr, found.moves.sum())


def _along(
    values_at: Callable[[Array], Array], centre: Array, floor: Array, order: int, is_wanted: Array
) -> Differences:
    """The derivative by a step h that starts at 1."""

    def shrink(state: tuple[Array, Differences], step: Array) -> tuple[Array, Differences]:
        changes, found = state
        latest = lax.map(values_at, jnp.stack([step, -step])) - centre
        changes = jnp.concatenate([changes[1:], latest[None]])
        longest = step / _WINDOW[-1]
        windows = (changes[:-1], longest / _WINDOW[1]), (changes[1:], longest)
        fit, following = (_fitted(*window, floor, order) for window in windows)
        other = _fitted(*windows[0], floor, 3 - order)
        settles = (
            (fit.gap <= _AGREEMENT * fit.gap_error)
            & (following.gap <= _NEXT_AGREEMENT * following.gap_error)
            & (other.gap <= _OTHER_AGREEMENT * other.gap_error + _OTHER_SHARE * abs(other.value))
        )
        is_first = settles & jnp.isnan(found.value)
        value, stderr = choose(is_first, _blended(fit, following), found[:2])
        return changes, Differences(value, stderr, found.moves + 2)

    def unless_done(state: tuple[Array, Differences], step: Array) -> tuple[tuple, None]:
        goes_on = any_in_batch(is_wanted & jnp.isnan(state[1].value))
        return lax.cond(goes_on, shrink, lambda state, _: state, state, step), None

    unknown = jnp.full_like(centre[0], jnp.nan)
    changes = jnp.full_like(centre, jnp.nan, shape=(len(_WINDOW) + 1, 2, *centre.shape))
    steps = jnp.asarray(_WINDOW[1] ** np.arange(_MOST_STEPS), float)
    first = changes, Differences(unknown, unknown.real, jnp.int32(0))
    return lax.scan(unless_done, first, steps)[0][1]


def _fitted(changes: Array, longest: Array, floor: Array, order: int) -> _Fit:
    """`changes` have the axes (window, side, runs, values)."""
    sums = changes[:, 0] + changes[:, 1] if order == 2 else (changes[:, 0] - changes[:, 1]) / 2
    short, plain, full = (_weights(order, _TERMS + extra) for extra in (-1, 0, 1))

    def combined(weights: np.ndarray) -> tuple[Array, Array]:
        by_run = matmul(jnp.moveaxis(sums, 0, -1), jnp.asarray(weights, float))
        least = 2 * float(np.linalg.norm(weights)) * floor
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


def _weights(order: int, terms: int) -> np.ndarray:
    """Generalised least squares for the limit. Across a jump, the noise is a random walk."""
    covariance = np.minimum.outer(_WINDOW, _WINDOW)
    powers = _WINDOW[:, None] ** (order + 2 * np.arange(terms))
    weighted = np.linalg.solve(covariance, powers)
    return np.linalg.solve(powers.T @ weighted, weighted.T)[0]


def standard_error(samples: Array) -> Array:
    """That of the mean along the first axis, also where squares would leave a float's range."""
    size = lax.stop_gradient(abs(samples).max(axis=0))
    scaled = samples / jnp.where(size > 0, size, 1)
    return size * scaled.std(axis=0, ddof=1) / len(samples) ** 0.5


def noise_floor(values: Array, spreads: Array, n: int) -> Array:
    """For each column: its rounding, or one draw that crosses a jump which none of n did."""
    size = abs(values).mean(axis=0)
    return lax.stop_gradient(limits().eps * size + jnp.hypot(size, spreads) / float(n))
