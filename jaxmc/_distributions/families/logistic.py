"""The logistic family."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.pytrees import pytree
from ..._numerics.elementary import (
    log,
    log1p,
)
from ..base.constraints import REAL, SCALE
from ..base.parameters import Parameter
from ..base.scalar import LocationScale


@pytree
class Logistic(LocationScale):
    """The logistic law, with CDF 1 / (1 + exp(-(x - loc) / scale)).

    Args:
        loc: The mean.
        scale: The standard deviation times sqrt(3) / pi.

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.Logistic(1, 2).cdf(1):.2f}")
        0.50
    """

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _quantile(self, point: Array) -> Array:
        size = log1p((1 - 2 * abs(point)) / abs(point))
        return self.loc + jnp.where(point > 0, -self.scale, self.scale) * size

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self.loc + self.scale * (log_cdf - log_sf)

    def _log_pdf(self, x: Array) -> Array:
        return jnp.add(*self._log_tails(x)) - log(self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        z = self._standardised(x)
        shared = -log1p(jnp.exp(jnp.where(z > 0, -z, z)))
        return shared + jnp.where(z > 0, 0, z), shared - jnp.where(z > 0, z, 0)

    def _moments(self) -> tuple[Any, Any]:
        return self.loc, jnp.square(math.pi * self.scale) / 3
