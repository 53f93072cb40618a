"""Probes for biases that no draw of the run itself can show.

They evaluate f or a density a few more times, and only when the bias is possible.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.precision import limits
from ..._backend.pytrees import replace
from ..._backend.xla.batching import any_in_batch
from ..._distributions.base.univariate import Univariate
from ..._numerics.extremes import Tail
from ..._streams.labels import Label
from ..._streams.stream import derive, fold, independent_points, start, unfold
from ..._tracing.noise import makes_noise, repeated_keys
from ..._tracing.traced import has_fixed_noise, traced_in
from ..problem import Problem
from .edges import law_with_edges, unreached_mass

_MOST_PROBES, _FEWEST_PROBES, _PROBE_NUMBERS = 1024, 32, 2**20
_TAIL_RANGE = 63 * math.log(2)
_EDGE_RANGE = 20 * math.log(2)
_HARMLESS_UNDERFLOW = 1e-18
# Unweighted draws that come within so many floats of an edge show a rising f as a long tail.
_NEAR_AN_EDGE, _LONG_TAIL = 1000, 0.15
# Among 1,024 draws, so many repeats mean under about 1e5 different keys.
_MOST_REPEATS = 4
_LARGEST_JACOBIAN = 512


class Biases(NamedTuple):
    """Rough sizes, one for each column."""

    uncovered: Array
    """E|f| over the part of the target's support that the proposal never reaches."""
    underflow: Array
    """The change in the mean from draws that are too near an end of the support for a float."""
    cut: Array
    """One number: an unnormalised density just past the proposal's bounds, over its peak."""
    asymmetric: Array
    """Whether the user's symmetry changes the law."""
    repeats_noise: Array
    """Whether f draws random numbers from keys that many draws share."""


def probe_biases(problem: Problem, stream: Array, n: Any, tail: Tail | None = None) -> Biases:
    return Biases(
        _uncovered(problem, stream),
        _underflow(problem) + _beyond_edges(problem, n, tail),
        _cut(problem),
        _asymmetric(problem),
        _repeats_noise(problem),
    )


def _if_needed(needed: Any, probe: Callable[[], Array], problem: Problem) -> Array:
    zeros = jnp.zeros(problem.values)
    return lax.cond(any_in_batch(needed), lambda: jnp.where(needed, probe(), 0), lambda: zeros)


