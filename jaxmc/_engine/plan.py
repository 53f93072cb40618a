"""How a run is cut into chunks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.devices import device_count
from .._backend.xla.chunks import numbers_at_once
from .._backend.xla.reductions import LONGEST_WRITTEN_OUT
from .problem import Problem

# Under vmap a chunk shrinks to no less than this, and the batch is cut into groups instead.
_FEWEST_NUMBERS = 2**14
# A shorter chunk would waste the vector units, so it may leave the cache, up to a limit.
_FEWEST_DRAWS, _MOST_NUMBERS = 128, 2**25
# In jaxlib 0.10, sums within each draw of a larger batch run several times slower.
_MOST_LONG_DRAWS = 2**14
# Sizes that divide the round numbers which people choose for n.
_LANES = sorted(size for a in range(11) for b in range(5) if (size := 2**a * 5**b) <= 1024)


class Run(NamedTuple):
    """The settings that shape a compiled run."""

    n: int
    chunk_size: int | None = None
    mesh: Any = None


class Plan(NamedTuple):
    n: int
    """Draws in one replicate."""
    pairs: int
    """Pairs of draws in a chunk: a multiple of `lanes`, or a divisor."""
    lanes: int
    """Lanes for each place in a pair. They depend on n alone, and so do the diagnostics."""
    replicates: int = 1
    mesh: Any = None
    restarts: bool = False
    """Whether each chunk is a whole point set of its own."""

    @property
    def chunks(self) -> int:
        return -(-self.n // (2 * self.pairs))

    @property
    def is_ragged(self) -> bool:
        return self.n % (2 * self.pairs) != 0

    def draws_in(self, chunk: Array) -> Array:
        """How many draws of a chunk are among the first n."""
        last = self.n - (self.chunks - 1) * 2 * self.pairs
        return jnp.where(chunk == self.chunks - 1, last, 2 * self.pairs)

    def draws_between(self, first: Array, last: Array) -> Array:
        """How many there are in a range of chunks, as a float."""
        whole = (last - first).astype(float) * (2 * self.pairs)
        if not self.is_ragged:
            return whole
        return whole - ((last == self.chunks) & (first < last)) * float(-self.n % (2 * self.pairs))

    def used(self, chunk: Array) -> Array:
        """Which they are, for a block of shape (2, pairs)."""
        if not self.is_ragged:
            return jnp.array(True)
        return 2 * jnp.arange(self.pairs) + jnp.arange(2)[:, None] < self.draws_in(chunk)


def make_plan(problem: Problem, run: Run, batch_size: int = 1) -> Plan:
    """The plan for one member of a vmap's batch."""
    replicates = problem.points._replicates
    n = run.n // replicates
    lanes = _lanes(run.n, n, problem.points._is_binary)
    most = min(run.chunk_size or usual_chunk(problem.footprint, batch_size), 2**30)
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


def usual_chunk(footprint: int, batch_size: int = 1) -> int:
    """How many draws of `footprint` numbers each to hold at once."""
    numbers = max(numbers_at_once() // max(batch_size, 1), _FEWEST_NUMBERS)
    size = max(numbers // footprint, min(_FEWEST_DRAWS, _MOST_NUMBERS // footprint), 2)
    if footprint > LONGEST_WRITTEN_OUT and jax.default_backend() == "cpu":
        return min(size, _MOST_LONG_DRAWS)
    return size


def _lanes(n: int, in_replicate: int, binary: bool) -> int:
    most = max(min(max(n // 32, 200), in_replicate // 2), 1)
    sizes = [size for size in _LANES if size <= most and not (binary and size % 5 == 0)]
    dividing = [s for s in sizes if in_replicate % (2 * s) == 0 and 3 * s >= 2 * sizes[-1]]
    return (dividing or sizes)[-1]
