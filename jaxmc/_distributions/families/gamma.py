"""The gamma family."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import assemble, pytree, replace
from ..._numerics.elementary import log, log_ratio
from ..abilities.float_limits import Underflow
from ..abilities.tuning import shared_unit
from ..base.constraints import POSITIVE
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from ..base.scalar import underflow_at_zero
from .common.fitted import FittedFamily
from .common.from_moments import checked_moments
from .common.log_gamma import LogGamma


class GammaLike(FittedFamily):
    """A family that has a `concentration` and a `rate`, as parameters or as properties."""

    concentration: Any
    rate: Any
    _law = LogGamma

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, math.inf

    def _shape_parameters(self) -> tuple[Array, ...]:
        return (self.concentration,)

    def _from_coordinate(self, t: Array) -> Array:
        # In two halves, or exp(t) could underflow where the draw does not.
        half = jnp.exp(t / 2)
        return clip_value(self.concentration / self.rate * half * half, limits().tiny, jnp.inf)

    def _coordinate(self, x: Array) -> Array:
        mean = self.concentration / self.rate
        return LogGamma(self.concentration).within_range(log_ratio(x, mean, x - mean))

    def _log_pdf(self, x: Array) -> Array:
        a, at_zero = self.concentration, x < limits().tiny
        x = jnp.where(at_zero, 1, x)
        inside = LogGamma(a).log_density(self._coordinate(x)) - log(x)
        edge = jnp.where(a == 1, log(self.rate), jnp.where(a < 1, jnp.inf, -jnp.inf))
        return jnp.where(at_zero, edge, inside)

    def _moments(self) -> tuple[Any, Any]:
        mean = self.concentration / self.rate
        return mean, mean / self.rate

    def _underflows(self) -> list[Underflow]:
        a, tiny = self.concentration, limits().tiny
        # Over Gamma(a + 1), which is near 1 for any a that has much mass there.
        masses = jnp.exp(a * (math.log(tiny) + jnp.log(self.rate)))
        return [underflow_at_zero(masses, a / self.rate)]

    def _spread(self) -> Array:
        return jnp.sqrt(self.concentration) / self.rate

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        shrink = jnp.square(self._widening(factor, floor))
        # Below 1, a smaller concentration would only pile the draws up at 0.
        least = jnp.minimum(self.concentration, 1)
        concentration = jnp.maximum(self.concentration / shrink, least)
        return assemble(Gamma, concentration=concentration, rate=self.rate / shrink)


@pytree
class Gamma(GammaLike):
    """The gamma law with mean `concentration / rate`.

    SciPy's is `gamma(a=concentration, scale=1 / rate)`. A draw below the smallest normal float,
    which a tiny concentration makes common, is raised to that float.

    Args:
        concentration: The shape parameter.
        rate: One over the scale.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Gamma(3, 2).mean)
        1.5
    """

    concentration: Array
    rate: Array
    _constraints = {"concentration": POSITIVE, "rate": POSITIVE}

    def __init__(self, concentration: Parameter, rate: Parameter = 1.0) -> None:
        self._set(concentration=concentration, rate=rate)

    @classmethod
    def from_moments(cls, mean: Parameter, sd: Parameter) -> Self:
        """The law with a given mean and standard deviation.

        Args:
            mean: The mean of a draw.
            sd: The standard deviation of a draw.

        Returns:
            A `Gamma`.
        """
        mean, sd = checked_moments(cls, mean, sd, low=0)
        return cls((mean / sd) ** 2, mean / sd / sd)

    def _stepped(self, step: Self, frozen: Self) -> Self:
        a, rate = self.concentration, self.rate
        # The mean and the concentration are orthogonal, so the rate follows the concentration
        # where it can. Otherwise a change of concentration moves the mean too.
        follows = not (frozen.rate or frozen.concentration) and rate.shape == self.event_shape
        unit = 1.0 if follows else lax.rsqrt(1 + a)
        growth = jnp.exp(step.concentration * shared_unit(self, a, unit))
        rate_growth = jnp.exp(step.rate * shared_unit(self, rate, lax.rsqrt(jnp.maximum(a, 1))))
        return replace(
            self, concentration=a * growth, rate=rate * rate_growth * (growth if follows else 1)
        )
