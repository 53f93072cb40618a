"""The gamma family."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import clip_value, limits
from .._numerics.elementary import exp_remainder, log, log1p, stirling_remainder
from .._numerics.log_concave import (
    LogConcave,
    integrate_decay,
    negligible_drop,
)
from .._numerics.pytrees import pytree, replace
from .base import Distribution, Parameter, Underflow
from .constraints import POSITIVE
from .fitted import FittedFamily


class LogGamma(LogConcave):
    """The law of t = log(X / E X), for a gamma variable X of concentration a."""

    def __init__(self, a: Array) -> None:
        self.a = a
        self.log_peak = 0.5 * log(a / (2 * math.pi)) - stirling_remainder(a)
        # Just above the mean, but no lower than X = 0.3, where a small a changes character.
        self.split = lax.stop_gradient(log1p(0.075 / (0.25 + a) / a))

    def log_density(self, t: Array) -> Array:
        # Loader's (2000) form: the usual one subtracts numbers of size a log a.
        return self.log_peak - self.a * exp_remainder(t)

    def log_density_slope(self, t: Array) -> Array:
        return -self.a * jnp.expm1(t)

    def mills_ratio(self, t: Array, upper: Array) -> Array:
        x, excess = self.a * jnp.exp(t), self.a * jnp.expm1(t)
        # Below, one integration by parts raises a by 1, so that the integrand decays quickly.
        rate = jnp.where(upper, excess, 1 - excess)
        drop = negligible_drop()
        reach = jnp.minimum(drop / abs(rate), _rise(drop / x, upper))
        integral = integrate_decay(
            lambda s: -rate * s - x * exp_remainder(jnp.where(upper, s, -s)), reach
        )
        return jnp.where(upper, integral, (1 + x * integral) / self.a)

    def reach(self, drop: Array, upper: Array) -> Array:
        far = _rise(drop / self.a + exp_remainder(self.split), upper)
        return jnp.where(upper, far - self.split, far + self.split)

    def asymptote(self, upper: Array) -> tuple[Array, Array]:
        straight_from = self.a * (negligible_drop() + 2 + log1p(self.a))
        return jnp.where(upper, 0, 1 / self.a), jnp.where(upper, jnp.inf, straight_from)


def _rise(height: Array, upper: Array) -> Array:
    """A bound on the distance from 0 at which `exp_remainder` reaches a height."""
    bound = height + jnp.sqrt(2 * height)
    return jnp.where(upper, log1p(bound), bound)


@pytree
class Gamma(FittedFamily):
    """The gamma law with mean `concentration / rate`.

    SciPy's is `gamma(a=concentration, scale=1 / rate)`. A draw below the smallest normal float,
    which a tiny concentration makes common, is raised to that float.
    """

    concentration: Array
    rate: Array
    _constraints = {"concentration": POSITIVE, "rate": POSITIVE}
    _law = LogGamma

    def __init__(self, concentration: Parameter, rate: Parameter = 1.0) -> None:
        self._set(concentration=concentration, rate=rate)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _shape_parameters(self) -> tuple[Array, ...]:
        return (self.concentration,)

    def _from_coordinate(self, t: Array) -> Array:
        # In two halves, or exp(t) could underflow where the draw does not.
        half = jnp.exp(t / 2)
        return clip_value(self.concentration / self.rate * half * half, limits().tiny, jnp.inf)

    def _log_ratio(self, x: Array) -> Array:
        mean = self.concentration / self.rate
        near = (x > mean / 2) & (x < 2 * mean)
        close = log1p((jnp.where(near, x, mean) - mean) / mean)
        return jnp.where(near, close, log(x) - log(mean))

    def _log_pdf(self, x: Array) -> Array:
        a, at_zero = self.concentration, x < limits().tiny
        x = jnp.where(at_zero, 1, x)
        inside = LogGamma(a).log_density(self._log_ratio(x)) - log(x)
        edge = jnp.where(a == 1, log(self.rate), jnp.where(a < 1, jnp.inf, -jnp.inf))
        return jnp.where(at_zero, edge, inside)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        # Past the cap, the upper tail is 0 in any precision and exp(t) might overflow.
        cap = log1p(2000 / self.concentration) + 1
        return LogGamma(self.concentration).tails(jnp.minimum(self._log_ratio(x), cap))

    def _moments(self) -> tuple[Any, Any]:
        mean = self.concentration / self.rate
        return mean, mean / self.rate

    def _underflows(self) -> list[Underflow]:
        a, tiny = self.concentration, limits().tiny
        # Over Gamma(a + 1), which is near 1 for any a that has much mass there.
        masses = jnp.minimum(jnp.exp(a * (math.log(tiny) + jnp.log(self.rate))), 1)
        at_risk = masses > masses.max() / 100
        drawn, nearby = (jnp.where(at_risk, x, self.mean) for x in (tiny, tiny * 2.0**32))
        return [Underflow(jnp.minimum(masses.sum(), 1), drawn, nearby)]

    def _spread(self) -> Array:
        return jnp.sqrt(self.concentration) / self.rate

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        shrink = jnp.square(self._widening(factor, floor))
        # Below 1, a smaller concentration would only pile the draws up at 0.
        least = jnp.minimum(self.concentration, 1)
        concentration = jnp.maximum(self.concentration / shrink, least)
        return replace(self, concentration=concentration, rate=self.rate / shrink)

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
