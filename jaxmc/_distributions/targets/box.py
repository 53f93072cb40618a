"""Boxes to integrate over."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import as_real, check_not_merged, is_traced
from ..._backend.pytrees import assemble, pytree, static
from ..._backend.xla.reductions import reduce_entries
from ..._numerics.elementary import log
from ..._streams.stream import unfold
from ..base.constraints import BOUND, OPEN_BOUND
from ..base.drawable import Bound
from ..base.parameters import Parameter, Requirement
from ..base.scalar import ScalarFamily
from ..base.univariate import ByPlainTails
from ..families.cauchy import Cauchy
from ..families.uniform import Uniform


@pytree
class Box(ByPlainTails, ScalarFamily):
    """A box to integrate over. In place of `dist`, it turns an expectation into an integral.

    The bounds are those of `integrate`, and may be infinite, equal or reversed. Draws are uniform
    on a finite side, have the density 1 / (1 + distance)^2 on a half-line, and are Cauchy on a
    line.

    In a list of bounds, one may be a function of the array of the earlier coordinates, as in
    `Box([0, 0], [1, lambda x: 1 - x[0]])`. Every draw then lies in that region.

    Args:
        lower: The lower bounds. With `upper`, they broadcast to the shape of a draw.
        upper: The upper bounds.

    Example:
        >>> import jax, jaxmc as mc
        >>> print(f"{mc.estimate(jax.random.key(0), lambda x: x, mc.Box(0, 4), 1e6).value:.0f}")
        8
    """

    lower: Array
    upper: Array
    finite: bool = static()
    """Whether all bounds are known to be finite, which saves the other cases' arithmetic."""
    _constraints = {"lower": BOUND, "upper": BOUND}
    _is_region = True
    _nested: ClassVar[Any]
    """`NestedBox`, which is made of boxes and so sets this itself."""

    def __new__(cls, lower: Parameter = 0, upper: Parameter = 0) -> Any:
        if not any(map(callable, jax.tree.leaves((lower, upper)))):
            return super().__new__(cls)
        return cls._nested(lower, upper)

    def __init__(self, lower: Parameter, upper: Parameter) -> None:
        bounds = as_real(lower, "lower"), as_real(upper, "upper")
        vars(self).update(
            finite=not is_traced(bounds) and all(np.isfinite(b).all() for b in bounds)
        )
        self._set(lower=bounds[0], upper=bounds[1])
        check_not_merged(lower, upper, "`lower` and `upper` must stay apart")

    def __repr__(self) -> str:
        return f"Box(lower={self.lower}, upper={self.upper})"

    def _requirements(self) -> Iterator[Requirement]:
        for name in self._constraints:
            yield Requirement(name, OPEN_BOUND.wording, OPEN_BOUND.holds(getattr(self, name)))

    def _support(self) -> tuple[Bound, Bound]:
        is_reversed = self.lower > self.upper
        return jnp.where(is_reversed, self.upper, self.lower), jnp.where(
            is_reversed, self.lower, self.upper
        )

    def _is_empty(self) -> Array:
        return jnp.any(self.lower == self.upper)

    def _integral_of(self, constant: float) -> Array:
        volume = lax.stop_gradient(jnp.prod(self.upper - self.lower))
        return jnp.where(self._is_empty(), 0, constant * volume)

    @property
    def _why_mass_is_missed(self) -> str:
        if self.finite:
            return ""
        return (
            "On an infinite side of the box, draws lie on a scale of 1. If f lives on another "
            "scale or far from there, no n is enough: rescale x, or give a `proposal` on that "
            "scale, such as jaxmc.Exponential(1 / scale)."
        )

    def _coarseness(self) -> Array:
        return jnp.where(self._is_empty(), 0, super()._coarseness())

    def _by_side(self, finite: Any, rising: Any, falling: Any, whole: Any) -> Any:
        """Choose for each entry among functions of a Uniform, of a finite end, and of a Cauchy."""
        lower, upper = self._support()
        if self.finite:
            return finite(assemble(Uniform, low=lower, high=upper))
        # An empty side at infinity stands at 0.
        lower, upper = (jnp.where(jnp.isinf(x) & (lower == upper), 0, x) for x in (lower, upper))
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        both = has_lower & has_upper
        low, high = jnp.where(both, lower, 0), jnp.where(both, upper, 1)
        cases = (
            finite(assemble(Uniform, low=low, high=high)),
            rising(jnp.where(has_lower, lower, 0)),
            falling(jnp.where(has_upper, upper, 0)),
        )
        unbounded = jnp.where(has_upper, cases[2], whole(Cauchy()))
        return jnp.where(both, cases[0], jnp.where(has_lower, cases[1], unbounded))

    def _quantile(self, point: Array) -> Array:
        return self._by_side(
            lambda uniform: uniform._quantile(point),
            lambda end: end + unfold(point) / unfold(-point),
            lambda end: end - unfold(-point) / unfold(point),
            lambda cauchy: cauchy._quantile(point),
        )

    def _stretch(self, x: Array) -> Array:
        """One over the density of each entry."""

        def from_end(end: Array) -> Array:
            return jnp.square(1 + abs(x - end))

        return self._by_side(
            lambda uniform: uniform.high - uniform.low,
            from_end,
            from_end,
            lambda _: np.pi * (1 + x * x),
        )

    def _integration_factor(self, draws: Array) -> Array:
        """One over the density of each draw in a batch, negative for each reversed side."""
        box = self._with_batch_axes(1)
        stretch = jnp.atleast_1d(jnp.where(box.lower > box.upper, -1, 1) * box._stretch(draws))
        stretch = jnp.broadcast_to(stretch, (*self.event_shape, stretch.shape[-1]))
        return reduce_entries(jnp.multiply, jnp.prod, stretch, range(stretch.ndim - 1))

    def _log_pdf(self, x: Array) -> Array:
        stretch = self._stretch(x)
        return jnp.where(stretch == 0, -jnp.inf, -log(jnp.where(stretch == 0, 1, stretch)))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        def tail(side: int) -> Array:
            def from_end(end: Array, near: bool) -> Array:
                return (abs(x - end) if near else 1) / (1 + abs(x - end))

            return self._by_side(
                lambda uniform: uniform._tails(x)[side],
                lambda end: from_end(end, side == 0),
                lambda end: from_end(end, side == 1),
                lambda cauchy: cauchy._tails(x)[side],
            )

        return tail(0), tail(1)

    def _moments(self) -> tuple[Any, Any]:
        width = self.upper - self.lower
        return self.lower + width / 2, width * width / 12
