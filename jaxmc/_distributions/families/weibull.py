"""The Weibull family."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.precision import limits
from ..._backend.pytrees import pytree, replace
from ..._numerics.elementary import (
    log,
    log_of_point,
    log_positive,
    log_ratio,
    polynomial,
)
from ..._numerics.roots import solve_increasing
from ..abilities.float_limits import Underflow
from ..base.constraints import POSITIVE
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from ..base.scalar import ScalarFamily, clip_positive, underflow_at_zero
from .common.from_moments import checked_moments
from .common.hazards import from_log_hazard, to_log_hazard


@pytree
class Weibull(ScalarFamily):
    """The Weibull law, with P(X > x) = exp(-(x / scale)^concentration).

    Args:
        scale: The value that a share 1 / e of the draws exceed.
        concentration: The shape parameter.

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.Weibull(2, 3).sf(2):.4f}")
        0.3679
    """

    scale: Array
    concentration: Array
    _constraints = {"scale": POSITIVE, "concentration": POSITIVE}

    def __init__(self, scale: Parameter, concentration: Parameter) -> None:
        self._set(scale=scale, concentration=concentration)

    @classmethod
    def from_moments(cls, mean: Parameter, sd: Parameter) -> Self:
        """The law with a given mean and standard deviation.

        Args:
            mean: The mean of a draw.
            sd: The standard deviation of a draw.

        Returns:
            A `Weibull`.
        """
        mean, sd = checked_moments(cls, mean, sd, low=0)
        power = _power_for(sd / mean)
        return cls(mean * jnp.exp(-lax.lgamma(1 + power)), 1 / power)

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, math.inf

    def _at(self, log_hazard: Array) -> Array:
        # In two halves, or the power could underflow where the draw does not.
        half = jnp.exp(log_hazard * (0.5 / self.concentration))
        return clip_positive(self.scale * half * half)

    def _quantile(self, point: Array) -> Array:
        return self._at(log_positive(-log_of_point(-point)))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self._at(to_log_hazard(log_cdf, log_sf))

    def _log_pdf(self, x: Array) -> Array:
        k, at_zero = self.concentration, x < limits().tiny
        y = log_ratio(jnp.where(at_zero, 1, x), self.scale, jnp.where(at_zero, 1, x) - self.scale)
        hazard = jnp.exp(jnp.minimum(k * y, math.log(limits().max) - 8))
        edge = jnp.where(k == 1, 0, jnp.where(k < 1, jnp.inf, -jnp.inf))
        return jnp.where(at_zero, edge, (k - 1) * y - hazard) + log(k / self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return from_log_hazard(self.concentration * log_ratio(x, self.scale, x - self.scale))

    def _moments(self) -> tuple[Any, Any]:
        power = 1 / self.concentration
        mean = self.scale * jnp.exp(lax.lgamma(1 + power))
        return mean, jnp.expm1(_log_moment_ratio(power)) * mean * mean

    def _underflows(self) -> list[Underflow]:
        mass = jnp.exp(self.concentration * (math.log(limits().tiny) - jnp.log(self.scale)))
        return [underflow_at_zero(mass, self.scale)]

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        # Below 1/2, a smaller concentration would only pile the draws up at 0.
        wider = self.concentration / self._widening(factor, floor)
        return replace(self, concentration=jnp.maximum(wider, jnp.minimum(self.concentration, 0.5)))

    def _units(self) -> dict[str, Array | float]:
        return {"scale": 0.8 / jnp.maximum(self.concentration, 1), "concentration": 0.6}


def _log_moment_ratio(h: Array) -> Array:
    """The log of the mean square over the squared mean, for a concentration of 1 / h."""
    from scipy import special  # SciPy is slow to import.

    # log Gamma(1 + 2h) - 2 log Gamma(1 + h) cancels for a small h, where its series does not.
    terms = [float((-1) ** n * special.zeta(n) * (2**n - 2) / n) for n in range(2, 40)]
    series = h * h * polynomial(terms, jnp.minimum(h, 0.2))
    return jnp.where(h < 0.2, series, lax.lgamma(1 + 2 * h) - 2 * lax.lgamma(1 + h))


@jax.jit
def _power_for(variation: Array) -> Array:
    """One over the concentration that has this coefficient of variation."""

    def excess(goal: Array, h: Array) -> Array:
        return _log_moment_ratio(jnp.clip(h, 0, 1e6)) - goal

    return solve_increasing(excess, jnp.log1p(variation * variation), jnp.shape(variation))
