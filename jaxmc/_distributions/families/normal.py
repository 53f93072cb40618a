"""The normal family."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.pytrees import pytree
from ..._numerics.elementary import (
    log,
    normal_from_log_sf,
    normal_log_sf,
)
from ..._streams.normals import standard_normal
from ..base.constraints import REAL, SCALE
from ..base.drawable import BatchFunction
from ..base.parameters import Parameter
from ..base.scalar import LocationScale
from ..base.univariate import both_log_tails


def normal_log_tails(z: Array) -> tuple[Array, Array]:
    return both_log_tails(normal_log_sf(jnp.where(z < 0, -z, z)), upper=z >= 0)


def normal_from_logs(log_cdf: Array, log_sf: Array) -> Array:
    lower = log_cdf < log_sf
    size = normal_from_log_sf(jnp.where(lower, log_cdf, log_sf))
    return jnp.where(lower, -size, size)


@pytree
class Normal(LocationScale):
    """The normal law with mean `loc` and standard deviation `scale`.

    Args:
        loc: The mean.
        scale: The standard deviation. With 0, every draw is `loc`.

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.Normal(0, 1).sf(6):.2e}")
        9.87e-10
    """

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}
    _largest_normal_score = math.inf

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _quantile(self, point: Array) -> Array:
        return self.loc + self.scale * standard_normal(point)

    def _log_pdf(self, x: Array) -> Array:
        z = self._standardised(x)
        return -0.5 * z * z - (log(self.scale) + 0.5 * math.log(2 * math.pi))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return normal_log_tails(self._standardised(x))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self.loc + self.scale * normal_from_logs(log_cdf, log_sf)

    def _moments(self) -> tuple[Any, Any]:
        return self.loc, jnp.square(self.scale)

    def _from_normal_scores(self, count: int) -> BatchFunction:
        family = self._with_batch_axes(2)
        return lambda z: family.loc + family.scale * self._by_entry(z)

    def _normal_score_direction(self, direction: Array) -> Array:
        return (self.scale * direction).ravel()
