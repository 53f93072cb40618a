"""The exponential family."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.pytrees import pytree, replace
from ..._numerics.elementary import (
    log,
)
from ..base.constraints import POSITIVE
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from ..base.scalar import ScalarFamily
from ..base.univariate import both_log_tails


@pytree
class Exponential(ScalarFamily):
    """The exponential law with mean `1 / rate`.

    Args:
        rate: One over the mean.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Exponential(4).mean)
        0.25
    """

    rate: Array
    _constraints = {"rate": POSITIVE}

    def __init__(self, rate: Parameter = 1.0) -> None:
        self._set(rate=rate)

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, math.inf

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return log_sf * (-1 / self.rate)

    def _log_pdf(self, x: Array) -> Array:
        return log(self.rate) - self.rate * x

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return both_log_tails(-self.rate * x, upper=True)

    def _moments(self) -> tuple[Any, Any]:
        return 1 / self.rate, jnp.square(1 / self.rate)

    def _spread(self) -> Array:
        return 1 / self.rate

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, rate=self.rate / self._widening(factor, floor))
