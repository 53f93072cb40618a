"""Mass of the target that lies outside the proposal's support."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.xla.batching import zeros_unless
from ..._distributions.base.drawable import Bound
from ..._distributions.base.univariate import Univariate
from ..._numerics.weights import resample
from ..._streams.labels import Label
from ..._streams.stream import SMALLEST_TAIL, derive, fold, independent_points, start, unfold
from ..problem import Problem
from ..sampler import Sampler

# The probe takes as many draws as fit in this many numbers, within these limits.
_PROBE_NUMBERS = 2**20
_FEWEST_PROBES = 32
_MOST_PROBES = 1024
# A function on the host sees this many of the missed ones, picked by this power of their weights.
_HOST_CALLS, _HOST_POWER = 12, 0.25
# Probes are spread evenly over the log of a tail probability, down to the smallest point.
_TAIL_RANGE = 63 * math.log(2)
# Others are spread over the log of the distance from a proposal's bound, down to about a millionth.
_EDGE_RANGE = 20 * math.log(2)
# An unnormalised density is read this many standard deviations past each bound.
_STEP_PAST_BOUND = 1e-4


def coverage_calls(problem: Problem) -> int:
    """The most calls that `uncovered_mass` makes to a function on the host."""
    sampler = problem.sampler
    if sampler.proposal is None or not sampler.can_draw_target:
        return 0
    return 0 if sampler.proposal._covers(*sampler.nominal._support()) is True else _HOST_CALLS


def uncovered_mass(problem: Problem, stream: Array) -> Array:
    """E|f| over the part of a normalised target that the proposal misses, for each column."""
    target, proposal = problem.sampler.nominal, problem.sampler.proposal
    columns = problem.integrand.columns
    if proposal is None or not problem.sampler.can_draw_target:
        return jnp.zeros(columns)
    is_covered = proposal._covers(*target._support())
    if is_covered is True:
        return jnp.zeros(columns)
    count = max(min(_MOST_PROBES, _PROBE_NUMBERS // problem.footprint), _FEWEST_PROBES) // 2 * 2
    dim = target._point_dimension

    def probe() -> Array:
        block = independent_points(
            derive(stream, Label.SUPPORT_PROBE), start(), 2 * dim, count // 2
        )
        points, choices = block.reshape(2, dim, count)
        designs = [_into_the_tails(points, choices)]
        if isinstance(target, Univariate) and dim == math.prod(target.event_shape):
            designs.append(_along_the_edges(points, choices, target, *proposal._support()))
        points, weights = (jnp.concatenate(parts, axis=-1) for parts in zip(*designs, strict=True))
        draws = target._sampler(weights.size)(points[:, None])[..., 0, :]
        is_missed = (proposal._density()(draws) == -jnp.inf) & (weights > 0)

        def measure() -> Array:
            if problem.calls_host:
                # Flatter chances keep some of the far draws, where f may be all that matters.
                chances = jnp.where(is_missed, weights**_HOST_POWER, 0)
                few = resample(chances, _HOST_CALLS)
                own = (weights * chances.sum() / chances)[few] / (len(designs) * count)
                return (abs(problem.evaluate(draws[..., few])) * own).mean(axis=1)
            terms = jnp.where(is_missed, abs(problem.evaluate(draws)) * weights, 0)
            return terms.reshape(columns, len(designs), count).mean(axis=2).max(axis=1)

        return zeros_unless(is_missed.any(), measure, columns)

    return zeros_unless(jnp.logical_not(is_covered), probe, columns)


def _into_the_tails(points: Array, choices: Array) -> tuple[Array, Array]:
    """Points of which some coordinates are spread over all scales of a tail, and their weights."""
    chance = min(0.5, 1 / len(points))
    deep = jnp.sign(points) * 0.5 * jnp.exp(-_TAIL_RANGE * 2 * abs(points))
    points = jnp.where(unfold(choices) < chance, deep, points)
    density = 1 - chance + chance / (2 * _TAIL_RANGE * abs(points))
    return points, jnp.prod(1 / density, axis=0)


def _along_the_edges(
    points: Array, choices: Array, target: Univariate, low: Bound, high: Bound
) -> tuple[Array, Array]:
    """Points with one coordinate outside the proposal's bounds, at all small distances."""
    dim, count = points.shape
    below = target._tails_anywhere(jnp.broadcast_to(low, target.event_shape))[0].ravel()
    above = target._tails_anywhere(jnp.broadcast_to(high, target.event_shape))[1].ravel()
    masses = jnp.concatenate([below, above])
    # Each side of each coordinate is tried as often as it has mass beyond it.
    total = jnp.sum(masses)
    side = jnp.searchsorted(jnp.cumsum(masses), total * (jnp.arange(count) + 0.5) / count)
    side = jnp.minimum(side, 2 * dim - 1)
    closeness = jnp.exp(-_EDGE_RANGE * unfold(choices[0]))
    outside = fold(jnp.maximum(masses[side] * (1 - closeness), SMALLEST_TAIL))
    outside = jnp.where(side < dim, outside, -outside)
    points = jnp.where(jnp.arange(dim)[:, None] == side % dim, outside, points)
    return points, total * closeness * _EDGE_RANGE


def density_past_bounds(sampler: Sampler) -> Array:
    """An unnormalised density just past the proposal's bounds, over its value at the best draw."""
    proposal = sampler.sampling_distribution
    if sampler.can_draw_target or proposal._covers(-math.inf, math.inf) is True:
        return jnp.zeros(())
    density, x = sampler.nominal._density(), proposal._pilot_draws()
    logs = density(x)
    best = jnp.nanargmax(logs)
    x = x.reshape(-1, x.shape[-1])
    low, high = (jnp.broadcast_to(end, proposal.event_shape).ravel() for end in proposal._support())
    step = 1.0 if proposal._form.has("discrete") else _STEP_PAST_BOUND * x.std(axis=1)
    beyond = jnp.concatenate([low - step, high + step])
    # Each column is the best draw, with one entry moved past one of its bounds.
    is_moved = np.tile(np.eye(len(x), dtype=bool), 2) & jnp.isfinite(beyond)
    outside = density(
        jnp.where(is_moved, beyond, x[:, best, None]).reshape(*proposal.event_shape, -1)
    )
    counts = is_moved.any(axis=0) & ~jnp.isnan(outside) & (not proposal._form.has("simplex"))
    return jnp.exp(jnp.max(outside, where=counts, initial=-jnp.inf) - logs[best])
