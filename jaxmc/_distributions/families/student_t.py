"""Student's t family."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.arrays import xp
from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import pytree
from ..._numerics.elementary import log, log1p, log1p_square, stirling_remainder
from ..._numerics.log_concave import LogConcave, Rule, exact_rule
from ..abilities.float_limits import Underflow
from ..base.constraints import POSITIVE, REAL, SCALE
from ..base.parameters import Parameter
from ..base.scalar import LocationScale, overflow
from .common.fitted import FittedFamily


class HyperbolicT(LogConcave):
    """The law of t = asinh(T / sqrt(df)), whose density is proportional to cosh(t)^-df."""

    def __init__(self, df: Array) -> None:
        self.df = df
        self.split = xp.zeros_like(df)
        half = df / 2
        # -log Beta(df / 2, 1 / 2), by Stirling's series so that nothing large cancels.
        self.log_peak = (
            0.5 * log(half / math.pi)
            + (half * log1p(1 / df) - 0.5)
            + (stirling_remainder(half + 0.5) - stirling_remainder(half))
        )

    def split_point(self) -> Array:
        return xp.full_like(self.df, 0.5)

    def log_density(self, t: Array) -> Array:
        return self.log_peak - self.df * _log_cosh(t)

    def log_density_slope(self, t: Array) -> Array:
        return -self.df * xp.tanh(t)

    def mills_ratio(self, t: Array, upper: Array, rule: Rule) -> Array:
        # One integration by parts raises df by 2, so that the integrand decays quickly.
        power, slope = self.df + 2, xp.tanh(xp.where(upper, t, -t))
        drop = rule.drop / power
        reach = xp.minimum(drop / abs(slope), _inverse_log_cosh(drop))

        def log_integrand(s: Array) -> Array:
            grown = xp.expm1(s)
            return -power * log1p(grown * (grown + slope * (grown + 2)) / (2 * xp.exp(s)))

        integral = rule.integrate(log_integrand, reach)
        return (slope + (self.df + 1) * xp.exp(-2 * _log_cosh(t)) * integral) / self.df

    def reach(self, drop: Array, upper: Array) -> Array:
        return _inverse_log_cosh(drop / self.df)

    def asymptote(self, upper: Array) -> tuple[Array, Array]:
        return 1 / self.df, self.df * exact_rule().drop / 2


def _log_cosh(t: Array) -> Array:
    far = abs(t) > 20
    grown = xp.expm1(xp.where(far, 0, abs(t)))
    return xp.where(far, abs(t) - math.log(2), log1p(grown * grown / (2 * grown + 2)))


def _inverse_log_cosh(y: Array) -> Array:
    return y + log1p(xp.sqrt(-xp.expm1(-2 * y)))


@pytree
class StudentT(FittedFamily, LocationScale):
    """Student's t law with `df` degrees of freedom, shifted by `loc` and stretched by `scale`.

    A draw beyond the largest float, which takes a `df` well below 1, is lowered to that float.

    Args:
        df: The degrees of freedom, which need not be whole.
        loc: The median.
        scale: The factor on a standard t variable.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.StudentT(4).variance)
        2.0
    """

    df: Array
    loc: Array
    scale: Array
    _constraints = {"df": POSITIVE, "loc": REAL, "scale": SCALE}
    _law = HyperbolicT

    def __init__(self, df: Parameter, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(df=df, loc=loc, scale=scale)

    def _shape_parameters(self) -> tuple[Array, ...]:
        return (self.df,)

    def _from_coordinate(self, t: Array) -> Array:
        size = jnp.where(t < 0, -t, t)
        sinh = -jnp.expm1(-2 * size) * jnp.exp(size) / 2
        x = self.loc + self.scale * jnp.sqrt(self.df) * jnp.where(t < 0, -sinh, sinh)
        return clip_value(x, -limits().max, limits().max)

    def _ratio(self, x: Array) -> Array:
        ratio = self._standardised(x) / jnp.sqrt(self.df)
        return clip_value(ratio, -limits().max, limits().max)

    def _log_pdf(self, x: Array) -> Array:
        log_peak = HyperbolicT(self.df).log_peak - 0.5 * log(self.df) - log(self.scale)
        return log_peak - (self.df + 1) / 2 * log1p_square(self._ratio(x))

    def _coordinate(self, x: Array) -> Array:
        return jnp.arcsinh(self._ratio(x))

    def _underflows(self) -> list[Underflow]:
        return [overflow(limits().tiny ** self.df, self._centre())]

    def _moments(self) -> tuple[Any, Any]:
        df = self.df
        finite = jnp.square(self.scale) * df / jnp.where(df > 2, df - 2, 1)
        variance = jnp.where(df > 2, finite, jnp.where(df > 1, jnp.inf, jnp.nan))
        return jnp.where(df > 1, self.loc, jnp.nan), variance
