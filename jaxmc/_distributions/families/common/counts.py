"""The base class of laws on 0, 1, 2, ..., which are drawn by exact inversion."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.precision import limits
from ...._backend.xla.batching import any_in_batch
from ...._backend.xla.fusion import fusion_barrier
from ...._numerics.roots import search_rows
from ...base.drawable import BatchFunction
from ...base.parameters import Requirement
from ...base.scalar import ScalarFamily

_DEEPEST = 44.4  # Minus the log of the stream's smallest tail.
# A row of the table has at most this many counts, so that it stays in the cache.
_LARGEST_TABLE = 2**16
# The rows of all the entries have at most this many numbers together.
_TABLE_NUMBERS = 2**22
_DRAWS_PER_TABLE_ENTRY = 8  # A table that serves fewer draws does not pay for itself.
_SHORTEST_TABLE = 16  # A table with fewer entries does not pay either.


class CountFamily(ScalarFamily):
    """A law on 0, 1, 2, ... Its formulas see whole numbers only."""

    _entry = ("discrete", "count")

    @abc.abstractmethod
    def _log_pmf(self, k: Array) -> Array: ...

    @abc.abstractmethod
    def _log_tails_at(self, k: Array) -> tuple[Array, Array]: ...

    def _tail_scale(self) -> Any:
        """The c of Bernstein's bound: a tail of exp(-L) lies within sqrt(2 variance L) + c L."""
        return 1 / 3

    def _log_pdf(self, x: Array) -> Array:
        return jnp.where(x == jnp.floor(x), self._log_pmf(jnp.floor(x)), -jnp.inf)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._log_tails_at(jnp.floor(x))

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        with np.errstate(all="ignore"):
            mean, variance = self._moments()
            top = mean + (2 * _DEEPEST * variance) ** 0.5 + _DEEPEST * self._tail_scale()
        wording = f"such that draws fit int{limits().bits} (x64 allows more)"
        yield Requirement(
            next(reversed(self._constraints)), wording, top < 2.0 ** (limits().bits - 1)
        )

    def _window(self, depth: Any) -> tuple[Array, Array]:
        """Counts outside which each tail is less than exp(-depth)."""
        (mean, variance), (low, high) = self._moments(), self._support()
        reach = jnp.sqrt(2 * depth * variance) + 1
        first = jnp.maximum(jnp.floor(mean - reach - depth / 3), low)
        return first, jnp.minimum(jnp.ceil(mean + reach + depth * self._tail_scale()), high)

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        family, log_cdf, log_sf = lax.stop_gradient((self, log_cdf, log_sf))

        def is_reached(k: Array) -> Array:
            below, above = family._log_tails_anywhere(k)
            return jnp.where(log_cdf < log_sf, below >= log_cdf, above <= log_sf)

        first, last = family._window(-jnp.minimum(log_cdf, log_sf))
        return _first_reached(is_reached, first - 1, last)

    def _sampler(self, count: int) -> BatchFunction:
        """Search a table of both tails; where it skips counts, go on with the exact tails."""
        size = math.prod(self.event_shape)
        length = min(count // _DRAWS_PER_TABLE_ENTRY, _LARGEST_TABLE, _TABLE_NUMBERS // size)
        if length < _SHORTEST_TABLE:
            return super()._sampler(count)
        length = 1 << (length.bit_length() - 1)
        family = lax.stop_gradient(self)._with_batch_axes(2)
        shape = (*self.event_shape, 1, 1)
        first, last = (jnp.broadcast_to(end, shape) for end in family._window(_DEEPEST))
        stride = jnp.ceil((last - first + 1) / length)
        used = jnp.nan_to_num(jnp.max(jnp.ceil((last - first + 1) / stride)), nan=1)
        steps = jnp.ceil(jnp.log2(used) - 1e-6).astype(jnp.int32)
        table = _tabulate(family, first + stride - 1, stride, length, 1 << steps)
        rows = 2 * length * jnp.arange(size, dtype=jnp.int32).reshape(shape)

        def sample(points: Array) -> Array:
            point = fusion_barrier(self._by_entry, points)
            row = jnp.where(point < 0, rows + length, rows)
            below = first - 1 + stride * search_rows(table, row, length, point, steps).astype(float)

            def is_reached(k: Array) -> Array:
                cdf, sf = family._tails_anywhere(k)
                return jnp.where(point > 0, cdf, -sf) >= point

            above = jnp.minimum(below + stride, last)
            skips = any_in_batch(stride > 1)
            return lax.cond(skips, lambda: _first_reached(is_reached, below, above), lambda: above)

        return sample

    @property
    def _footprint(self) -> int:
        # The exact tails keep a row of quadrature nodes for each entry.
        return 4 * self._point_dimension


def _tabulate(family: CountFamily, first: Array, stride: Array, length: int, used: Array) -> Array:
    """For each entry, a row of the CDF and a row of minus the upper tail; filled up to `used`."""
    run = min(length, 256)

    def fill(index: Array, table: Array) -> Array:
        cdf, sf = family._tails_anywhere(first + stride * (index * run + jnp.arange(run)))
        rows = jnp.concatenate([cdf, -sf], axis=-2)
        return lax.dynamic_update_slice_in_dim(table, rows, index * run, axis=-1)

    empty = jnp.full((*first.shape[:-2], 2, length), jnp.inf, float)
    return lax.fori_loop(0, -(-used // run), fill, empty).ravel()


def _first_reached(is_reached: Callable[[Array], Array], below: Array, above: Array) -> Array:
    """The smallest whole number above `below` that passes a monotone test, which `above` does."""

    def middle(bracket: Any) -> tuple[Array, Array]:
        k = jnp.floor(bracket[0] / 2 + bracket[1] / 2)
        return k, (bracket[0] < k) & (k < bracket[1])

    def halve(bracket: Any) -> tuple[Array, Array]:
        k, is_open = middle(bracket)
        reached = is_reached(k)
        return jnp.where(is_open & ~reached, k, bracket[0]), jnp.where(
            is_open & reached, k, bracket[1]
        )

    bracket = tuple(jnp.broadcast_arrays(below, above))
    return lax.while_loop(lambda bracket: middle(bracket)[1].any(), halve, bracket)[1]


def at_least_tiny(x: Array) -> Array:
    return jnp.maximum(x, limits().tiny * 2.0**32)
