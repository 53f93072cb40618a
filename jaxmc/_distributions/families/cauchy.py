"""The Cauchy family."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.pytrees import pytree
from ..._numerics.elementary import (
    cotangent_pi,
    log,
    log1p_square,
)
from ..base.constraints import REAL, SCALE
from ..base.parameters import Parameter
from ..base.scalar import LocationScale
from ..base.univariate import ByPlainTails


@pytree
class Cauchy(ByPlainTails, LocationScale):
    """The Cauchy law with median `loc` and quartiles at `loc` +- `scale`.

    Args:
        loc: The median.
        scale: Half the distance between the quartiles.

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.Cauchy(0, 2).cdf(2):.2f}")
        0.75
    """

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _quantile(self, point: Array) -> Array:
        return self.loc - self.scale * cotangent_pi(point)

    def _log_pdf(self, x: Array) -> Array:
        return -log1p_square(self._standardised(x)) - (log(self.scale) + math.log(math.pi))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z = self._standardised(x)
        return jnp.arctan2(1, -z) / math.pi, jnp.arctan2(1, z) / math.pi

    def _moments(self) -> tuple[Any, Any]:
        return jnp.nan, jnp.nan
