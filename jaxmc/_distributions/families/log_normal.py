"""The log-normal family."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._backend.arguments import on_host_if_known
from ..._backend.precision import limits
from ..._backend.pytrees import pytree, replace
from ..._numerics.elementary import (
    log,
)
from ..._streams.normals import standard_normal
from ..abilities.float_limits import Underflow, coarseness
from ..base.constraints import REAL, SCALE
from ..base.distribution import Distribution
from ..base.drawable import Bound, Truth
from ..base.parameters import Parameter
from ..base.scalar import ScalarFamily, clip_positive, overflow, underflow_at_zero
from .common.from_moments import checked_moments
from .normal import normal_from_logs, normal_log_tails


@pytree
class LogNormal(ScalarFamily):
    """The law of exp(X), for X normal with mean `loc` and standard deviation `scale`.

    Args:
        loc: The mean of the log of a draw.
        scale: The standard deviation of the log of a draw.

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.LogNormal(0, 1).mean:.4f}")
        1.6487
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
            A `LogNormal`.
        """
        mean, sd = checked_moments(cls, mean, sd, low=0)
        variance = jnp.log1p(jnp.square(sd / mean))
        return cls(jnp.log(mean) - variance / 2, jnp.sqrt(variance))

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, math.inf

    def _quantile(self, point: Array) -> Array:
        return clip_positive(jnp.exp(self.loc + self.scale * standard_normal(point)))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return clip_positive(jnp.exp(self.loc + self.scale * normal_from_logs(log_cdf, log_sf)))

    def _log_pdf(self, x: Array) -> Array:
        log_x = log(jnp.where(x > 0, x, 1))
        z = (log_x - self.loc) * (1 / self.scale)
        return jnp.where(
            x > 0, -z * z / 2 - log_x - log(self.scale * math.sqrt(2 * math.pi)), -jnp.inf
        )

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return normal_log_tails((log(x) - self.loc) / self.scale)

    def _moments(self) -> tuple[Any, Any]:
        mean = jnp.exp(self.loc + self.scale**2 / 2)
        return mean, jnp.expm1(self.scale**2) * mean * mean

    def _is_constant(self) -> Truth:
        return on_host_if_known(self.scale) == 0

    def _coarseness(self) -> Array:
        """Both the logarithm and the draw are rounded."""
        return coarseness(jnp.where(self.scale == 0, 0, (1 + abs(self.loc)) / self.scale))

    def _underflows(self) -> list[Underflow]:
        mass = self._tails_anywhere(jnp.asarray(limits().tiny))[0]
        beyond, median = self._tails_anywhere(jnp.asarray(limits().max))[1], jnp.exp(self.loc)
        return [underflow_at_zero(mass, median), overflow(beyond, median)]

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        least = floor.scale if isinstance(floor, LogNormal) else 0
        return replace(self, scale=jnp.maximum(self.scale * factor, least))

    def _units(self) -> dict[str, Array | float]:
        return {"loc": self.scale}
