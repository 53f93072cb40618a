"""All the draws that exploration has made, in normal scores.

Each is weighted against the sum of every round's proposal (Cornuet, Marin, Mira and Robert, 2012).
So a hit far from the later proposals keeps its weight until one of them covers it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from ..._backend.arrays import columns_of, store_columns, uses_numpy, xp
from ..._backend.control_flow import entry, loop
from ..._backend.precision import float_dtype
from ..._backend.pytrees import choose
from ..._backend.xla.fusion import fusion_barrier
from ..._numerics.elementary import log
from ..._numerics.weights import log_sum_exp
from ..._points.sobol import Sobol
from ..._proposals.warped_mixture import PARTS, WarpedMixture, log_sum
from ..._streams.stream import start
from . import constants as c
from .objective import Evaluations, Objective

T = TypeVar("T")
# NumPy works on about this many numbers at a time, which fit the cache and pay for a call.
_NUMBERS_AT_ONCE = 2**17


class SampleHistory(NamedTuple):
    """The last axis counts draws, round after round. Those of later rounds have no weight yet."""

    z: Array
    observed: Evaluations
    log_sampled: Array
    """The log of the density of draws, summed over the rounds."""
    labels: Array
    """The mode that each draw is nearest to."""
    overlaps: Array
    """The share of the main parts' density there that belongs to other modes."""
    is_search: Array
    """Whether the wide search drew it."""

    @property
    def log_cells(self) -> Array:
        """Sums over the draws with these weights are integrals over the normal scores."""
        return -self.log_sampled

    @property
    def log_weights(self) -> Array:
        """Sums with these weights are expectations under the target."""
        return self.observed.log_target - self.log_sampled

    def log_units(self) -> Array:
        """The log of E|f| for each value, where it is not 0. Errors are judged in these units."""
        logs = log_sum_exp(log(abs(self.observed.values)) + self.log_weights)
        return xp.where(logs > -xp.inf, logs, 0)

    def log_sizes(self, objective: Objective, values: Array | None = None) -> Array:
        """What the target is multiplied by to give the mass, which a proposal should follow."""
        values = self.observed.values if values is None else values
        if not objective.is_normalised:
            return xp.zeros_like(values[0])
        logs = log(abs(values))
        if len(logs) == 1:
            return logs[0]
        return log_sum_exp(2 * (logs.T - self.log_units())) / 2

    def log_masses(self, objective: Objective) -> Array:
        return self.log_sizes(objective) + self.log_weights


def empty_history(objective: Objective, draws: int) -> SampleHistory:
    def filled(value: float | bool, dtype: Any = float) -> Array:
        return xp.full(draws, value, dtype)

    scores = filled(-math.inf) if objective.is_tail else None
    observed = Evaluations(xp.zeros((objective.outputs, draws)), scores, filled(-math.inf))
    z = xp.zeros((objective.dimension, draws), float_dtype())
    return SampleHistory(
        z, observed, filled(0), filled(-1, xp.int32), filled(0), filled(False, bool)
    )


