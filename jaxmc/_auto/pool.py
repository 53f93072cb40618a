"""All the draws that tuning has made, in normal scores.

Each is weighted against the sum of every round's proposal (Cornuet, Marin, Mira and Robert, 2012).
So a hit far from the later proposals keeps its weight until one of them covers it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.pytrees import choose, pytree
from .._backend.xla.fusion import fusion_barrier
from .._engine.integrand import BatchedFunction
from .._engine.problem import Problem
from .._numerics.elementary import log
from .._points.sobol import Sobol
from .._proposals.warped_mixture import PARTS, WarpedMixture, log_sum
from .._streams.stream import start
from .._tracing.layout import Layout, Slot

BATCH_UNIT = 32
"""The size of a batch is a multiple of this."""


@pytree
class Exceedance:
    """The event score > threshold, in place of a traced `f`. A NaN score stays NaN."""

    score: BatchedFunction
    threshold: Array
    may_jump = has_kinks = True
    layout = Layout(jax.tree.structure(0), (Slot((), "b"),))

    @property
    def footprint(self) -> int:
        return self.score.footprint

    def __call__(self, draws: Array) -> Array:
        gaps = lax.stop_gradient(self.score(draws))
        return jnp.where(jnp.isnan(gaps), jnp.nan, (gaps > self.threshold).astype(gaps.dtype))


def threshold_of(problem: Problem) -> Any:
    """None, unless it is a tail probability."""
    return problem.integrand.f.threshold if isinstance(problem.integrand.f, Exceedance) else None


def measure(problem: Problem, z: Array) -> Array:
    """The values of f, or the score. Bad ones count as misses, and the estimate flags them."""
    f: Any = problem.integrand.f
    if isinstance(f, Exceedance):
        scores = f.score(problem.sampler.argument_function()(z)[0])
        return jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    values = problem.with_integrand(controls=()).evaluate(z)
    return jnp.where(jnp.isfinite(values), values, 0)


def log_target_at(problem: Problem, z: Array) -> Array:
    logs = problem.sampler.nominal._density()(z)
    return jnp.where(logs < jnp.inf, logs, -jnp.inf)


def sobol_batch(stream: Array, width: int, size: int) -> Array:
    """A block of points."""
    return Sobol()._generator(size, width, min(BATCH_UNIT, size) // 2)(stream, start(), size // 2)


class Pool(NamedTuple):
    """The first axis counts rounds, and the last the draws in one."""

    z: Array
    values: Array
    log_target: Array
    log_sampled: Array
    labels: Array
    """The mode that each draw is nearest to."""
    overlaps: Array
    """The share of the cores' density there that belongs to other modes."""
    is_search: Array
    proposals: WarpedMixture

    @property
    def log_weights(self) -> Array:
        """Towards the target, for a sum over all draws."""
        return (self.log_target - self.log_sampled).ravel() - jnp.log(self.z.shape[-1])

    @property
    def flat_values(self) -> Array:
        return self.values.swapaxes(0, 1).reshape(self.values.shape[1], -1)

    @property
    def flat_z(self) -> Array:
        return self.z.swapaxes(0, 1).reshape(self.z.shape[1], -1)

    def at(self, index: Array) -> Array:
        """Scores of shape (width, len(index))."""
        return self.z[index // self.z.shape[-1], :, index % self.z.shape[-1]].T

    def outputs(self, problem: Problem) -> Array:
        threshold = threshold_of(problem)
        return self.flat_values if threshold is None else (self.flat_values > threshold) * 1.0

    def log_units(self, problem: Problem) -> Array:
        """The log of E|f| for each value, where it is not 0. Errors are judged in these units."""
        logs = jax.nn.logsumexp(log(abs(self.outputs(problem))) + self.log_weights, axis=1)
        return jnp.where(logs > -jnp.inf, logs, 0)

    def log_sizes(self, problem: Problem, values: Array | None = None) -> Array:
        """What the target is multiplied by to give the mass, which a proposal should follow."""
        logs = log(abs(self.outputs(problem) if values is None else values))
        if not problem.sampler.can_draw_target:
            return jnp.zeros_like(logs[0])
        if len(logs) == 1:
            return logs[0]
        return jax.nn.logsumexp(2 * (logs - self.log_units(problem)[:, None]), axis=0) / 2


def empty_pool(problem: Problem, proposal: WarpedMixture, rounds: int, size: int) -> Pool:
    blank = jnp.zeros((rounds, size))
    unseen = 0.0 if threshold_of(problem) is None else -jnp.inf
    return Pool(
        jnp.zeros((rounds, proposal._point_dimension, size)),
        jnp.full((rounds, problem.integrand.outputs, size), unseen, float),
        blank - jnp.inf,
        blank,
        blank.astype(jnp.int32) - 1,
        blank,
        blank.astype(bool),
        jax.tree.map(lambda x: jnp.zeros((rounds, *x.shape), x.dtype), proposal),
    )


def with_round(
    pool: Pool,
    problem: Problem,
    proposal: WarpedMixture,
    masses: Array,
    stream: Array,
    index: Array,
) -> Pool:
    """Draw a batch. The components are the modes, with `masses`; their leaps; and the search."""
    size, search, modes = pool.z.shape[-1], len(proposal.shares) - 1, len(masses)
    points = sobol_batch(stream, proposal._point_dimension, size)
    z = proposal._sampler(size)(points).reshape(-1, size)

    def add_earlier(earlier: Array, total: Array) -> Array:
        return log_sum([total, jax.tree.map(lambda x: x[earlier], pool.proposals)._density()(z)])

    log_sampled = lax.fori_loop(0, index, add_earlier, jnp.full(size, -jnp.inf, float))
    is_search = proposal.choose(points[0].ravel())[0] >= PARTS * search
    later = jnp.int32(0)
    new = Pool(
        z,
        measure(problem, z),
        log_target_at(problem, z),
        log_sampled,
        later,
        later,
        is_search,
        proposal,
    )
    pool = jax.tree.map(lambda old, new: old.at[index].set(new), pool, new)

    cores = proposal.shares[:modes, 0]
    log_masses = jnp.log(masses / jnp.where(cores > 0, cores, 1))
    log_masses = jnp.pad(log_masses, (0, search + 1 - modes), constant_values=-jnp.inf)

    def add_component(state: tuple[Array, ...], index: Array, logs: Array) -> tuple[Array, ...]:
        total, all_cores, *nearest = state
        whole, core = fusion_barrier(log_sum, logs), logs[0] + log_masses[index]
        own = [whole, core, jnp.full(size, index % modes, float)]
        nearest = choose((whole > nearest[0]) & (index < search), own, nearest)
        return log_sum([total, whole]), log_sum([all_cores, core]), *nearest

    def add_latest(batch: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        first = state[0][batch], *jnp.full((4, size), -jnp.inf, float)
        total, all_cores, _, core, label = proposal.fold(pool.z[batch], add_component, first)
        new = (
            total,
            jnp.maximum(label, 0).astype(jnp.int32),
            jnp.where(core > -jnp.inf, 1 - jnp.exp(core - all_cores), 0),
        )
        return tuple(old.at[batch].set(row) for old, row in zip(state, new, strict=True))

    state = pool.log_sampled, pool.labels, pool.overlaps
    log_sampled, labels, overlaps = lax.fori_loop(0, index + 1, add_latest, state)
    return pool._replace(log_sampled=log_sampled, labels=labels, overlaps=overlaps)
