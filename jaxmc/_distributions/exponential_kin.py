"""Families that are simple functions of an exponential or a normal variable."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import clip_value, limits, on_host_if_known
from .._numerics.elementary import (
    log,
    log1p,
    log_complement,
    log_of_point,
    log_positive,
    log_ratio,
    polynomial,
)
from .._numerics.pytrees import pytree, replace
from .._points.normals import standard_normal
from .base import Distribution, Parameter, Underflow, coarseness
from .closed_form import normal_from_logs, normal_log_tails, step_towards
from .constraints import POSITIVE, POSITIVE_BOUND, REAL, SCALE
from .scalar import LocationScale, ScalarFamily, underflow_at_zero
from .univariate import both_log_tails

# Below this log, p and -log(1 - p) are the same float.
_LOG_NEGLIGIBLE = -40.0


def _log_hazard(log_p: Array, log_other: Array) -> Array:
    """log(-log(1 - p)), from the logs of p and of 1 - p."""
    small = log_p < _LOG_NEGLIGIBLE
    return jnp.where(small, log_p, log_positive(jnp.where(small, 1, -log_other)))


def _from_log_hazard(log_hazard: Array) -> tuple[Array, Array]:
    """The inverse of `_log_hazard`."""
    small, log_other = log_hazard < _LOG_NEGLIGIBLE, -jnp.exp(log_hazard)
    return jnp.where(small, log_hazard, log_complement(jnp.where(small, -1, log_other))), log_other


def _positive(x: Array) -> Array:
    return clip_value(x, limits().tiny, limits().max)


@pytree
class Laplace(LocationScale):
    """The double exponential law, with density exp(-|x - loc| / scale) / (2 scale)."""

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


@pytree
class Logistic(LocationScale):
    """The logistic law, with CDF 1 / (1 + exp(-(x - loc) / scale))."""

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _quantile(self, point: Array) -> Array:
        size = log1p((1 - 2 * abs(point)) / abs(point))
        return self.loc + jnp.where(point > 0, -self.scale, self.scale) * size

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self.loc + self.scale * (log_cdf - log_sf)

    def _log_pdf(self, x: Array) -> Array:
        return jnp.add(*self._log_tails(x)) - log(self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        z = self._standardised(x)
        shared = -log1p(jnp.exp(jnp.where(z > 0, -z, z)))
        return shared + jnp.where(z > 0, 0, z), shared - jnp.where(z > 0, z, 0)

    def _moments(self) -> tuple[Any, Any]:
        return self.loc, jnp.square(math.pi * self.scale) / 3


@pytree
class Gumbel(LocationScale):
    """The Gumbel law of maxima, with CDF exp(-exp(-(x - loc) / scale))."""

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _quantile(self, point: Array) -> Array:
        return self.loc - self.scale * log_positive(-log_of_point(point))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self.loc - self.scale * _log_hazard(log_sf, log_cdf)

    def _log_pdf(self, x: Array) -> Array:
        z = self._standardised(x)
        return -z - jnp.exp(jnp.minimum(-z, math.log(limits().max) - 8)) - log(self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return _from_log_hazard(-self._standardised(x))[::-1]

    def _moments(self) -> tuple[Any, Any]:
        return self.loc + np.euler_gamma * self.scale, jnp.square(math.pi * self.scale) / 6


@pytree
class LogNormal(ScalarFamily):
    """The law of exp(X), for X normal with mean `loc` and standard deviation `scale`."""

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _quantile(self, point: Array) -> Array:
        return _positive(jnp.exp(self.loc + self.scale * standard_normal(point)))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return _positive(jnp.exp(self.loc + self.scale * normal_from_logs(log_cdf, log_sf)))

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

    def _is_constant(self) -> Any:
        return on_host_if_known(self.scale) == 0

    def _coarseness(self) -> Any:
        """Both the logarithm and the draw are rounded."""
        return coarseness(jnp.where(self.scale == 0, 0, (1 + abs(self.loc)) / self.scale))

    def _underflows(self) -> list[Underflow]:
        mass = self._tails_anywhere(jnp.asarray(limits().tiny))[0]
        return [underflow_at_zero(mass, jnp.exp(self.loc))]

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        least = floor.scale if isinstance(floor, LogNormal) else 0
        return replace(self, scale=jnp.maximum(self.scale * factor, least))

    def _units(self) -> dict[str, Any]:
        return {"loc": self.scale}


@pytree
class Weibull(ScalarFamily):
    """The Weibull law, with P(X > x) = exp(-(x / scale)^concentration)."""

    scale: Array
    concentration: Array
    _constraints = {"scale": POSITIVE, "concentration": POSITIVE}

    def __init__(self, scale: Parameter, concentration: Parameter) -> None:
        self._set(scale=scale, concentration=concentration)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _at(self, log_hazard: Array) -> Array:
        # In two halves, or the power could underflow where the draw does not.
        half = jnp.exp(log_hazard * (0.5 / self.concentration))
        return _positive(self.scale * half * half)

    def _quantile(self, point: Array) -> Array:
        return self._at(log_positive(-log_of_point(-point)))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self._at(_log_hazard(log_cdf, log_sf))

    def _log_pdf(self, x: Array) -> Array:
        k, at_zero = self.concentration, x < limits().tiny
        y = log_ratio(jnp.where(at_zero, 1, x), self.scale, jnp.where(at_zero, 1, x) - self.scale)
        hazard = jnp.exp(jnp.minimum(k * y, math.log(limits().max) - 8))
        edge = jnp.where(k == 1, 0, jnp.where(k < 1, jnp.inf, -jnp.inf))
        return jnp.where(at_zero, edge, (k - 1) * y - hazard) + log(k / self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return _from_log_hazard(self.concentration * log_ratio(x, self.scale, x - self.scale))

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

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        # Below 1/2, a smaller concentration would only pile the draws up at 0.
        wider = self.concentration / self._widening(factor, floor)
        return replace(self, concentration=jnp.maximum(wider, jnp.minimum(self.concentration, 0.5)))

    def _units(self) -> dict[str, Any]:
        return {"scale": 0.8 / jnp.maximum(self.concentration, 1), "concentration": 0.6}


@pytree
class Pareto(ScalarFamily):
    """The Pareto law, with P(X > x) = (scale / x)^alpha for x above `scale`."""

    scale: Array
    alpha: Array
    _constraints = {"scale": POSITIVE_BOUND, "alpha": POSITIVE}

    def __init__(self, scale: Parameter, alpha: Parameter) -> None:
        self._set(scale=scale, alpha=alpha)

    def _support(self) -> tuple[Any, Any]:
        return self.scale, math.inf

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        x = self.scale * jnp.exp(log_sf * (-1 / self.alpha))
        return clip_value(
            x, step_towards(*lax.stop_gradient((self.scale, 2 * self.scale))), limits().max
        )

    def _log_pdf(self, x: Array) -> Array:
        return log(self.alpha / self.scale) - (self.alpha + 1) * log_ratio(
            x, self.scale, x - self.scale
        )

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return both_log_tails(-self.alpha * log_ratio(x, self.scale, x - self.scale), upper=True)

    def _moments(self) -> tuple[Any, Any]:
        alpha = self.alpha
        mean = self.scale * alpha / jnp.where(alpha > 1, alpha - 1, 1)
        variance = mean * mean / alpha / jnp.where(alpha > 2, alpha - 2, 1)
        return jnp.where(alpha > 1, mean, jnp.inf), jnp.where(alpha > 2, variance, jnp.inf)

    def _centre(self) -> Array:
        return self.scale * 2 ** (1 / self.alpha)

    def _spread(self) -> Array:
        return self._centre() / self.alpha

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        return replace(self, alpha=jnp.maximum(self.alpha / factor, jnp.minimum(self.alpha, 0.5)))
