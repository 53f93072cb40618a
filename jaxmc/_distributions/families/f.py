"""Fisher's F family."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import pytree, replace
from ..._numerics.elementary import log
from ..abilities.float_limits import Underflow
from ..base.constraints import POSITIVE
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from ..base.scalar import overflow, underflow_at_zero
from .common.concentrations import log_density_at_zero, lowered_concentrations
from .common.fitted import FittedFamily
from .common.logit_beta import LogitBeta


@pytree
class F(FittedFamily):
    """Fisher's F law: that of (V1 / df1) / (V2 / df2), for independent chi-squares.

    Args:
        df1: The degrees of freedom of the numerator.
        df2: The degrees of freedom of the denominator.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.F(3, 10).mean)
        1.25
    """

    df1: Array
    df2: Array
    _constraints = {"df1": POSITIVE, "df2": POSITIVE}
    _law = LogitBeta

    def __init__(self, df1: Parameter, df2: Parameter) -> None:
        self._set(df1=df1, df2=df2)

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, math.inf

    def _shape_parameters(self) -> tuple[Array, ...]:
        return self.df1 / 2, self.df2 / 2

    def _from_coordinate(self, t: Array) -> Array:
        return clip_value(jnp.exp(t), limits().tiny, limits().max)

    def _coordinate(self, x: Array) -> Array:
        return log(x)

    def _log_pdf(self, x: Array) -> Array:
        at_zero = x < limits().tiny
        t = log(jnp.where(at_zero, 1, x))
        inside = LogitBeta(*self._shape_parameters()).log_density(t) - t
        return jnp.where(at_zero, log_density_at_zero(self.df1 / 2, jnp.zeros(())), inside)

    def _moments(self) -> tuple[Any, Any]:
        m, n = self.df1, self.df2
        mean = n / jnp.where(n > 2, n - 2, 1)
        variance = 2 * mean * mean * ((m + n - 2) / m) / jnp.where(n > 4, n - 4, 1)
        return jnp.where(n > 2, mean, jnp.inf), jnp.where(n > 4, variance, jnp.inf)

    def _underflows(self) -> list[Underflow]:
        low, high = (limits().tiny ** (df / 2) for df in (self.df1, self.df2))
        return [underflow_at_zero(low, self._centre()), overflow(high, self._centre())]

    def _centre(self) -> Array:
        return jnp.ones(self.event_shape)

    def _spread(self) -> Array:
        return jnp.sqrt(2 / self.df1 + 2 / self.df2)

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(
            self,
            df1=lowered_concentrations(self.df1, factor),
            df2=lowered_concentrations(self.df2, factor),
        )
