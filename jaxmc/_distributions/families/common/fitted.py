"""Families whose quantile has no formula, and is solved for or fitted."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from ...._numerics.elementary import log_of_point
from ...base.drawable import BatchFunction
from ...base.scalar import ScalarFamily

# A fit costs as much as solving for about this many draws.
_DRAWS_WORTH_A_FIT = 64


class FittedFamily(ScalarFamily):
    """A family whose draws are an increasing function of a log-concave variable t."""

    _law: ClassVar[Any]
    """The `LogConcave` class of t, built from `_shape_parameters`."""

    @abc.abstractmethod
    def _shape_parameters(self) -> tuple[Array, ...]:
        """The parameters on which the law of t depends."""

    @abc.abstractmethod
    def _from_coordinate(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def _coordinate(self, x: Array) -> Array: ...

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._law(*self._shape_parameters()).log_tails(self._coordinate(x))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self._from_coordinate(self._law(*self._shape_parameters()).quantile(log_cdf, log_sf))

    def _coordinate_sampler(self, count: int) -> BatchFunction:
        """The map from points to t."""
        law = self._law(*self._with_batch_axes(2)._shape_parameters())
        if count >= _DRAWS_WORTH_A_FIT:
            return law.fit()
        return lambda point: law.quantile(log_of_point(point), log_of_point(-point))

    def _sampler(self, count: int) -> BatchFunction:
        return self._sampler_through(self._coordinate_sampler(count))

    def _sampler_through(self, coordinates: BatchFunction) -> BatchFunction:
        family = self._with_batch_axes(2)
        return lambda points: family._from_coordinate(coordinates(self._by_entry(points)))

    @classmethod
    def _samplers(cls, members: Sequence[Self], count: int) -> list[BatchFunction]:
        if count < _DRAWS_WORTH_A_FIT or len(members) == 1:
            return super()._samplers(members, count)
        # One fit for all of them compiles in the time of one.
        rows = zip(
            *(member._with_batch_axes(2)._shape_parameters() for member in members), strict=True
        )
        stacked = (jnp.stack(jnp.broadcast_arrays(*row)) for row in rows)
        fits = jax.vmap(lambda *parameters: cls._law(*parameters).fit())(*stacked)
        return [
            member._sampler_through(jax.tree.map(lambda x, index=index: x[index], fits))
            for index, member in enumerate(members)
        ]
