"""The Laplace family."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.pytrees import pytree
from ..._numerics.elementary import (
    log,
    log_positive,
)
from ..base.constraints import REAL, SCALE
from ..base.parameters import Parameter
from ..base.scalar import LocationScale
from ..base.univariate import both_log_tails


@pytree
class Laplace(LocationScale):
    """The double exponential law, with density exp(-|x - loc| / scale) / (2 scale).

    Args:
        loc: The mean.
        scale: The mean distance from `loc`.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Laplace(0, 3).variance)
        18.0
    """

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}
    _has_kinked_density = True

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _quantile(self, point: Array) -> Array:
        return self.loc + jnp.where(point > 0, self.scale, -self.scale) * log_positive(
            2 * abs(point)
        )

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        z = jnp.where(log_cdf < log_sf, log_cdf + math.log(2), -log_sf - math.log(2))
        return self.loc + self.scale * z

    def _log_pdf(self, x: Array) -> Array:
        return -abs(self._standardised(x)) - log(2 * self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        z = self._standardised(x)
        return both_log_tails(jnp.where(z > 0, -z, z) - math.log(2), upper=z > 0)

    def _moments(self) -> tuple[Any, Any]:
        return self.loc, 2 * jnp.square(self.scale)
