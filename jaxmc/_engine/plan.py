"""How a run is cut into chunks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from .._backend.devices import device_count
from .._backend.xla.chunks import usual_chunk
from .._backend.xla.fusion import fusion_barrier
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
# A count of draws in a chunk is an int32.
_LARGEST_CHUNK = 2**30


class RunSettings(NamedTuple):
    """The settings that shape a compiled run."""

    n: int
    chunk_size: int | None = None
    mesh: Mesh | None = None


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

    @property
    def chunks(self) -> int:
        return -(-self.n // (2 * self.pairs))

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
        last = self.n - (self.chunks - 1) * 2 * self.pairs
        return jnp.where(chunk == self.chunks - 1, last, 2 * self.pairs)

    def draws_between(self, first: Array, last: Array) -> Array:
        """How many of the first n draws are in a range of chunks, as a float."""
        whole = (last - first).astype(float) * (2 * self.pairs)
        if not self.is_ragged:
            return whole
        return whole - ((last == self.chunks) & (first < last)) * float(-self.n % (2 * self.pairs))

    def used(self, chunk: Array) -> Array:
        """Which draws of a chunk are among the first n, for a block of shape (2, pairs)."""
        if not self.is_ragged:
            return jnp.array(True)
        return 2 * jnp.arange(self.pairs) + jnp.arange(2)[:, None] < self.draws_in(chunk)


def make_plan(problem: Problem, run: RunSettings, batch_size: int = 1) -> Plan:
    """The plan for one member of a vmap's batch."""
    replicates = problem.sampler.error_model.replicates
    n = run.n // replicates
    lanes = _lanes(run.n, n, problem.sampler.points._is_binary)
    most = min(run.chunk_size or usual_chunk(problem.footprint, batch_size), _LARGEST_CHUNK)
    most = min(most, max(-(-n // device_count(run.mesh)), 2))
    most_rows = max(most // (2 * lanes), most >= n)
    if not most_rows:
        pairs = max(size for size in range(1, most // 2 + 1) if lanes % size == 0)
        return Plan(n, pairs, lanes, replicates, run.mesh)
    rows = -(-n // (2 * lanes))
    balanced = rows if most >= n else -(-rows // -(-rows // most_rows))
    # A chunk that divides n needs no mask.
    exact = (r for r in range(balanced, balanced // 2, -1) if n % (2 * lanes * r) == 0)
    return Plan(n, lanes * next(exact, balanced), lanes, replicates, run.mesh)


def _lanes(n: int, in_replicate: int, binary: bool) -> int:
    """As many lanes as the run can fill, or nearly as many if that number divides it."""
    most = max(min(max(n // _DRAWS_IN_A_LANE, _FEWEST_LANES), in_replicate // 2), 1)
    sizes = [size for size in _LANES if size <= most and not (binary and size % 5 == 0)]
    dividing = [s for s in sizes if in_replicate % (2 * s) == 0 and 3 * s >= 2 * sizes[-1]]
    return (dividing or sizes)[-1]
