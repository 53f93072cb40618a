"""What a run carries from chunk to chunk, and how a chunk's terms join it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.arrays import xp
from .._backend.control_flow import map_stacked
from .._backend.precision import matmul
from .._backend.xla.batching import any_in_batch
from .._backend.xla.fusion import fusion_barrier
from .._numerics.extremes import Extremes, block_extremes, empty_extremes, merge_extremes
from .._numerics.moments import (
    Moments,
    empty_moments,
    merge,
    moments_by_centring,
    moments_from_raw_sums,
)
from .._numerics.regression import regress
from .plan import Plan
from .problem import Problem

# The count of values that are not finite is an int32.
_LARGEST_COUNT = 2**31 - 1


class Sums(NamedTuple):
    columns: Moments
    """The moments of single draws, with a first axis for the replicates if there are several."""
    pairs: Moments | None
    weights: Moments | None
    extremes: Extremes | None
    pair_extremes: Extremes | None
    n_nonfinite: Array


class _Chunk(NamedTuple):
    """The summary of one chunk."""

    moments: Moments
    weights: Moments | None
    extremes: Extremes | None
    n_nonfinite: Array


def empty_sums(problem: Problem, plan: Plan) -> Sums:
    moments = empty_moments(problem.columns, problem.crossed_columns)
    paired = problem.sampler.error_model.has_pairs
    copies = () if plan.replicates == 1 else (plan.replicates,)
    return Sums(
        jax.tree.map(lambda x: xp.broadcast_to(x, copies + x.shape), moments),
        moments if paired else None,
        empty_moments(1) if problem.sampler.is_weighted else None,
        empty_extremes(problem.columns, 2, plan.lanes) if problem.diagnostics else None,
        empty_extremes(problem.columns, 1, plan.lanes) if problem.diagnostics and paired else None,
        xp.zeros((), xp.int32),
    )


def merge_sums(old: Sums, new: Sums, old_count: Array, new_count: Array, replicates: int) -> Sums:
    """The sums over two sets of draws. The counts are those of one replicate, and may be 0."""

    def merged(old: Any, new: Any, share: float = 1) -> Any:
        return old and merge(old, old_count * share, new, new_count * share)

    both = old.columns, new.columns
    columns = merged(*both) if replicates == 1 else map_stacked(lambda x: merged(*x), both)
    return Sums(
        columns,
        merged(old.pairs, new.pairs, 0.5),
        merged(old.weights, new.weights, replicates),
        old.extremes and new.extremes and merge_extremes(old.extremes, new.extremes),
        old.pair_extremes
        and new.pair_extremes
        and merge_extremes(old.pair_extremes, new.pair_extremes),
        _count(old.n_nonfinite, new.n_nonfinite),
    )


def add_chunk(
    old: Sums,
    terms: Array,
    root_weights: Array | None,
    problem: Problem,
    plan: Plan,
    first: Array,
    chunk: Array,
    replicate: Array,
) -> Sums:
    """Add to sums that began at the chunk `first`. `old.columns` are this replicate's alone."""
    before, count = plan.draws_between(first, chunk), plan.draws_in(chunk).astype(float)
    moments, weights, extremes, n_nonfinite = _summarise(terms, root_weights, problem, plan, chunk)
    columns, used = merge(old.columns, before, moments, count), plan.used(chunk)
    if extremes is not None and problem.integrand.regressors:
        residuals = _residuals(terms, columns, problem, before + count)
        left = block_extremes(residuals, plan.lanes, used)
        extremes = jax.tree.map(
            lambda x, r: x.at[: problem.integrand.outputs].set(r), extremes, left
        )
    pairs, pair_extremes = old.pairs, old.pair_extremes
    if pairs is not None:
        block = fusion_barrier(lambda: problem.sampler.error_model.pair_terms(terms))
        used = used[:1] if used.ndim else used
        seen = block_extremes(block, plan.lanes, used)
        new = moments_by_centring(block, used, count / 2, *seen.range(), problem.crossed_columns)
        pairs = merge(pairs, before / 2, new, count / 2)
        pair_extremes = pair_extremes and merge_extremes(pair_extremes, seen, chunk)
    all_before = before * plan.length.replicates + replicate * count
    return Sums(
        columns,
        pairs,
        old.weights and weights and merge(old.weights, all_before, weights, count),
        old.extremes and extremes and merge_extremes(old.extremes, extremes, chunk),
        pair_extremes,
        _count(old.n_nonfinite, n_nonfinite),
    )


def _count(old: Array, new: Array) -> Array:
    """A sum that stops at the largest int32."""
    return old + xp.minimum(new, _LARGEST_COUNT - old)


def _residuals(block: Array, moments: Moments, problem: Problem, count: Array) -> Array:
    """What the regression so far leaves of the outputs. The error bar rests on its tail."""
    outputs, regressors = (
        problem.integrand.outputs,
        problem.integrand.regressors + problem.normalisation.extra_columns,
    )
    coefficients = regress(moments.with_regressors(regressors), outputs, count).coefficients
    centred = (block - (moments.mean + moments.mean_error)[:, None, None]).reshape(len(block), -1)
    left = fusion_barrier(lambda: centred[:outputs] - matmul(coefficients, centred[-regressors:]))
    return left.reshape(outputs, *block.shape[1:])


def _summarise(
    columns: Array, roots: Array | None, problem: Problem, plan: Plan, chunk: Array
) -> _Chunk:
    """The moments come from raw sums where that is accurate, and otherwise by centring first."""
    count = plan.draws_in(chunk)

    def carefully(extremes: Extremes | None = None) -> _Chunk:
        used, size = plan.used(chunk), count.astype(float)
        if extremes is None or plan.is_ragged:
            extremes = block_extremes(columns, plan.lanes, used)
        moments = moments_by_centring(
            columns, used, size, *extremes.range(), problem.crossed_columns
        )
        n_nonfinite = lax.cond(
            any_in_batch(~jnp.isfinite(moments.products)),
            lambda: jnp.sum(used & ~jnp.isfinite(columns).all(axis=0), dtype=jnp.int32),
            lambda: jnp.zeros((), jnp.int32),
        )
        weight_moments = None
        if roots is not None:
            weights = roots * roots
            heaviest = jnp.where(used, weights, 0).max(axis=(1, 2))
            weight_moments = moments_by_centring(weights, used, size, 0 * heaviest, heaviest)
        return _Chunk(
            moments, weight_moments, extremes if problem.diagnostics else None, n_nonfinite
        )

    needs_centring = problem.crossed_columns or problem.sampler.error_model.needs_centred_sums
    if needs_centring or (plan.is_ragged and plan.chunks == 1):
        return carefully()

    moments, safe = moments_from_raw_sums(columns)
    extremes = block_extremes(columns, plan.lanes) if problem.diagnostics else None
    if extremes is not None:
        all_zero = jnp.all((extremes.low == 0) & (extremes.high == 0), axis=(1, 2))
        safe |= all_zero & (moments.mean == 0)
    weight_moments, safe = None, jnp.all(safe)
    if roots is not None:
        weight_moments, weights_safe = moments_from_raw_sums(roots * roots)
        safe &= weights_safe[0]
    quick = _Chunk(moments, weight_moments, extremes, jnp.zeros((), jnp.int32))
    needs_care = any_in_batch(~safe) | (count < 2 * plan.pairs)
    return lax.cond(needs_care, lambda: carefully(extremes), lambda: quick)
