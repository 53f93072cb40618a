"""Families of real numbers, drawn by inversion. Array parameters give independent entries."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.arguments import on_host_if_known
from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import replace
from ..._backend.xla.reductions import sum_entries
from ..abilities.float_limits import Underflow, coarseness
from ..abilities.tuning import spread_of
from .distribution import Distribution
from .drawable import BatchFunction, Truth
from .univariate import Univariate


class ScalarFamily(Univariate):
    """A family written entry by entry. The base class batches it, and guards its support."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(getattr(self, name)) for name in self._constraints))

    @property
    def _has_independent_entries(self) -> bool:
        return True

    def _check_shapes(self) -> None:
        shapes = {name: np.shape(getattr(self, name)) for name in self._constraints}
        try:
            empty = 0 in np.broadcast_shapes(*shapes.values())
        except ValueError:
            empty = True
        if empty:
            raise ValueError(
                f"{self._name}: the parameters must broadcast to one shape that is not "
                f"empty; their shapes are {shapes}."
            )

    def _with_batch_axes(self, count: int) -> Self:
        return jax.tree.map(lambda x: x.reshape(x.shape + (1,) * count) if x.ndim else x, self)

    def _sampler(self, count: int) -> BatchFunction:
        if len(self.event_shape) < 2:
            return lambda points: self._with_batch_axes(2)._quantile(self._by_entry(points))
        # With a reshape in the middle of the quantile, a GPU would store what comes before it.
        flat = jax.tree.map(
            lambda x: jnp.broadcast_to(x, self.event_shape).ravel() if x.ndim else x, self
        )
        return lambda points: self._by_entry(flat._with_batch_axes(2)._quantile(points))

    def _density(self) -> BatchFunction:
        family = self._with_batch_axes(1)
        return lambda x: sum_entries(jnp.broadcast_to(family._log_pdf_anywhere(x), x.shape))

    def _inverse(self, count: int) -> BatchFunction:
        return self._sampler(count)

    def _centre(self) -> Array:
        return jnp.broadcast_to(self._moments()[0], self.event_shape)

    def _spread(self) -> Array:
        return jnp.broadcast_to(
            jnp.sqrt(jnp.maximum(self._moments()[1], limits().tiny)), self.event_shape
        )

    def _skips_counts(self) -> Truth:
        if not self._is_discrete:
            return np.False_
        return jnp.any(abs(self._centre()) + 4 * self._spread() > 2 / limits().eps)

    def _coarseness(self) -> Array:
        ratio = jnp.where(self._is_constant(), 0, abs(self._centre()) / self._spread())
        is_rounded = self._skips_counts() if self._is_discrete else True
        return jnp.where(is_rounded, coarseness(ratio), 0)

    def _widening(self, factor: Array | float, floor: Distribution | None) -> Array | float:
        """The factor, raised for each entry until the spread reaches that of `floor`."""
        return factor if floor is None else jnp.maximum(factor, spread_of(floor) / self._spread())


class LocationScale(ScalarFamily):
    """A family of the form loc + scale * Y."""

    loc: Array
    scale: Array

    def _is_constant(self) -> Truth:
        return on_host_if_known(self.scale) == 0

    def _constant(self) -> Array:
        return self.loc

    def _centre(self) -> Array:
        return jnp.broadcast_to(self.loc, self.event_shape)

    def _spread(self) -> Array:
        return jnp.broadcast_to(self.scale, self.event_shape)

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, scale=self.scale * self._widening(factor, floor))

    def _standardised(self, x: Array) -> Array:
        return (x - self.loc) * (1 / self.scale)


def underflow(masses: Array, drawn: Any, nearby: Any, ordinary: Array) -> Underflow:
    """From each entry's mass beyond the last float. Entries not at risk stay `ordinary`."""
    masses, ordinary = jnp.broadcast_arrays(jnp.minimum(masses, 1), ordinary)
    at_risk = masses > masses.max() / 100
    draws = (jnp.where(at_risk, x, ordinary) for x in (drawn, nearby))
    return Underflow(jnp.minimum(masses.sum(), 1), *draws)


def underflow_at_zero(masses: Array, ordinary: Array) -> Underflow:
    return underflow(masses, limits().tiny, limits().tiny * 2.0**32, ordinary)


def overflow(masses: Array, ordinary: Array) -> Underflow:
    return underflow(masses, limits().max, limits().max * 2.0**-32, ordinary)


def clip_positive(x: Array) -> Array:
    return clip_value(x, limits().tiny, limits().max)
