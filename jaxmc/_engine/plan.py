"""How a run is cut into chunks."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._backend.devices import device_count
from .._backend.placement import is_spread
from .._backend.xla.chunks import (
    chunks_to_fill_the_cores,
    core_count,
    draws_at_once,
    has_large_chunks,
    is_brief,
    one_core_chunk,
    rows_near,
    rows_within,
    usual_chunk,
)
from .._backend.xla.fusion import fusion_barrier
from .._backend.xla.groups import Planner
from .._points.base import Points
from .._streams.stream import position_of, split_stream, start
from .problem import Problem
from .sampler import ChunkPosition

# The diagnostics deal the draws into lanes, and fit a tail to each lane's extremes. More lanes
# than this would cost more than a short run's draws.
MOST_LANES = 1024
# A short run still gets this many lanes, and a longer one this many draws in each.
_FEWEST_LANES = 200
_DRAWS_IN_A_LANE = 32
# Sizes that divide the round numbers which people choose for n.
_LANES = sorted(size for a in range(11) for b in range(5) if (size := 2**a * 5**b) <= MOST_LANES)
# A count of chunks, or of draws in a chunk, is an int32.
_MOST_CHUNKS = 2**31 - 1
_LARGEST_CHUNK = 2**30


class _SizeClass(NamedTuple):
    """Runs that share a compiled program. Each class spans a factor of ten, but for the first."""

    least: int
    lanes: int
    chunk: int
    """The most draws in a chunk. It divides round numbers, and pads any other by under a third."""


# The classes meet between the numbers that people choose, such as 5e4 and 2^16.
_SIZE_CLASSES = (
    _SizeClass(6_300_000, 1000, 2_000_000),
    _SizeClass(630_000, 1000, 200_000),
    _SizeClass(63_000, 1000, 20_000),
    _SizeClass(6300, 500, 2000),
    _SizeClass(630, 250, 500),
)
# A replicate of 2^k points takes the largest of these chunks that fits.
_BINARY_CHUNKS = (2**18, 2**15, 2**12)
# Whether a class is brief is judged by this many chunks: 16 runs of 8, since its program is reused.
_USUAL_CHUNKS = 128
# Sobol points choose up to 31 replicates to fit `n`.
_ROOM_FOR_REPLICATES = 32
# A chunk is cut down to no less than this, to give every core some.
_SMALLEST_SHARE = 2**12


class RunSettings(NamedTuple):
    """The settings that shape a compiled run."""

    n: int
    chunk_size: int | None = None
    mesh: Mesh | None = None


class Extent(NamedTuple):
    """The length of a run, as values that a compiled program takes when it runs."""

    chunks: Array
    last_draws: Array
    """How many draws of the last chunk count."""
    replicates: Array


class Plan(NamedTuple):
    n: int
    """Draws in one replicate."""
    pairs: int
    """Pairs of draws in a chunk: a multiple of `lanes`, or a divisor."""
    lanes: int
    """Lanes for each place in a pair. They depend on n alone, and so do the diagnostics."""
    replicates: int = 1
    mesh: Mesh | None = None
    restarts: bool = False
    """Whether each chunk is a whole point set of its own."""
    extent: Extent | None = None
    """If given, it has the run's true length. `n` and `replicates` then only shape the program."""
    batches_replicates: bool = False
    """Whether a chunk of every replicate is made at once."""

    @property
    def chunks(self) -> int:
        chunks = -(-self.n // (2 * self.pairs))
        if chunks > _MOST_CHUNKS:
            most = 2 * self.pairs * self.replicates * _MOST_CHUNKS
            raise ValueError(
                f"`n` can be at most {most:.3g} here, which is 2^31 chunks. Lower it, or raise "
                "`chunk_size`."
            )
        return chunks

    @property
    def length(self) -> Extent:
        last_draws = self.n - (self.chunks - 1) * 2 * self.pairs
        sizes: Any = self.chunks, last_draws, np.int32(self.replicates)
        return self.extent or Extent(*sizes)

    @property
    def is_ragged(self) -> bool:
        return self.n % (2 * self.pairs) != 0

    def chunk_position(self, stream: Array, chunk: Array, replicate: Array) -> ChunkPosition:
        if self.restarts:
            return ChunkPosition(split_stream(stream, replicate, chunk), start(), replicate)
        stream = stream if self.replicates == 1 else split_stream(stream, replicate)
        position = fusion_barrier(lambda: position_of(chunk, self.pairs))
        return ChunkPosition(stream, position, replicate)

    @property
    def set_size(self) -> int:
        """The number of points in one whole point set."""
        return 2 * self.pairs if self.restarts else self.n

    def draws_in(self, chunk: Array) -> Array:
        """How many draws of a chunk are among the first n."""
        chunks, last_draws, _ = self.length
        return jnp.where(chunk == chunks - 1, last_draws, 2 * self.pairs)

    def draws_between(self, first: Array, last: Array) -> Array:
        """How many of the first n draws are in a range of chunks, as a float."""
        whole = (last - first).astype(float) * (2 * self.pairs)
        if not self.is_ragged:
            return whole
        chunks, last_draws, _ = self.length
        return whole - jnp.where((last == chunks) & (first < last), 2 * self.pairs - last_draws, 0)

    def used(self, chunk: Array) -> Array:
        """Which draws of a chunk are among the first n, for a block of shape (2, pairs)."""
        if not self.is_ragged:
            return jnp.array(True)
        return 2 * jnp.arange(self.pairs) + jnp.arange(2)[:, None] < self.draws_in(chunk)


def batches_replicates(problem: Problem) -> bool:
    """One replicate's chunk fills a CPU's cache, but an accelerator has room for all of them."""
    return has_large_chunks() and not problem.has_side_effects


def chunk_limit(
    problem: Problem, chunk_size: int | None, batch_size: int = 1, keeps_steps: bool = False
) -> int:
    """The most draws in a chunk of one replicate, for one member of a vmap's batch."""
    copies = problem.sampler.error_model.replicates if batches_replicates(problem) else 1
    most = chunk_size or usual_chunk(problem.footprint, problem.memory(keeps_steps), batch_size)
    return max(min(most, _LARGEST_CHUNK) // copies, 2)


def make_plan(
    problem: Problem, run: RunSettings, batch_size: int = 1, keeps_steps: bool = False
) -> Plan:
    """The plan for one member of a vmap's batch. A reverse pass `keeps_steps` of any loop in f."""
    replicates = problem.sampler.error_model.replicates
    n = run.n // replicates
    lanes = _lanes(run.n, n, problem.sampler.points)
    most = chunk_limit(problem, run.chunk_size, batch_size, keeps_steps)
    pairs = _balanced_pairs(n, lanes, min(most, max(-(-n // device_count(run.mesh)), 2)))
    return Plan(
        n, pairs, lanes, replicates, run.mesh, batches_replicates=batches_replicates(problem)
    )


def _balanced_pairs(n: int, lanes: int, most: int) -> int:
    rows = -(-n // (2 * lanes))
    if most >= n:
        balanced = rows
    elif most_rows := _pairs_within(most, lanes) // lanes:
        balanced = -(-rows // -(-rows // most_rows))
    else:
        return _pairs_within(most, lanes)
    return lanes * rows_near(balanced, n / (2 * lanes))


def _pairs_within(draws: int, lanes: int) -> int:
    """The most pairs that make whole rows, or else a divisor of one."""
    if rows := rows_within(draws // (2 * lanes)):
        return lanes * rows
    return max(size for size in range(1, draws // 2 + 1) if lanes % size == 0)


def planner(
    function: Callable[..., Any], problem: Problem, run: RunSettings, keeps_steps: bool = False
) -> Planner:
    """What `in_groups` needs to run `function(plan, ...)`."""
    outline = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), np.float32), problem)

    def for_batch(batch_size: int) -> tuple[Callable[..., Any], int]:
        plan = make_plan(outline, run, batch_size, keeps_steps)
        room = draws_at_once(outline.footprint, outline.memory(keeps_steps))
        held = 2 * plan.pairs * (plan.replicates if plan.batches_replicates else 1)
        return functools.partial(function, plan), max(room // held, 1)

    return for_batch


class EagerPlan(NamedTuple):
    plan: Plan
    extent: Extent | None
    """The run's length, if the plan serves every `n` of a like size."""
    runs_briefly: bool
    """Whether those runs take less time than the compiler, which should then work less hard."""
    threads: int | None = None
    """If given, each thread takes a range of the chunks, and a kernel keeps to one core."""


def eager_plan(problem: Problem, run: RunSettings) -> EagerPlan:
    """A plan that many `n` share, where that can be.

    It cannot for a short run, for stored draws, for a set whose points depend on `n`, or for a
    function on the host, to which the padding of the last chunk would cost time.
    """
    points, replicates = problem.sampler.points, problem.sampler.error_model.replicates
    can_extend = points._extends and problem.sampler.can_draw_again
    if run.n < _SIZE_CLASSES[-1].least or not can_extend or problem.calls_host:
        return EagerPlan(make_plan(problem, run), None, is_brief(run.n * problem.footprint))

    n = run.n // replicates
    lanes = _lanes(run.n, n, points)
    if points._is_binary:
        shortest = fitting = next((size for size in _BINARY_CHUNKS if size <= n), n)
    else:
        shortest, fitting = _size_class(run.n).least // replicates, _size_class(run.n).chunk
    if has_large_chunks():
        # Padding costs an accelerator less than more kernels would, so each octave is one chunk.
        fitting = 2 * lanes << ((n - 1) // (2 * lanes)).bit_length()
    is_longest = fitting == (_BINARY_CHUNKS[0] if points._is_binary else _SIZE_CLASSES[0].chunk)
    runs_briefly = not is_longest and is_brief(_USUAL_CHUNKS * fitting * problem.footprint)

    for_threads = None if runs_briefly else _chunk_for_threads(problem, run, shortest)
    most = min(for_threads or chunk_limit(problem, run.chunk_size), fitting)
    pairs = 2 ** max(most.bit_length() - 2, 0) if points._is_binary else _pairs_within(most, lanes)
    is_ragged = not points._is_binary or n % (2 * pairs) != 0

    is_batch = batches_replicates(problem)
    room = replicates if is_batch or replicates == 1 else max(replicates, _ROOM_FOR_REPLICATES)
    # Any `n` of several chunks shapes the program alike.
    shaping = max(2 * pairs, _SIZE_CLASSES[-1].least) // pairs * 2 * pairs - is_ragged
    whole = Plan(n, pairs, lanes, replicates)
    length: Any = map(np.int32, whole.length)
    threads = for_threads and min(core_count(), whole.chunks)
    plan = Plan(shaping, pairs, lanes, room, batches_replicates=is_batch)
    return EagerPlan(plan, Extent(*length), runs_briefly, threads)


def _chunk_for_threads(problem: Problem, run: RunSettings, shortest: int) -> int | None:
    """The chunk size, if even the `shortest` replicate of its class gives each core enough work."""
    usual = one_core_chunk(problem.footprint)
    if usual is None or problem.has_side_effects or is_spread(problem):
        return None
    largest = shortest // chunks_to_fill_the_cores()
    size = run.chunk_size or min(usual, max(largest, _SMALLEST_SHARE))
    return size if size <= largest else None


def _size_class(n: int) -> _SizeClass:
    return next(size_class for size_class in _SIZE_CLASSES if n >= size_class.least)


def _lanes(n: int, in_replicate: int, points: Points) -> int:
    """Those of the run's size class, if it can have one.

    Otherwise as many as the run can fill, or nearly as many if that number divides it.
    """
    if points._extends and not points._is_binary and n >= _SIZE_CLASSES[-1].least:
        return _size_class(n).lanes
    most = max(min(max(n // _DRAWS_IN_A_LANE, _FEWEST_LANES), in_replicate // 2), 1)
    sizes = [size for size in _LANES if size <= most and not (points._is_binary and size % 5 == 0)]
    dividing = [s for s in sizes if in_replicate % (2 * s) == 0 and 3 * s >= 2 * sizes[-1]]
    return (dividing or sizes)[-1]
