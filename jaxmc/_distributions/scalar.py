"""Families of real numbers, drawn by inversion. Array parameters give independent entries."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.arrays import in_working_precision, limits
from .._numerics.pytrees import replace
from .._numerics.xla import sum_entries
from .._points.stream import fold
from .base import BatchFunction, Distribution, Parameter


class Univariate(Distribution):
    """A distribution with a CDF for each entry of a draw."""

    def cdf(self, x: Parameter) -> Array:
        """P(X <= x), for each entry."""
        return _tails(self, self._as_argument(x, "x"))[0]

    def sf(self, x: Parameter) -> Array:
        """P(X > x), for each entry, accurate also where 1 - cdf(x) rounds to 0."""
        return _tails(self, self._as_argument(x, "x"))[1]

    def icdf(self, q: Parameter) -> Array:
        """The x with cdf(x) = q, for each entry; NaN unless 0 <= q <= 1."""
        return _icdf(self, self._as_argument(q, "q"))

    @property
    def mean(self) -> Array:
        """The mean of each entry; NaN where there is none."""
        return jnp.broadcast_to(self._moments()[0], self.event_shape)

    @property
    def variance(self) -> Array:
        """The variance of each entry; inf where it diverges, NaN where there is no mean."""
        return jnp.broadcast_to(self._moments()[1], self.event_shape)

    @abc.abstractmethod
    def _moments(self) -> tuple[Any, Any]: ...

    @abc.abstractmethod
    def _tails(self, x: Array) -> tuple[Array, Array]:
        """(cdf, sf), for x strictly inside the support."""

    @abc.abstractmethod
    def _quantile(self, point: Array) -> Array:
        """The draw for a point, which holds u or u - 1 (see `_points.stream`)."""

    def _inner_value(self) -> Array:
        """Any value strictly inside the support."""
        low, high = self._support()
        above, below = low + 1 + abs(low), high - 1 - abs(high)
        one_sided = jnp.where(low > -np.inf, above, jnp.where(high < np.inf, below, 0))
        return jax.lax.stop_gradient(jnp.where(high - low < np.inf, low / 2 + high / 2, one_sided))

    def _tails_anywhere(self, x: Array) -> tuple[Array, Array]:
        low, high = self._support()
        below, above = x <= low, x >= high
        # The formulas never see an outside value, whose NaN would reach the gradient.
        cdf, sf = self._tails(jnp.where(below | above, self._inner_value(), x))
        return jnp.where(below | above, above, cdf), jnp.where(below | above, below, sf)


class ScalarFamily(Univariate):
    """A family written entry by entry. The base class batches it, and guards its support."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(getattr(self, name)) for name in self._constraints))

    @abc.abstractmethod
    def _log_pdf(self, x: Array) -> Array:
        """The log density of each entry, for finite x in the closed support."""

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

    def _by_entry(self, points: Array) -> Array:
        return points.reshape(*self.event_shape, *points.shape[1:])

    def _sampler(self, count: int) -> BatchFunction:
        return lambda points: self._with_batch_axes(2)._quantile(self._by_entry(points))

    def _density(self) -> BatchFunction:
        family = self._with_batch_axes(1)
        low, high = family._support()

        def log_density(x: Array) -> Array:
            if self._covers(-np.inf, np.inf) is True:
                entries = family._log_pdf(x)
            else:
                outside = (x < low) | (x > high)
                log_pdf = family._log_pdf(jnp.where(outside, family._inner_value(), x))
                entries = jnp.where(outside, -jnp.inf, log_pdf)
            return sum_entries(jnp.broadcast_to(entries, x.shape))

        return log_density

    def _centre(self) -> Array:
        return self.mean

    def _spread(self) -> Array:
        return jnp.sqrt(self.variance)

    def _widening(self, factor: Any, floor: Distribution | None) -> Array:
        """The factor, raised for each entry until the spread reaches that of `floor`."""
        return factor if floor is None else jnp.maximum(factor, floor._spread() / self._spread())


class LocationScale(ScalarFamily):
    """A family of the form loc + scale * Y."""

    loc: Array
    scale: Array

    def _centre(self) -> Array:
        return jnp.broadcast_to(self.loc, self.event_shape)

    def _spread(self) -> Array:
        return jnp.broadcast_to(self.scale, self.event_shape)

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        return replace(self, scale=self.scale * self._widening(factor, floor))

    def _standardised(self, x: Array) -> Array:
        return (x - self.loc) * (1 / self.scale)


@jax.jit
def _tails(distribution: Univariate, x: Array) -> tuple[Array, ...]:
    distribution = in_working_precision(distribution)
    defined = distribution._is_valid() & ~jnp.isnan(x)
    return tuple(jnp.where(defined, tail, jnp.nan) for tail in distribution._tails_anywhere(x))


@jax.jit
def _icdf(distribution: Univariate, q: Array) -> Array:
    distribution = in_working_precision(distribution)
    low, high = distribution._support()
    inside = (q >= limits().tiny) & (q < 1)
    x = distribution._quantile(fold(jnp.where(inside, q, 0.25)))
    x = jnp.where(inside, x, jnp.where(q < 0.5, low, high))
    return jnp.where(distribution._is_valid() & (q >= 0) & (q <= 1), x, jnp.nan)
