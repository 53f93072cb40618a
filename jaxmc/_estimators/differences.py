"""Derivatives by paired differences, with a step that is chosen so that its bias is in the error.

Each run keeps its key as the parameters move, so most of its noise cancels. The steps shrink by a
factor of sqrt(2), until their extrapolation to a step of 0 settles.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.precision import limits
from .._backend.pytrees import choose
from .._backend.xla.batching import any_in_batch
from .extrapolation import PROBES, WINDOW, Noise, extrapolated

FIRST_STEP = 0.35
"""By default the longest step is this share of a parameter, so that its sign stays."""
# The last step is 2^-17 of the first.
_MOST_STEPS = 35


class Differences(NamedTuple):
    value: Array
    """NaN where no window settled."""
    stderr: Array
    moves: Array
    """How many times all the runs were repeated at other parameters."""


def paired_differences(
    values_at: Callable[[Array], Array],
    centre: Array,
    noise_floor: Array,
    origin: Array,
    steps: Array,
    order: int,
    is_wanted: Array,
) -> Differences:
    """The Jacobian or the Hessian, of shape (values, parameters) or with parameters twice.

    `values_at(parameters)` has a row for each run and a column for each value, and `centre` is that
    at `origin`. `noise_floor` is the least error of a column's mean. Only the entries that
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
        rounding = limits().eps * jnp.where(direction != 0, abs(origin) / steps, 0).max()
        noise = Noise(noise_floor, rounding)
        return _along(lambda h: values_at(origin + h * direction), centre, noise, order, wanted)

    found = lax.map(along, (directions, is_wanted.reshape(len(is_wanted), -1).T))
    value, stderr = (x.T.reshape(is_wanted.shape) / sizes for x in found[:2])
    if order == 2:
        value = jnp.where(signs == 0, value, signs * (value - value.mT) / 4)
        stderr = jnp.where(signs == 0, stderr, (stderr + stderr.mT) / 4)
    return Differences(value, stderr, found.moves.sum())


class _Search(NamedTuple):
    changes: Array
    """At the latest steps, which are two windows that overlap."""
    probed: Array
    """The changes at the probes."""
    found: Differences


def _along(
    values_at: Callable[[Array], Array], centre: Array, noise: Noise, order: int, is_wanted: Array
) -> Differences:
    """The derivative by a step h that starts at 1."""
    # The probes come first in the same loop, so that the runs compile once.
    steps = jnp.asarray([*PROBES, *WINDOW[1] ** np.arange(_MOST_STEPS)], float)

    def advance(search: _Search, index: Array) -> _Search:
        step, found = steps[index], search.found
        latest = lax.map(values_at, jnp.stack([step, -step])) - centre
        probed = search.probed.at[index].set(latest, mode="drop")
        latest = jnp.where(index < len(PROBES), jnp.nan, latest)
        changes = jnp.concatenate([search.changes[1:], latest[None]])
        settles, estimate = extrapolated(changes, probed, step, noise, order)
        value, stderr = choose(settles & jnp.isnan(found.value), estimate, found[:2])
        return _Search(changes, probed, Differences(value, stderr, found.moves + 2))

    def unless_done(search: _Search, index: Array) -> tuple[_Search, None]:
        goes_on = any_in_batch(is_wanted & jnp.isnan(search.found.value))
        return lax.cond(goes_on, advance, lambda search, _: search, search, index), None

    changes, probed = (
        jnp.full_like(centre, jnp.nan, shape=(count, 2, *centre.shape))
        for count in (len(WINDOW) + 1, len(PROBES))
    )
    unknown = jnp.full_like(centre[0], jnp.nan)
    first = _Search(changes, probed, Differences(unknown, unknown.real, jnp.int32(0)))
    return lax.scan(unless_done, first, jnp.arange(len(steps)))[0].found


def noise_floor(values: Array, stderrs: Array, n: int) -> Array:
    """For each column of runs of n draws: its rounding, or one more draw that crosses a jump."""
    size, spread = abs(values).mean(axis=0), stderrs.mean(axis=0) * float(n) ** 0.5
    # A jump may be as large as the value, unless that is mostly a constant. The runs' errors give
    # the kurtosis, and so the size of the draws that stand out.
    variances = (stderrs / stderrs.mean(axis=0)) ** 2
    outlier = spread * jnp.sqrt(1 + float(n) * variances.var(axis=0) / variances.mean(axis=0))
    has_varied = (values != values[0]).any(axis=0)
    jump = jnp.where(has_varied, jnp.fmin(size, outlier), size)
    return lax.stop_gradient(limits().eps * size + jnp.hypot(jump, spread) / float(len(values) * n))
