"""The loop over chunks: key -> points -> draws -> terms -> running moments."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.control_flow import entry
from .._backend.devices import device_count, on_each_device
from .._backend.xla.batching import vmap_in_groups
from .._backend.xla.chunks import numbers_at_once
from .._backend.xla.fusion import fusion_barrier
from .plan import Plan, RunSettings, make_plan
from .problem import Problem
from .sampler import ChunkPosition
from .step import chunk_function, evaluation_of
from .sums import Sums, add_chunk, empty_sums, merge_sums
from .totals import Totals, totals_of


def run(problem: Problem, stream: Array, settings: RunSettings) -> Totals:
    """Sum over the first n draws of a stream. `derivatives/second_pass.py` adds the derivative."""

    # JAX keeps `for_batch` after this trace has ended, so it must hold no tracer.
    outline = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), np.float32), problem)

    def whole(problem: Problem, stream: Array, plan: Plan) -> Totals:
        sums = sum_chunks(problem, stream, plan, 0, plan.chunks, empty_sums(problem, plan))
        return totals_of(problem, stream, sums, float(settings.n))

    def for_batch(batch_size: int) -> tuple[Callable[..., Totals], int]:
        plan = make_plan(outline, settings, batch_size)
        room = numbers_at_once() // (2 * plan.pairs * outline.footprint)
        return functools.partial(whole, plan=plan), max(room, 1)

    return vmap_in_groups(for_batch)(problem, stream)


def sum_chunks(
    problem: Problem, stream: Array, plan: Plan, first: Array | int, last: Array | int, sums: Sums
) -> Sums:
    """Add a range of chunks to the sums over those before it. Each device takes a run of them."""
    if plan.mesh is None:
        return sum_on_one_device(problem, stream, plan, first, last, sums, 0)
    devices = device_count(plan.mesh)
    ends = jnp.minimum(first + -(-(last - first) // devices) * jnp.arange(devices + 1), last)

    def share(device: Array, problem: Problem, stream: Array, ends: Array) -> Sums:
        own = ends[device], ends[device + 1]
        empty = empty_sums(problem, plan)
        return sum_on_one_device(problem, stream, plan, *own, empty, own[0])

    def add(total: Sums, part: tuple[Sums, Array, Array]) -> tuple[Sums, None]:
        sums, low, high = part
        counts = plan.draws_between(0 * low, low), plan.draws_between(low, high)
        return merge_sums(total, sums, *counts, plan.replicates), None

    parts = on_each_device(plan.mesh, share, problem, stream, ends)
    return lax.scan(add, sums, (parts, ends[:-1], ends[1:]))[0]


def sum_on_one_device(
    problem: Problem,
    stream: Array,
    plan: Plan,
    first: Array | int,
    last: Array | int,
    sums: Sums,
    origin: Array | int,
) -> Sums:
    """Add a range of chunks. `sums` already cover those from `origin` up to `first`."""
    draw_and_evaluate = chunk_function(problem, evaluation_of(problem), plan)

    def terms_and_weights(position: ChunkPosition, chunk: Array) -> tuple[Array, Array | None]:
        batch = draw_and_evaluate(position, chunk)
        return batch.terms, None if batch.root_weights is None else batch.root_weights[None]

    origin, first, last = (jnp.asarray(x, jnp.int32) for x in (origin, first, last))

    def step(chunk: Array, sums: Sums) -> Sums:
        def with_chunk(replicate: Array, sums: Sums) -> Sums:
            position = plan.chunk_position(stream, chunk, replicate)
            terms, roots = fusion_barrier(terms_and_weights, position, chunk)
            return add_chunk(sums, terms, roots, problem, plan, origin, chunk, replicate)

        def in_replicate(replicate: Array, sums: Sums) -> Sums:
            new = with_chunk(replicate, sums._replace(columns=entry(sums.columns, replicate)))
            columns = jax.tree.map(lambda x, y: x.at[replicate].set(y), sums.columns, new.columns)
            return new._replace(columns=columns)

        if plan.replicates == 1:
            return with_chunk(jnp.int32(0), sums)
        return lax.fori_loop(np.int32(0), plan.length.replicates, in_replicate, sums)

    return lax.fori_loop(first, last, step, sums)
