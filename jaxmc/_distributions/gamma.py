"""The gamma and chi-square families."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import clip_value, limits
from .._numerics.elementary import exp_remainder, log, log1p, log_ratio, stirling_remainder
from .._numerics.log_concave import (
    LogConcave,
    Rule,
    exact_rule,
    rise,
)
from .._numerics.pytrees import assemble, pytree, replace
from .base import Distribution, Parameter, Underflow
from .constraints import POSITIVE
from .fitted import FittedFamily
from .scalar import underflow_at_zero


class LogGamma(LogConcave):
    """The law of t = log(X / E X), for a gamma variable X of concentration a."""

    def __init__(self, a: Array) -> None:
        self.a = a
        self.log_peak = 0.5 * log(a / (2 * math.pi)) - stirling_remainder(a)
        self.split = self.split_for(a)

    @staticmethod
    def split_for(a: Array) -> Array:
        """Just above the mean, but no lower than X = 0.3, where a small a changes character."""
        return lax.stop_gradient(log1p(0.075 / (0.25 + a) / a))

    def log_density(self, t: Array) -> Array:
        # Loader's (2000) form: the usual one subtracts numbers of size a log a.
        return self.log_peak - self.a * exp_remainder(t)

    def within_range(self, t: Array) -> Array:
        """t, lowered to where X and exp(t) are still floats."""
        return jnp.minimum(t, math.log(limits().max) - 8 - jnp.maximum(log(self.a), 0))

    def log_density_slope(self, t: Array) -> Array:
        return -self.a * jnp.expm1(t)

    def mills_ratio(self, t: Array, upper: Array, rule: Rule) -> Array:
        x, excess = self.a * jnp.exp(t), self.a * jnp.expm1(t)
        # Below, one integration by parts raises a by 1, so that the integrand decays quickly.
        rate = jnp.where(upper, excess, 1 - excess)
        drop = rule.drop
        reach = jnp.minimum(drop / abs(rate), rise(drop / x, upper))
        integral = rule.integrate(
            lambda s: -rate * s - x * exp_remainder(jnp.where(upper, s, -s)), reach
        )
        return jnp.where(upper, integral, (1 + x * integral) / self.a)

    def reach(self, drop: Array, upper: Array) -> Array:
        far = rise(drop / self.a + exp_remainder(self.split), upper)
        return jnp.where(upper, far - self.split, far + self.split)

    def asymptote(self, upper: Array) -> tuple[Array, Array]:
        straight_from = self.a * (exact_rule().drop + 2 + log1p(self.a))
        return jnp.where(upper, 0, 1 / self.a), jnp.where(upper, jnp.inf, straight_from)


class GammaLike(FittedFamily):
    """A family that has a `concentration` and a `rate`, as parameters or as properties."""

    concentration: Any
    rate: Any
    _law = LogGamma

    def _support(self) -> tuple[Any, Any]:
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

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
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
    """

    concentration: Array
    rate: Array
    _constraints = {"concentration": POSITIVE, "rate": POSITIVE}

    def __init__(self, concentration: Parameter, rate: Parameter = 1.0) -> None:
        self._set(concentration=concentration, rate=rate)

    def _moved(self, step: Self, frozen: Self) -> Self:
        a, rate = self.concentration, self.rate
        # The mean and the concentration are orthogonal, so the rate follows the concentration
        # where it can. Otherwise a change of concentration moves the mean too.
        follows = not (frozen.rate or frozen.concentration) and rate.shape == self.event_shape
        unit = 1.0 if follows else lax.rsqrt(1 + a)
        growth = jnp.exp(step.concentration * self._unit(a, unit))
        rate_growth = jnp.exp(step.rate * self._unit(rate, lax.rsqrt(jnp.maximum(a, 1))))
        return replace(
            self, concentration=a * growth, rate=rate * rate_growth * (growth if follows else 1)
        )


@pytree
class Chi2(GammaLike):
    """The chi-square law with `df` degrees of freedom: `Gamma(df / 2, 1 / 2)`."""

    df: Array
    _constraints = {"df": POSITIVE}

    def __init__(self, df: Parameter) -> None:
        self._set(df=df)

    @property
    def concentration(self) -> Array:  # type: ignore[override]
        return self.df / 2

    @property
    def rate(self) -> Array:  # type: ignore[override]
        return jnp.asarray(0.5, self.df.dtype)

    def _units(self) -> dict[str, Any]:
        return {"df": lax.rsqrt(1 + self.df / 2)}
