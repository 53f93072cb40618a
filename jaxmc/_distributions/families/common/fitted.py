"""Families whose quantile has no formula, and is solved for or fitted."""

import abc
import functools
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ...._backend.arrays import using_numpy
from ...._backend.precision import as_float64, as_working_numpy, float_dtype
from ...._numerics.elementary import log_of_point
from ...._numerics.log_concave import FittedQuantile
from ...base.drawable import BatchFunction
from ...base.host_fits import DRAWS_WORTH_A_FIT, offered_fit
from ...base.scalar import ScalarFamily

# With more sets of parameters, NumPy would slow every call too much.
_MOST_FITS_ON_HOST = 32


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
        if (fit := offered_fit(self)) is not None:
            return fit
        law = self._law(*self._with_batch_axes(2)._shape_parameters())
        if count >= DRAWS_WORTH_A_FIT:
            return law.fit()
        return lambda point: law.quantile(log_of_point(point), log_of_point(-point))

    def _fit_on_host(self) -> FittedQuantile | None:
        parameters = np.broadcast_arrays(*as_float64(self)._with_batch_axes(2)._shape_parameters())
        if parameters[0].size > _MOST_FITS_ON_HOST:
            return None
        numbers = np.stack(parameters)
        return _fit_on_numpy(self._law, numbers.tobytes(), numbers.shape, float_dtype())

    def _sampler(self, count: int) -> BatchFunction:
        family, coordinates = self._with_batch_axes(2), self._coordinate_sampler(count)
        return lambda points: family._from_coordinate(coordinates(self._by_entry(points)))


@functools.lru_cache(maxsize=1024)
def _fit_on_numpy(
    law: Any, numbers: bytes, shape: tuple[int, ...], precision: np.dtype
) -> FittedQuantile:
    """The working precision sets the number of terms, so it is part of the cache's key."""
    with using_numpy():
        return as_working_numpy(law(*np.frombuffer(numbers).reshape(shape)).fit())
