"""Scalar laws that are known only as tables, which `scipy_tables.py` makes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.precision import limits
from ..._backend.pytrees import pytree
from ..._numerics.elementary import log, step_towards
from ..base.drawable import Bound, Truth
from ..custom.piecewise import PiecewiseExponential, share_before


@pytree
class Table(PiecewiseExponential):
    """A continuous law. Its methods describe the table, so as a proposal it gives no bias."""

    _knots: Array
    _shares: Array
    _tilts: Array
    _mean_and_variance: Array
    """Infinite where the law's own diverge, which those of a table never do."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(from SciPy)"

    def _quantile(self, point: Array) -> Array:
        return jnp.minimum(super()._quantile(point), step_towards(self._knots[-1], self._knots[0]))

    def _moments(self) -> tuple[Any, Any]:
        return self._mean_and_variance[0], self._mean_and_variance[1]


@pytree
class CountTable(Table):
    """The law of floor(X), for an X whose table has whole knots."""

    _entry = ("discrete", "count")

    def _support(self) -> tuple[Bound, Bound]:
        return self._knots[0], self._knots[-1] - 1

    def _quantile(self, point: Array) -> Array:
        # The sampler of the base class never gives the left end of a cell, but may give the right.
        return jnp.ceil(PiecewiseExponential._quantile(self, point)) - 1

    def _cell_of(self, x: Array) -> tuple[Array, Array, Array]:
        """The cell of the count x, its width, and how far across it the count ends."""
        return super()._cell_of(jnp.floor(x) + 1)

    def _log_pdf(self, x: Array) -> Array:
        cell, width, end = self._cell_of(x)
        tilt, part = self._tilts[cell], 1 / width
        # From the heavier end of the cell, so that nothing cancels.
        falls = jnp.where(tilt > 0, tilt * (end - 1), tilt * (end - part))
        mass = self._shares[cell] * share_before(part, -abs(tilt)) * jnp.exp(falls)
        is_possible = (mass > 0) & (x == jnp.floor(x))
        return jnp.where(is_possible, log(jnp.where(is_possible, mass, 1)), -jnp.inf)

    def _skips_counts(self) -> Truth:
        is_large = jnp.maximum(abs(self._knots[:-1]), abs(self._knots[1:])) > 2 / limits().eps
        return jnp.sum(self._shares, where=is_large) > 1e-4

    def _coarseness(self) -> Array:
        return jnp.where(self._skips_counts(), super()._coarseness(), 0)
