"""How a run is cut into chunks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.xla import LONGEST_WRITTEN_OUT, numbers_at_once

# Under vmap a chunk shrinks to no less than this, and the batch is cut into groups instead.
_FEWEST_NUMBERS = 2**14
# A shorter chunk would waste the vector units, so it may leave the cache, up to a limit.
_FEWEST_DRAWS, _MOST_NUMBERS = 128, 2**25
# In jaxlib 0.10, sums within each draw of a larger batch run several times slower.
_MOST_LONG_DRAWS = 2**14
# Sizes that divide the round numbers which people choose for n.
_LANES = sorted(size for a in range(11) for b in range(5) if (size := 2**a * 5**b) <= 1024)


class Plan(NamedTuple):
    n: int
    pairs: int
    """Pairs of draws in a chunk: a multiple of `lanes`, or a divisor."""
    lanes: int
    """Lanes for each place in a pair. They depend on n alone, and so do the diagnostics."""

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

    def used(self, chunk: Array) -> Array:
        """Which they are, for a block of shape (2, pairs)."""
        if not self.is_ragged:
            return jnp.array(True)
        return 2 * jnp.arange(self.pairs) + jnp.arange(2)[:, None] < self.draws_in(chunk)


def make_plan(n: int, footprint: int, chunk_size: int | None, batch_size: int = 1) -> Plan:
    """The plan for n draws of `footprint` numbers each, for one member of a vmap's batch."""
    lanes = _lanes(n)
    if chunk_size is None:
        numbers = max(numbers_at_once() // max(batch_size, 1), _FEWEST_NUMBERS)
        chunk_size = max(numbers // footprint, min(_FEWEST_DRAWS, _MOST_NUMBERS // footprint), 2)
        if footprint > LONGEST_WRITTEN_OUT and jax.default_backend() == "cpu":
            chunk_size = min(chunk_size, _MOST_LONG_DRAWS)
    most_rows = min(chunk_size, 2**30) // (2 * lanes)
    if not most_rows:
        pairs = max(size for size in range(1, chunk_size // 2 + 1) if lanes % size == 0)
        return Plan(n, pairs, lanes)
    rows = -(-n // (2 * lanes))
    balanced = -(-rows // -(-rows // most_rows))
    # A chunk that divides n needs no mask.
    exact = (r for r in range(balanced, balanced // 2, -1) if n % (2 * lanes * r) == 0)
    return Plan(n, lanes * next(exact, balanced), lanes)


def _lanes(n: int) -> int:
    most = max(n // 32, min(n // 2, 200))
    sizes = [size for size in _LANES if size <= most]
    dividing = [size for size in sizes if n % (2 * size) == 0 and 3 * size >= 2 * sizes[-1]]
    return (dividing or sizes)[-1]
