"""The loop over chunks: key -> points -> draws -> terms -> running moments."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import matmul
from .._numerics.extremes import (
    Extremes,
    Tail,
    block_extremes,
    describe_tail,
    empty_extremes,
    merge_extremes,
)
from .._numerics.moments import (
    Moments,
    empty_moments,
    merge,
    moments_by_centring,
    moments_from_raw_sums,
)
from .._numerics.xla import any_in_batch, numbers_at_once, own_kernel, vmap_in_groups
from .._points.stream import advance, start
from .bias import Biases, probe_biases
from .plan import Plan, make_plan
from .problem import Problem, Terms
from .regression import regress

_LARGEST_COUNT = 2**31 - 1


class Totals(NamedTuple):
    """All that a run leaves behind."""

    columns: Moments
    weights: Moments | None
    n_nonfinite: Array
    tail: Tail
    biases: Biases


class _Running(NamedTuple):
    columns: Moments
    weights: Moments | None
    extremes: Extremes
    n_nonfinite: Array


def run(problem: Problem, stream: Array, n: int, chunk_size: int | None) -> Totals:
    """Sum over the first n draws of a stream. `derivatives.py` adds the derivative."""

    def for_batch(batch_size: int) -> tuple[Callable[..., Totals], int]:
        plan = make_plan(n, problem.footprint, chunk_size, batch_size)
        room = numbers_at_once() // (2 * plan.pairs * problem.footprint)
        return functools.partial(_run, plan=plan), max(room, 1)

    return vmap_in_groups(for_batch)(problem, stream)


def chunk_function(
    problem: Problem, stream: Array, plan: Plan, differentiable: bool = False
) -> Callable[[Array], Terms]:
    """The map from a position in the stream to that chunk's terms, of shape (..., 2, pairs)."""
    draw, terms = problem.draw_function(stream, plan.n), problem.term_function(differentiable)

    def chunk(position: Array) -> Terms:
        block = draw(position, plan.pairs)
        if not problem.stores_draws:
            # A reshape in the middle of a kernel would cost it the vector units.
            return jax.vmap(terms, out_axes=-2)(block)
        flat = terms(block.reshape(*block.shape[:-2], -1))
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], 2, plan.pairs), flat)

    return chunk


def _run(problem: Problem, stream: Array, plan: Plan) -> Totals:
    chunk_terms = chunk_function(problem, stream, plan)

    def step(index: Array, carry: tuple[Array, _Running]) -> tuple[Array, _Running]:
        position, old = carry
        terms = own_kernel(chunk_terms, position)
        new = _summarise(terms, plan, index, problem.regressors)
        before, count = index.astype(float) * (2 * plan.pairs), plan.draws_in(index).astype(float)
        columns, extremes = merge(old.columns, before, new.columns, count), new.extremes
        if problem.regressors:
            residuals = _residuals(terms.columns, columns, problem.outputs, before + count)
            left = block_extremes(residuals, plan.lanes, plan.used(index))
            extremes = jax.tree.map(lambda x, r: x.at[: problem.outputs].set(r), extremes, left)
        return advance(position, plan.pairs), _Running(
            columns,
            old.weights and new.weights and merge(old.weights, before, new.weights, count),
            merge_extremes(old.extremes, extremes, index),
            old.n_nonfinite + jnp.minimum(new.n_nonfinite, _LARGEST_COUNT - old.n_nonfinite),
        )

    nothing = _Running(
        empty_moments(problem.columns, problem.regressors),
        None if problem.proposal is None else empty_moments(1),
        empty_extremes(problem.columns, plan.lanes),
        jnp.zeros((), jnp.int32),
    )
    _, total = lax.fori_loop(jnp.int32(0), jnp.int32(plan.chunks), step, (start(), nothing))
    centres = total.columns.mean + total.columns.mean_error
    if problem.regressors:
        centres = centres.at[: problem.outputs].multiply(0)
    tail = describe_tail(total.extremes, centres, plan.n)
    biases = probe_biases(problem, stream)
    return Totals(total.columns, total.weights, total.n_nonfinite, tail, biases)


def _residuals(block: Array, moments: Moments, outputs: int, count: Array) -> Array:
    """What the regression so far leaves of the outputs. The error bar rests on its tail."""
    slopes = regress(moments, outputs, count).slopes
    centred = (block - (moments.mean + moments.mean_error)[:, None, None]).reshape(len(block), -1)
    left = own_kernel(lambda: centred[:outputs] - matmul(slopes, centred[-slopes.shape[1] :]))
    return left.reshape(outputs, *block.shape[1:])


def _summarise(terms: Terms, plan: Plan, index: Array, regressors: int) -> _Running:
    """One chunk's sums: from raw sums where that is accurate, else by centring first."""
    columns, roots, _ = terms
    count = plan.draws_in(index)

    def carefully(extremes: Extremes | None = None) -> _Running:
        used, size = plan.used(index), count.astype(float)
        if extremes is None or plan.is_ragged:
            extremes = block_extremes(columns, plan.lanes, used)
        moments = moments_by_centring(columns, used, size, *extremes.range(), regressors)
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
        return _Running(moments, weight_moments, extremes, n_nonfinite)

    if regressors or (plan.is_ragged and plan.chunks == 1):
        return carefully()

    extremes = block_extremes(columns, plan.lanes)
    moments, safe = moments_from_raw_sums(columns)
    all_zero = jnp.all((extremes.low == 0) & (extremes.high == 0), axis=(1, 2)) & (
        moments.mean == 0
    )
    safe = jnp.all(safe | all_zero)
    weight_moments = None
    if roots is not None:
        weight_moments, weights_safe = moments_from_raw_sums(roots * roots)
        safe &= weights_safe[0]
    quick = _Running(moments, weight_moments, extremes, jnp.zeros((), jnp.int32))
    needs_care = any_in_batch(~safe) | (count < 2 * plan.pairs)
    return lax.cond(needs_care, lambda: carefully(extremes), lambda: quick)
