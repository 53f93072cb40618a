"""The uniform, normal, exponential and Cauchy families."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import check_not_merged, clip_value, limits, on_host_if_known
from .._numerics.elementary import (
    cotangent_pi,
    log,
    log1p_square,
    normal_from_log_sf,
    normal_log_sf,
)
from .._numerics.pytrees import pytree, replace
from .._points.normals import standard_normal
from .base import BatchFunction, Distribution, Parameter, Requirement
from .constraints import BOUND, POSITIVE, REAL, SCALE
from .scalar import LocationScale, ScalarFamily
from .univariate import ByPlainTails, both_log_tails


@pytree
class Uniform(ByPlainTails, ScalarFamily):
    """The uniform law between `low` and `high`. Draws equal an end only if the two are equal."""

    low: Array
    high: Array
    _constraints = {"low": BOUND, "high": BOUND}

    def __init__(self, low: Parameter = 0.0, high: Parameter = 1.0) -> None:
        self._set(low=low, high=high)
        check_not_merged(low, high, "Uniform: `low` must be less than `high`")

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        with np.errstate(over="ignore"):
            width = self.high - self.low
        yield Requirement(
            "low", "less than `high`, by a finite amount, or equal to it", SCALE.holds(width)
        )

    def _is_constant(self) -> Any:
        return on_host_if_known(self.low) == on_host_if_known(self.high)

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _quantile(self, point: Array) -> Array:
        x = jnp.where(point < 0, self.high, self.low) + (self.high - self.low) * point
        low, high = lax.stop_gradient((self.low, self.high))
        return clip_value(x, step_towards(low, high), step_towards(high, low))

    def _log_pdf(self, x: Array) -> Array:
        return -log(self.high - self.low)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        return (x - self.low) / width, (self.high - x) / width

    def _moments(self) -> tuple[Any, Any]:
        return self.low / 2 + self.high / 2, jnp.square(self.high - self.low) / 12


def step_towards(start: Array, end: Any) -> Array:
    """The next float from `start`, skipping subnormal numbers, which XLA flushes to zero."""
    return jnp.where(start == 0, jnp.sign(end) * limits().tiny, jnp.nextafter(start, end))


def normal_log_tails(z: Array) -> tuple[Array, Array]:
    return both_log_tails(normal_log_sf(jnp.where(z < 0, -z, z)), upper=z >= 0)


def normal_from_logs(log_cdf: Array, log_sf: Array) -> Array:
    lower = log_cdf < log_sf
    size = normal_from_log_sf(jnp.where(lower, log_cdf, log_sf))
    return jnp.where(lower, -size, size)


@pytree
class Normal(LocationScale):
    """The normal law with mean `loc` and standard deviation `scale`."""

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}
    _reach = math.inf

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _quantile(self, point: Array) -> Array:
        return self.loc + self.scale * standard_normal(point)

    def _log_pdf(self, x: Array) -> Array:
        z = self._standardised(x)
        return -0.5 * z * z - (log(self.scale) + 0.5 * math.log(2 * math.pi))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return normal_log_tails(self._standardised(x))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self.loc + self.scale * normal_from_logs(log_cdf, log_sf)

    def _moments(self) -> tuple[Any, Any]:
        return self.loc, jnp.square(self.scale)

    def _from_scores(self, count: int) -> BatchFunction:
        family = self._with_batch_axes(2)
        return lambda z: family.loc + family.scale * self._by_entry(z)

    def _score_direction(self, direction: Array) -> Array:
        return (self.scale * direction).ravel()


@pytree
class Exponential(ScalarFamily):
    """The exponential law with mean `1 / rate`."""

    rate: Array
    _constraints = {"rate": POSITIVE}

    def __init__(self, rate: Parameter = 1.0) -> None:
        self._set(rate=rate)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return log_sf * (-1 / self.rate)

    def _log_pdf(self, x: Array) -> Array:
        return log(self.rate) - self.rate * x

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return both_log_tails(-self.rate * x, upper=True)

    def _moments(self) -> tuple[Any, Any]:
        return 1 / self.rate, jnp.square(1 / self.rate)

    def _spread(self) -> Array:
        return 1 / self.rate

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        return replace(self, rate=self.rate / self._widening(factor, floor))


@pytree
class Cauchy(ByPlainTails, LocationScale):
    """The Cauchy law with median `loc` and quartiles at `loc` +- `scale`."""

    loc: Array
    scale: Array
    _constraints = {"loc": REAL, "scale": SCALE}

    def __init__(self, loc: Parameter = 0.0, scale: Parameter = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _quantile(self, point: Array) -> Array:
        return self.loc - self.scale * cotangent_pi(point)

    def _log_pdf(self, x: Array) -> Array:
        return -log1p_square(self._standardised(x)) - (log(self.scale) + math.log(math.pi))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z = self._standardised(x)
        return jnp.arctan2(1, -z) / math.pi, jnp.arctan2(1, z) / math.pi

    def _moments(self) -> tuple[Any, Any]:
        return jnp.nan, jnp.nan
