"""The loop over chunks: key -> points -> draws -> terms -> running moments."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.devices import device_count, on_each_device
from .._backend.xla.batching import vmap_in_groups
from .._backend.xla.chunks import numbers_at_once
from .._backend.xla.fusion import fusion_barrier
from .._numerics.extremes import Tail, describe_tail
from .._numerics.moments import Moments, merge
from .._streams.stream import position_of, split_stream, start
from .diagnostics.biases import Biases, probe_biases
from .plan import Plan, Run, make_plan
from .problem import ChunkPosition, Problem, Terms
from .sums import Sums, add_chunk, empty_sums, merge_sums


class Totals(NamedTuple):
    """All that a run leaves behind."""

    columns: Moments
    pairs: Moments | None
    """Those of the pairs' means or differences, for points that come in pairs."""
    replicates: tuple[Array, Array] | None
    """Each replicate's mean and its rounding error, for points that come in replicates."""
    weights: Moments | None
    n_nonfinite: Array
    tail: Tail | None
    pair_tail: Tail | None
    biases: Biases | None


def run(problem: Problem, stream: Array, settings: Run) -> Totals:
    """Sum over the first n draws of a stream. `derivatives.py` adds the derivative."""

    # JAX keeps `for_batch` after this trace has ended, so it must hold no tracer.
    outline = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), np.float32), problem)

    def whole(problem: Problem, stream: Array, plan: Plan) -> Totals:
        sums = sum_chunks(problem, stream, plan, 0, plan.chunks, empty_sums(problem, plan))
        return finish(problem, stream, sums, float(settings.n))

    def for_batch(batch_size: int) -> tuple[Callable[..., Totals], int]:
        plan = make_plan(outline, settings, batch_size)
        room = numbers_at_once() // (2 * plan.pairs * outline.footprint)
        return functools.partial(whole, plan=plan), max(room, 1)

    return vmap_in_groups(for_batch)(problem, stream)


def place_of(stream: Array, plan: Plan, chunk: Array, replicate: Array) -> ChunkPosition:
    if plan.restarts:
        return ChunkPosition(split_stream(stream, replicate, chunk), start(), replicate)
    stream = stream if plan.replicates == 1 else split_stream(stream, replicate)
    return ChunkPosition(stream, fusion_barrier(lambda: position_of(chunk, plan.pairs)), replicate)


def chunk_function(
    problem: Problem, plan: Plan, differentiable: bool = False, holds_draws: Array | None = None
) -> Callable[[ChunkPosition], Terms]:
    """The map from a place to that chunk's terms, of shape (..., 2, pairs)."""
    draw = problem.draw_function(2 * plan.pairs if plan.restarts else plan.n, plan.lanes)
    terms = problem.term_function(differentiable, holds_draws)

    def chunk(place: ChunkPosition) -> Terms:
        block = draw(place, plan.pairs)
        if not problem.stores_draws:
            # A reshape in the middle of a kernel would cost it the vector units.
            return jax.vmap(terms, out_axes=-2)(block)
        flat = terms(block.reshape(*block.shape[:-2], -1))
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], 2, plan.pairs), flat)

    return chunk


def sum_chunks(
    problem: Problem, stream: Array, plan: Plan, first: Any, last: Any, sums: Sums
) -> Sums:
    """Add a range of chunks to the sums over those before it. Each device takes a run of them."""
    if plan.mesh is None:
        return _sum_here(problem, stream, plan, first, last, sums, 0)
    devices = device_count(plan.mesh)
    ends = jnp.minimum(first + -(-(last - first) // devices) * jnp.arange(devices + 1), last)

    def share(device: Array, problem: Problem, stream: Array, ends: Array) -> Sums:
        own = ends[device], ends[device + 1]
        return _sum_here(problem, stream, plan, *own, empty_sums(problem, plan), own[0])

    def add(total: Sums, part: tuple[Sums, Array, Array]) -> tuple[Sums, None]:
        sums, low, high = part
        counts = plan.draws_between(0 * low, low), plan.draws_between(low, high)
        return merge_sums(total, sums, *counts), None

    parts = on_each_device(plan.mesh, share, problem, stream, ends)
    return lax.scan(add, sums, (parts, ends[:-1], ends[1:]))[0]


def _sum_here(
    problem: Problem, stream: Array, plan: Plan, first: Any, last: Any, sums: Sums, origin: Any
) -> Sums:
    """`sums` are those from the chunk `origin` up to `first`."""
    chunk_terms = chunk_function(problem, plan)
    origin, first, last = (jnp.asarray(x, jnp.int32) for x in (origin, first, last))

    def step(chunk: Array, sums: Sums) -> Sums:
        def one_replicate(sums: Sums, own: tuple[Array, Moments]) -> tuple[Sums, Moments]:
            replicate, columns = own
            terms = fusion_barrier(chunk_terms, place_of(stream, plan, chunk, replicate))
            sums = sums._replace(columns=columns)
            sums = add_chunk(sums, terms, problem, plan, origin, chunk, replicate)
            return sums._replace(columns=None), sums.columns  # type: ignore[arg-type]

        shared: Any = sums._replace(columns=None)  # type: ignore[arg-type]
        if plan.replicates == 1:
            shared, columns = one_replicate(shared, (jnp.int32(0), sums.columns))
        else:
            replicates = jnp.arange(plan.replicates, dtype=jnp.int32)
            shared, columns = lax.scan(one_replicate, shared, (replicates, sums.columns))
        return shared._replace(columns=columns)

    return lax.fori_loop(first, last, step, sums)


def finish(problem: Problem, stream: Array, sums: Sums, n: Any) -> Totals:
    """Pool the replicates, and run the diagnostics."""
    columns, replicates = sums.columns, None
    if (count := problem.points._replicates) > 1:
        replicates = columns.mean, columns.mean_error

        def pool(total: Moments, part: tuple[Moments, Array]) -> tuple[Moments, None]:
            return merge(total, part[1] * (n / count), part[0], jnp.asarray(n / count)), None

        first, others = (jax.tree.map(lambda x, i=i: x[i], columns) for i in (0, slice(1, None)))
        columns = lax.scan(pool, first, (others, jnp.arange(1.0, count)))[0]
    tail = pair_tail = biases = None
    if sums.extremes is not None:
        centres = columns.mean + columns.mean_error
        if problem.regressors:
            centres = centres.at[: problem.outputs].multiply(0)
        tail = describe_tail(sums.extremes, centres, n)
    if problem.probes:
        biases = probe_biases(problem, stream, n, tail)
    if sums.pairs is not None and sums.pair_extremes is not None:
        pair_tail = describe_tail(
            sums.pair_extremes, sums.pairs.mean + sums.pairs.mean_error, n / 2
        )
    return Totals(
        columns, sums.pairs, replicates, sums.weights, sums.n_nonfinite, tail, pair_tail, biases
    )
