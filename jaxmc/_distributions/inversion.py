"""Inversion of a user's quantile function or CDF."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import as_real, clip_value, is_traced, limits
from .._numerics.elementary import log
from .._numerics.pytrees import assemble, pytree
from .._numerics.roots import solve_increasing
from .._points.stream import unfold
from .._tracing.form import SCALAR
from .._tracing.traced import Traced, trace_scalar
from .base import Distribution, Parameter, Requirement
from .closed_form import Uniform
from .constraints import OPEN_BOUND
from .piecewise import search_grid
from .univariate import ByPlainTails


def _even_levels() -> Array:
    return (jnp.arange(512, dtype=float) + 0.5) / 512


def as_interval(low: Parameter, high: Parameter, owner: str) -> tuple[Array, Array]:
    first, last = as_real(low, "low"), as_real(high, "high")
    if first.ndim or last.ndim or not (is_traced((first, last)) or first < last):
        raise ValueError(
            f"{owner}: `low` and `high` must be single numbers, "
            f"with `low` less than `high`; got {low} and {high}."
        )
    return jnp.asarray(first), jnp.asarray(last)


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _inside_unit(u: Array) -> Array:
    return clip_value(u, limits().tiny, 1 - limits().epsneg)


class _UsersLaw(ByPlainTails):
    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def _failure(self) -> str:
        return "the function gave NaN. Check it near the ends of its range."

    def _covers(self, low: Any, high: Any) -> Any:
        return False

    def _unless_atoms(self, log_pdf: Array) -> Array:
        """NaN for a law with jumps, which has no density."""
        law = lax.stop_gradient(self)
        levels = _even_levels()
        x = law._quantile(levels - (levels > 0.5))
        return jnp.where(jnp.all(jnp.diff(x) > 0), log_pdf, jnp.nan)


@pytree
class FromQuantile(_UsersLaw):
    """The scalar law of `icdf(U)`, for a uniform U.

    Args:
        icdf: The quantile function, of one number strictly between 0 and 1.
        isf: Optionally, the x with P(X > x) = p as a function of p. Without it the upper tail ends
            where 1 - p rounds to 1, which in float32 is at p = 6e-8.

    The CDF comes from bisection, and the density from autodiff.
    """

    _icdf: Traced
    _isf: Traced | None

    def __init__(self, icdf: Callable, isf: Callable | None = None) -> None:
        upper = None if isf is None else trace_scalar(isf, "isf", SCALAR)
        vars(self).update(_icdf=trace_scalar(icdf, "icdf", SCALAR), _isf=upper)
        self._raise_if_invalid()

    def _requirements(self) -> Iterator[Requirement]:
        wording = "finite and increasing between 0 and 1, and agree with `isf` if that is given"
        yield Requirement("icdf", wording, _is_quantile(self))

    def _users_maps(self) -> list[tuple[Traced, Distribution]]:
        level = assemble(Uniform, low=jnp.zeros(()), high=jnp.ones(()))
        return [(function, level) for function in (self._icdf, self._isf) if function is not None]

    def _quantile(self, point: Array) -> Array:
        if self._isf is None:
            return self._icdf.entrywise(_inside_unit(unfold(point)))
        tail = jnp.where(point < 0, -point, point)
        return jnp.where(point < 0, self._isf.entrywise(tail), self._icdf.entrywise(tail))

    def _point_of(self, x: Array) -> tuple[Array, Array]:
        upper = x > self._quantile(jnp.array(0.5))

        def excess(inputs: Any, tail: Array) -> Array:
            law, x = inputs
            inside = clip_value(tail, limits().tiny, 0.5)
            found = law._quantile(jnp.where(upper, -inside, inside))
            # An atom at x belongs to the lower tail, so equality there is not yet past it.
            gap = jnp.where(upper, x - found, jnp.where(found == x, -limits().tiny, found - x))
            return jnp.where(tail >= 0.5, jnp.inf, jnp.where(tail < 0, -jnp.inf, gap))

        tail = solve_increasing(excess, (self, x), x.shape)
        return jnp.where(upper, -tail, tail), upper

    def _tails(self, x: Array) -> tuple[Array, Array]:
        point, upper = self._point_of(x)
        return jnp.where(upper, 1 + point, point), jnp.where(upper, -point, 1 - point)

    def _support(self) -> tuple[Any, Any]:
        low, high = self._quantile(jnp.array([2.0**-64, -(2.0**-64)]))
        return low, high

    def _log_pdf(self, x: Array) -> Array:
        point, upper = self._point_of(x)
        point = jnp.where(abs(point) < 2.0**-64, jnp.where(upper, -(2.0**-64), 2.0**-64), point)
        return self._unless_atoms(-log(_slope(self._quantile, point)))


@jax.jit
def _is_quantile(law: FromQuantile) -> Array:
    law, levels = lax.stop_gradient(law), _even_levels()
    x = law._icdf.entrywise(levels)
    slack = 1e-4 * (abs(x) + x[384] - x[128])
    other = x if law._isf is None else law._isf.entrywise(1 - levels)
    return jnp.all(jnp.isfinite(x) & (abs(other - x) <= slack)) & jnp.all(jnp.diff(x) >= -slack[1:])


@pytree
class FromCDF(_UsersLaw):
    """The scalar law with the CDF `cdf`, which is only asked about x from `low` to `high`.

    Each draw is found by bisection, to the last bit: 32 evaluations in float32, and 64 in float64.
    The upper tail ends where the CDF rounds to 1. The density comes from autodiff.
    """

    _cdf: Traced
    low: Array
    high: Array
    _constraints = {"low": OPEN_BOUND, "high": OPEN_BOUND}

    def __init__(
        self, cdf: Callable, low: Parameter = -math.inf, high: Parameter = math.inf
    ) -> None:
        first, last = as_interval(low, high, "FromCDF")
        vars(self).update(_cdf=trace_scalar(cdf, "cdf", SCALAR), low=first, high=last)
        self._raise_if_invalid()

    def _requirements(self) -> Iterator[Requirement]:
        wording = (
            "increasing from 0 to 1 between `low` and `high`; set those if it holds only there"
        )
        yield Requirement("cdf", wording, _is_cdf(self))

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _users_maps(self) -> list[tuple[Traced, Distribution]]:
        return [(self._cdf, self)]

    def _at(self, x: Array) -> Array:
        value = self._cdf.entrywise(clip_value(x, *lax.stop_gradient((self.low, self.high))))
        # Far out, formulas such as exp(x) / (1 + exp(x)) overflow.
        return jnp.where(jnp.isnan(value) & (abs(x) > 80), x > 0, value)

    def _quantile(self, point: Array) -> Array:
        def excess(inputs: Any, x: Array) -> Array:
            law, u = inputs
            return jnp.where(
                x >= law.high, jnp.inf, jnp.where(x < law.low, -jnp.inf, law._at(x) - u)
            )

        # A CDF may round to just below 1 and stay there.
        top = lax.stop_gradient(
            self._at(search_grid(*lax.stop_gradient((self.low, self.high)))[-1])
        )
        x = solve_increasing(
            excess, (self, clip_value(unfold(point), 0, top - limits().epsneg)), point.shape
        )
        return jnp.where(abs(x) < limits().tiny, 0, x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        cdf = clip_value(self._at(x), 0, 1)
        return cdf, 1 - cdf

    def _log_pdf(self, x: Array) -> Array:
        slope = _slope(self._at, x)
        return self._unless_atoms(
            jnp.where(slope <= 0, -jnp.inf, log(jnp.where(slope <= 0, 1, slope)))
        )


@jax.jit
def _is_cdf(law: FromCDF) -> Array:
    law = lax.stop_gradient(law)
    values = law._at(jnp.append(search_grid(law.low, law.high), jnp.minimum(law.high, 1e30)))
    starts = (values[0] >= -1e-5) & ((values[0] <= 1e-5) | (law.low > -jnp.inf))
    return starts & (abs(values[-1] - 1) <= 1e-5) & jnp.all(jnp.diff(values) >= -1e-5)
