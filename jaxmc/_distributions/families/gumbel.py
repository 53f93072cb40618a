"""The Gumbel family."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.precision import limits
from ..._backend.pytrees import pytree
from ..._numerics.elementary import (
    log,
    log_of_point,
    log_positive,
)
from ..base.constraints import REAL, SCALE
from ..base.parameters import Parameter
from ..base.scalar import LocationScale
from .common.from_moments import checked_moments
from .common.hazards import from_log_hazard, to_log_hazard


@pytree
class Gumbel(LocationScale):
    """The Gumbel law of maxima, with CDF exp(-exp(-(x - loc) / scale)).

    Args:
        loc: The mode.
        scale: The standard deviation times sqrt(6) / pi.

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.Gumbel(0, 1).mean:.4f}")
        0.5772
    """

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    @classmethod
    def from_moments(cls, mean: Parameter, sd: Parameter) -> Self:
        """The law with a given mean and standard deviation.

        Args:
            mean: The mean of a draw.
            sd: The standard deviation of a draw.

        Returns:
            A `Gumbel`.
        """
        mean, sd = checked_moments(cls, mean, sd)
        scale = sd * (math.sqrt(6) / math.pi)
        return cls(mean - np.euler_gamma * scale, scale)

    def _quantile(self, point: Array) -> Array:
        return self.loc - self.scale * log_positive(-log_of_point(point))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self.loc - self.scale * to_log_hazard(log_sf, log_cdf)

    def _log_pdf(self, x: Array) -> Array:
        z = self._standardised(x)
        return -z - jnp.exp(jnp.minimum(-z, math.log(limits().max) - 8)) - log(self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return from_log_hazard(-self._standardised(x))[::-1]

    def _moments(self) -> tuple[Any, Any]:
        return self.loc + np.euler_gamma * self.scale, jnp.square(math.pi * self.scale) / 6
