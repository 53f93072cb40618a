"""A scalar law from its quantile function."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import assemble, pytree
from ..._numerics.elementary import log
from ..._numerics.roots import solve_increasing
from ..._streams.stream import SMALLEST_TAIL, inside_unit
from ..._tracing.form import SCALAR
from ..._tracing.traced import Traced, trace_scalar
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Requirement
from ..families.uniform import Uniform
from .function_law import FunctionLaw, derivative_at, even_levels


@pytree
class FromQuantile(FunctionLaw):
    """The scalar law of `icdf(U)`, for a uniform U.

    The CDF comes from bisection, and the density from autodiff.

    Args:
        icdf: The quantile function, of one number strictly between 0 and 1.
        isf: Optionally, the x with P(X > x) = p as a function of p. Without it the upper tail ends
            where 1 - p rounds to 1, which in float32 is at p = 6e-8.

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.FromQuantile(lambda u: u**2).cdf(0.25):.2f}")
        0.50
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

    def _rounded_coordinates(self) -> np.ndarray:
        return np.array([self._isf is None])

    def _quantile(self, point: Array) -> Array:
        if self._isf is None:
            return self._icdf.entrywise(inside_unit(point))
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

    def _support(self) -> tuple[Bound, Bound]:
        low, high = self._quantile(jnp.array([SMALLEST_TAIL, -SMALLEST_TAIL]))
        return low, high

    def _log_pdf(self, x: Array) -> Array:
        point, upper = self._point_of(x)
        point = jnp.where(
            abs(point) < SMALLEST_TAIL, jnp.where(upper, -SMALLEST_TAIL, SMALLEST_TAIL), point
        )
        return self._unless_atoms(-log(derivative_at(self._quantile, point)))


@jax.jit
def _is_quantile(law: FromQuantile) -> Array:
    law, levels = lax.stop_gradient(law), even_levels()
    x = law._icdf.entrywise(levels)
    slack = 1e-4 * (abs(x) + x[384] - x[128])
    other = x if law._isf is None else law._isf.entrywise(1 - levels)
    return jnp.all(jnp.isfinite(x) & (abs(other - x) <= slack)) & jnp.all(jnp.diff(x) >= -slack[1:])