def _uncovered(problem: Problem, stream: Array) -> Array:
    target, proposal = problem.dist, problem.proposal
    covered = proposal is None or problem.is_ratio or proposal._covers(*target._support())
    if proposal is None or covered is True:
        return jnp.zeros(problem.values)
    count = max(min(_MOST_PROBES, _PROBE_NUMBERS // problem.footprint), _FEWEST_PROBES) // 2 * 2

    def probe() -> Array:
        block = independent_points(
            derive(stream, Label.SUPPORT_PROBE), start(), 2 * target._point_dimension, count // 2
        )
        points, dice = block.reshape(2, target._point_dimension, count)
        designs = [_into_the_tails(points, dice)]
        if isinstance(target, Univariate) and target._point_dimension == math.prod(
            target.event_shape
        ):
            designs.append(_along_the_edges(points, dice, target, *proposal._support()))
        points, weights = (jnp.concatenate(parts, axis=-1) for parts in zip(*designs, strict=True))
        draws = target._sampler(weights.size)(points[:, None])[..., 0, :]
        missed = (proposal._density()(draws) == -jnp.inf) & (weights > 0)

        def measure() -> Array:
            terms = jnp.where(missed, abs(problem.evaluate(draws)) * weights, 0)
            return terms.reshape(problem.values, len(designs), count).mean(axis=2).max(axis=1)

        return _if_needed(missed.any(), measure, problem)

    return _if_needed(jnp.logical_not(covered), probe, problem)


def _into_the_tails(points: Array, dice: Array) -> tuple[Array, Array]:
    """Points of which some coordinates are spread over all scales of a tail, and their weights."""
    chance = min(0.5, 1 / len(points))
    deep = jnp.sign(points) * 0.5 * jnp.exp(-_TAIL_RANGE * 2 * abs(points))
    points = jnp.where(unfold(dice) < chance, deep, points)
    density = 1 - chance + chance / (2 * _TAIL_RANGE * abs(points))
    return points, jnp.prod(1 / density, axis=0)


def _along_the_edges(
    points: Array, dice: Array, target: Univariate, low: Any, high: Any
) -> tuple[Array, Array]:
    """Points with one coordinate outside the proposal's bounds, at all small distances."""
    width, count = points.shape
    below, above = (
        target._tails_anywhere(jnp.broadcast_to(bound, target.event_shape))[side].ravel()
        for side, bound in enumerate((low, high))
    )
    masses = jnp.concatenate([below, above])
    # Each side of each coordinate is tried as often as it has mass beyond it.
    total = jnp.sum(masses)
    side = jnp.searchsorted(jnp.cumsum(masses), total * (jnp.arange(count) + 0.5) / count)
    side = jnp.minimum(side, 2 * width - 1)
    closeness = jnp.exp(-_EDGE_RANGE * unfold(dice[0]))
    outside = fold(jnp.maximum(masses[side] * (1 - closeness), 2.0**-64))
    outside = jnp.where(side < width, outside, -outside)
    points = jnp.where(jnp.arange(width)[:, None] == side % width, outside, points)
    return points, total * closeness * _EDGE_RANGE


def _underflow(problem: Problem) -> Array:
    underflows = problem.maker._underflows()
    if not underflows:
        return jnp.zeros(problem.values)
    if problem.law is not problem.dist:
        problem = replace(problem, dist=problem.law, proposal=None)
    masses, drawn, nearby = (jnp.stack(part, axis=-1) for part in zip(*underflows, strict=True))

    def probe() -> Array:
        terms = problem.term_function()(jnp.concatenate([drawn, nearby], axis=-1)).columns
        terms = terms[: problem.values]
        change = abs(jnp.subtract(*jnp.split(terms, 2, axis=-1)))
        return jnp.sum(jnp.where(masses > _HARMLESS_UNDERFLOW, masses * change, 0), axis=-1)

    return _if_needed(masses.max() > _HARMLESS_UNDERFLOW, probe, problem)


def _beyond_edges(problem: Problem, n: Any, tail: Tail | None) -> Array:
    law = law_with_edges(problem)
    if law is None or tail is None:
        return jnp.zeros(problem.values)
    in_last_float = n * jnp.maximum(law._coarseness(), limits().epsneg)
    seems_to_rise = (in_last_float * _NEAR_AN_EDGE > 1) & jnp.any(tail.shape > _LONG_TAIL)
    is_needed = problem.is_weighted | seems_to_rise | (in_last_float > 0.5)
    return _if_needed(is_needed, lambda: unreached_mass(problem, law), problem)


def _repeats_noise(problem: Problem) -> Array:
    functions = [fn for fn in traced_in((problem.f, problem.controls)) if makes_noise(fn)]
    if not functions or has_fixed_noise(functions):
        return jnp.array(False)
    draws = problem.source._pilot_draws(_MOST_PROBES)
    if problem.law is not problem.dist:
        draws = problem.dist.lift()(draws)  # type: ignore[attr-defined]
    return jnp.any(jnp.array([repeated_keys(fn, draws) > _MOST_REPEATS for fn in functions]))


def _cut(problem: Problem) -> Array:
    if not problem.is_ratio or problem.source._covers(-math.inf, math.inf) is True:
        return jnp.zeros(())
    source, density = problem.source, problem.dist._density()
    x = source._pilot_draws()
    logs, x = density(x), x.reshape(-1, x.shape[-1])
    best, size = jnp.nanargmax(logs), len(x)
    ends = (jnp.broadcast_to(end, source.event_shape).ravel() for end in source._support())
    step = 1.0 if source._form.has("discrete") else 1e-4 * x.std(axis=1)
    beyond = jnp.concatenate([end + sign * step for end, sign in zip(ends, (-1, 1), strict=True)])
    moved = np.tile(np.eye(size, dtype=bool), 2) & jnp.isfinite(beyond)
    outside = density(jnp.where(moved, beyond, x[:, best, None]).reshape(*source.event_shape, -1))
    counts = moved.any(axis=0) & ~jnp.isnan(outside) & (not source._form.has("simplex"))
    return jnp.exp(jnp.max(outside, where=counts, initial=-jnp.inf) - logs[best])


def _asymmetric(problem: Problem) -> Array:
    """A one-to-one map keeps a law if the density changes only by the map's Jacobian."""
    source, symmetry = problem.source, problem.symmetry
    if symmetry is None or not source._has_density:
        return jnp.array(False)
    x, size = source._pilot_draws(_FEWEST_PROBES), math.prod(source.event_shape)
    before, after = (source._density()(y) for y in (x, symmetry(x).reshape(x.shape)))
    if all(entry.measure == "continuous" for entry in source._form.entries):
        if size > _LARGEST_JACOBIAN:
            return jnp.any(after == -jnp.inf)
        jacobians = jax.vmap(jax.jacfwd(lambda x: symmetry(x[..., None])), -1)(x)
        after += jnp.linalg.slogdet(jacobians.reshape(-1, size, size))[1]
    return jnp.mean(~(abs(after - before) <= 1e-3 + 1e-5 * abs(before))) > 0.1
