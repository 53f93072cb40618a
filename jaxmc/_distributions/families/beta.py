"""The beta family."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import pytree, replace
from ..._numerics.elementary import log, log_ratio
from ..abilities.float_limits import Underflow
from ..abilities.tuning import stepped_law
from ..base.constraints import POSITIVE
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from ..base.scalar import underflow, underflow_at_zero
from .common.concentrations import (
    log_density_at_zero,
    lowered_concentrations,
    stepped_concentrations,
)
from .common.fitted import FittedFamily
from .common.from_moments import checked_moments
from .common.logit_beta import LogitBeta


@pytree
class Beta(FittedFamily):
    """The beta law, whose mean is `concentration1 / (concentration1 + concentration0)`.

    A draw that would round to 0 or 1 becomes the nearest float between them.

    Args:
        concentration1: The first shape parameter, alpha.
        concentration0: The second shape parameter, beta.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Beta(1, 3).mean)
        0.25
    """

    concentration1: Array
    concentration0: Array
    _constraints = {"concentration1": POSITIVE, "concentration0": POSITIVE}
    _law = LogitBeta

    def __init__(self, concentration1: Parameter, concentration0: Parameter) -> None:
        self._set(concentration1=concentration1, concentration0=concentration0)

    @classmethod
    def from_moments(cls, mean: Parameter, sd: Parameter) -> Self:
        """The law with a given mean and standard deviation.

        Args:
            mean: The mean of a draw.
            sd: The standard deviation of a draw.

        Returns:
            A `Beta`.
        """
        mean, sd = checked_moments(cls, mean, sd, low=0, high=1)
        total = mean * (1 - mean) / sd**2 - 1
        return cls(mean * total, (1 - mean) * total)

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, 1.0

    def _shape_parameters(self) -> tuple[Array, ...]:
        return self.concentration1, self.concentration0

    def _from_coordinate(self, t: Array) -> Array:
        a, b = self._shape_parameters()
        # Neither part can overflow, nor can its derivative.
        is_low = t < 0
        small = jnp.exp(jnp.where(is_low, t, -t))
        own, other = jnp.where(is_low, a * small, a), jnp.where(is_low, b, b * small)
        return clip_value(own / (own + other), limits().tiny, 1 - limits().epsneg)

    def _coordinate(self, x: Array) -> Array:
        a, b = self._shape_parameters()
        return log_ratio(x, (1 - x) * (a / b), x - (1 - x) * (a / b))

    def _log_pdf(self, x: Array) -> Array:
        a, b = self._shape_parameters()
        at_zero, at_one = x < limits().tiny, x == 1
        x = jnp.where(at_zero | at_one, 0.5, x)
        inside = LogitBeta(a, b).log_density(self._coordinate(x)) - log(x * (1 - x))
        return jnp.where(
            at_zero,
            log_density_at_zero(a, log(b)),
            jnp.where(at_one, log_density_at_zero(b, log(a)), inside),
        )

    def _moments(self) -> tuple[Any, Any]:
        a, b = self._shape_parameters()
        return a / (a + b), a / (a + b) * (b / (a + b) / (a + b + 1))

    @property
    def _has_hard_end(self) -> bool:
        return False  # `_underflows` covers both ends, with no quantile to fit.

    def _underflows(self) -> list[Underflow]:
        a, b = self._shape_parameters()
        mean, gap = a / (a + b), limits().epsneg
        near_zero = (1 - mean) * ((a + b + 1) * limits().tiny) ** a
        near_one = mean * ((a + b + 1) * gap) ** b
        return [underflow_at_zero(near_zero, mean), underflow(near_one, 1 - gap, 1 - 8 * gap, mean)]

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        a, b = (
            lowered_concentrations(c, self._widening(factor, floor))
            for c in self._shape_parameters()
        )
        return replace(self, concentration1=a, concentration0=b)

    def _units(self) -> dict[str, Array | float]:
        return {name: lax.rsqrt(1 + getattr(self, name)) for name in self._constraints}

    def _stepped(self, step: Self, frozen: Self) -> Self:
        if (
            any(frozen._shape_parameters())
            or self.concentration1.shape != self.concentration0.shape
        ):
            return stepped_law.default(self, step, frozen)
        a, b = stepped_concentrations(*(jnp.stack(d._shape_parameters()) for d in (self, step)))
        return replace(self, concentration1=a, concentration0=b)
