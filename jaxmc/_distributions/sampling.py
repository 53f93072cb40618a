"""The draws of a stream as an array, in order, made a chunk at a time."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import as_count, in_working_precision
from .._numerics.xla import jit_wide, numbers_at_once, own_kernel
from .._points.stream import advance, in_order, independent_points, start, stream_of


def as_shape(shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(as_count(size, "shape", 0) for size in sizes)


def _sample_stream(distribution: Any, words: Array, shape: tuple[int, ...]) -> tuple[Any, Array]:
    """The draws as users see them, and whether any failed."""
    distribution = in_working_precision(distribution)
    count, event = math.prod(shape), distribution.event_shape
    if not count:
        return distribution._form.present(jnp.zeros(shape + event)), jnp.array(False)
    chunks = -(-count // max(numbers_at_once() // (2 * distribution._footprint), 2))
    chunks = next((c for c in range(chunks, 2 * chunks) if count % (2 * c) == 0), chunks)
    pairs = -(-count // (2 * chunks))
    sampler, valid = distribution._sampler(count), distribution._is_valid()
    # Counts become integers a chunk at a time, which spares a second array of all the draws.
    present, is_presented = distribution._form.present, not (event or distribution._failure)

    def chunk(position: Array, _: None) -> tuple[Array, Array]:
        def block() -> Array:
            points = independent_points(stream_of(words), position, distribution._width, pairs)
            draws = jnp.where(valid, sampler(points), jnp.nan)
            return present(draws) if is_presented else draws

        return advance(position, pairs), in_order(own_kernel(block))

    draws = lax.scan(chunk, start(), length=chunks)[1].reshape(-1, *event)[:count]
    failed = jnp.isnan(draws).any() if distribution._failure else jnp.array(False)
    if distribution._failure:
        draws = jnp.where(failed, jnp.nan, draws)
    draws = draws.reshape(shape + event)
    return draws if is_presented else present(draws), failed


sample_stream = jit_wide(_sample_stream, static_argnames=("shape",))
