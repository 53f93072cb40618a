"""The Weibull family."""

import math
from typing import Any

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
from ..base.constraints import POSITIVE
from ..base.diagnosable import Underflow
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from ..base.scalar import ScalarFamily, clip_positive, underflow_at_zero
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
        from scipy import special  # SciPy is slow to import.

        h = 1 / self.concentration
        mean = self.scale * jnp.exp(lax.lgamma(1 + h))
        # log Gamma(1 + 2h) - 2 log Gamma(1 + h) cancels for a small h, where its series does not.
        terms = [float((-1) ** n * special.zeta(n) * (2**n - 2) / n) for n in range(2, 40)]
        series = h * h * polynomial(terms, jnp.minimum(h, 0.2))
        excess = jnp.where(h < 0.2, series, lax.lgamma(1 + 2 * h) - 2 * lax.lgamma(1 + h))
        return mean, jnp.expm1(excess) * mean * mean

    def _underflows(self) -> list[Underflow]:
        mass = jnp.exp(self.concentration * (math.log(limits().tiny) - jnp.log(self.scale)))
        return [underflow_at_zero(mass, self.scale)]

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        # Below 1/2, a smaller concentration would only pile the draws up at 0.
        wider = self.concentration / self._widening(factor, floor)
        return replace(self, concentration=jnp.maximum(wider, jnp.minimum(self.concentration, 0.5)))

    def _units(self) -> dict[str, Array | float]:
        return {"scale": 0.8 / jnp.maximum(self.concentration, 1), "concentration": 0.6}