def sobol_points(stream: Array, dimension: int, size: int) -> Array:
    """One scramble's first points, with shape (dimension, size)."""
    generate = Sobol()._generator(size, dimension, min(c.BATCH_UNIT, size) // 2)
    return generate(stream, start(), size // 2).reshape(dimension, size)


def draw_from(proposal: WarpedMixture, points: Array) -> Array:
    return proposal._sampler(points.shape[-1])(points)


def _fold_groups(
    mixture: WarpedMixture, z: Array, update: Callable[[T, Array, Array], T], state: T
) -> T:
    """`WarpedMixture.fold` for unwarped components, with a first axis for a group of them.

    XLA is fastest on one at a time. NumPy takes as many as fit the cache, to spread its overhead.
    """
    if not uses_numpy():
        return mixture.fold(z, lambda state, i, logs: update(state, i[None], logs[None]), state)
    used = np.flatnonzero(mixture.shares.any(axis=1))
    size = max(_NUMBERS_AT_ONCE // (max(len(z), PARTS) * z.shape[1]), 1)
    for first in range(0, len(used), size):
        group: Any = used[first : first + size]
        logs = entry(mixture.components, group).log_parts(z, mixture.shares[group])
        state = update(state, group, logs)
    return state


def _log_total(logs: Array) -> Array:
    """The log of the sum of exponentials over all but the last axis."""
    rows = logs.reshape(-1, logs.shape[-1])
    return log_sum_exp(rows.T) if uses_numpy() else log_sum(rows)


def with_round(
    history: SampleHistory,
    objective: Objective,
    proposal: WarpedMixture,
    earlier: WarpedMixture,
    index: Array,
    points: Array,
) -> SampleHistory:
    """Add the draws of round `index`, weighted against the proposals of the `earlier` rounds.

    Those have a first axis for the rounds, with shares of 0 for the ones still to come. The last
    component of a proposal is the wide search.
    """
    z, size = draw_from(proposal, points), points.shape[-1]

    def add(total: Array, _: Array, logs: Array) -> Array:
        return log_sum([total, _log_total(logs)])

    together = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), earlier)
    log_sampled = _fold_groups(together, z, add, xp.full(size, -xp.inf, float)) + math.log(size)
    is_search = proposal.choose(points[0])[0] >= PARTS * (len(proposal.shares) - 1)
    unknown = xp.zeros(size)
    new = SampleHistory(z, objective.evaluate(z), log_sampled, unknown, unknown, is_search)
    return jax.tree.map(lambda old, new: store_columns(old, index * size, new), history, new)


def with_more_draws(
    history: SampleHistory, proposal: WarpedMixture, z: Array, observed: Evaluations, earlier: Array
) -> SampleHistory:
    """For a full history. `earlier` is the log density of its draws, at the new ones z."""
    unknown = xp.zeros(z.shape[-1], xp.int32)
    new = SampleHistory(z, observed, earlier, unknown, unknown, unknown > 0)
    both = jax.tree.map(lambda *x: xp.concatenate(x, axis=-1, dtype=x[0].dtype), history, new)
    latest = proposal._density()(both.z) + math.log(len(unknown))
    return both._replace(log_sampled=log_sum([both.log_sampled, latest]))


class _Nearest(NamedTuple):
    """The mode with the highest density so far, at each draw."""

    log_density: Array
    log_main: Array
    """The density of its main part, times its share of the mass."""
    label: Array


def reweighted(
    history: SampleHistory, proposal: WarpedMixture, masses: Array, rounds: Array, size: int
) -> SampleHistory:
    """Weigh the draws of the first `rounds` against the latest proposal too, and label them.

    Its components are the modes, with `masses`; then any Laplace fits; and last the search.
    """
    search, modes = len(proposal.shares) - 1, len(masses)
    mains = proposal.shares[:modes, 0]
    log_masses = xp.log(masses / xp.where(mains > 0, mains, 1))
    log_masses = xp.concatenate([log_masses, xp.full(search + 1 - modes, -xp.inf, float)])

    def add_group(state: Any, group: Array, logs: Array) -> Any:
        total, all_mains, nearest = state
        wholes = fusion_barrier(log_sum, xp.moveaxis(logs, 1, 0))
        mains = logs[:, 0] + log_masses[group, None]
        for row in range(len(group)):
            is_nearer = (wholes[row] > nearest.log_density) & (group[row] < search)
            own = _Nearest(wholes[row], mains[row], (group[row] % modes).astype(xp.int32))
            nearest = choose(is_nearer, own, nearest)
        return log_sum([total, *wholes]), log_sum([all_mains, *mains]), nearest

    def update(history: SampleHistory, first: Any, count: int) -> SampleHistory:
        z, total = (columns_of(x, first, count) for x in (history.z, history.log_sampled))
        nothing = xp.full(count, -xp.inf, float)
        start = (
            total - math.log(size),
            nothing,
            _Nearest(nothing, nothing, xp.zeros(count, xp.int32)),
        )
        total, all_mains, nearest = _fold_groups(proposal, z, add_group, start)
        overlaps = xp.where(nearest.log_main > -xp.inf, 1 - xp.exp(nearest.log_main - all_mains), 0)
        return history._replace(
            log_sampled=store_columns(history.log_sampled, first, total + math.log(size)),
            labels=store_columns(history.labels, first, nearest.label),
            overlaps=store_columns(history.overlaps, first, overlaps),
        )

    if not uses_numpy():
        return loop(rounds, lambda index, history: update(history, index * size, size), history)
    filled, step = int(rounds) * size, max(_NUMBERS_AT_ONCE // (PARTS * len(history.z)), size)
    for first in range(0, filled, step):
        history = update(history, first, min(step, filled - first))
    return history
