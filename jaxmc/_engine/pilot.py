"""The pilot run that finds the shifts of a self-normalised estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.pytrees import replace
from .._distributions.base.sampling import flat_batch
from .._points.iid import IID
from .._streams.stream import position_of
from .normalisation import Shifts, shifts_for
from .problem import Problem
from .sampler import ChunkPosition
from .step import draw_function

# The pilot keeps the heaviest draw in each of twice this many lanes.
_PILOT_PAIRS = 128
# It reads on until the kept weights add up to this many times the largest.
_ENOUGH_WEIGHT = 8
# A function on the host sees only this many of them.
_HOST_CALLS = 4
# Its count of chunks is an int32.
_MOST_CHUNKS = 2**30


class _Kept(NamedTuple):
    chunks: Array
    draws: Array
    log_weights: Array


def pilot_calls(problem: Problem) -> int:
    """How often the pilot calls a function on the host."""
    return 0 if problem.sampler.can_draw_target else _HOST_CALLS


def with_shifts(problem: Problem, stream: Array, n: int | Array) -> Problem:
    """The problem with its normalisation ready for the loop."""
    normalisation = problem.normalisation.with_shifts(lambda: pilot_shifts(problem, stream, n))
    return replace(problem, normalisation=normalisation)


def pilot_shifts(problem: Problem, stream: Array, n: int | Array) -> Shifts:
    """Find the size of the weights, and a centre for the values, from the first of n draws.

    For a fair proposal one chunk is enough. Only the kept draws are shown to f. A traced `n` is a
    float, and more than a chunk.
    """
    pilot = lax.stop_gradient(problem).with_sampler(points=IID())
    size = n if isinstance(n, int) else 2 * _PILOT_PAIRS
    pairs, count = min(_PILOT_PAIRS, size // 2), n * 1.0
    draw, densities = draw_function(pilot, size), pilot.sampler.density_function()

    def is_short(kept: _Kept) -> Array:
        logs = kept.log_weights
        total = jnp.where(logs > -jnp.inf, jnp.exp(logs - logs.max()), 0).sum()
        has_more = (kept.chunks * float(2 * pairs) < count) & (kept.chunks < _MOST_CHUNKS)
        return has_more & (total < _ENOUGH_WEIGHT)

    def read_on(kept: _Kept) -> _Kept:
        x = flat_batch(draw(ChunkPosition(stream, position_of(kept.chunks, pairs)), pairs))
        logs = jnp.subtract(*densities(x))
        index = 2 * (kept.chunks * float(pairs) + jnp.arange(pairs)) + jnp.arange(2)[:, None]
        is_heavier = (logs > kept.log_weights) & (logs < jnp.inf) & (index < count).ravel()
        return _Kept(
            kept.chunks + 1,
            jnp.where(is_heavier, x, kept.draws),
            jnp.where(is_heavier, logs, kept.log_weights),
        )

    shape = (*pilot.sampler.sampling_distribution.event_shape, 2 * pairs)
    nothing = _Kept(jnp.int32(0), jnp.zeros(shape), jnp.full(2 * pairs, -jnp.inf, float))
    kept = lax.while_loop(is_short, read_on, nothing)
    if problem.calls_host:
        logs, heaviest = lax.top_k(kept.log_weights, min(_HOST_CALLS, 2 * pairs))
        kept = kept._replace(draws=kept.draws[..., heaviest], log_weights=logs)
    return shifts_for(pilot.evaluate(kept.draws), kept.log_weights)
