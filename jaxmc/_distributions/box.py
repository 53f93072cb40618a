"""Boxes to integrate over."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.arrays import as_real, is_traced
from .._numerics.elementary import log
from .._numerics.pytrees import assemble, pytree, static
from .._numerics.xla import reduce_entries
from .._points.stream import unfold
from .base import Parameter, Requirement
from .closed_form import Cauchy, Uniform
from .constraints import BOUND
from .scalar import ScalarFamily
from .univariate import ByPlainTails


@pytree
class Box(ByPlainTails, ScalarFamily):
    """A box to integrate over. In place of `dist`, it turns an expectation into an integral.

    The bounds are those of `integrate`, and may be infinite. Draws are uniform on a finite side,
    have the density 1 / (1 + distance)^2 on a half-line, and are Cauchy on a line.

    >>> import jax, jaxmc as mc
    >>> print(f"{mc.estimate(jax.random.key(0), lambda x: x, mc.Box(0, 4), 1e6).value:.0f}")
    8
    """

    lower: Array
    upper: Array
    finite: bool = static()
    """Whether all bounds are known to be finite, which saves the other cases' arithmetic."""
    _constraints = {"lower": BOUND, "upper": BOUND}

    def __init__(self, lower: Parameter, upper: Parameter) -> None:
        bounds = as_real(lower, "lower"), as_real(upper, "upper")
        vars(self).update(
            finite=not is_traced(bounds) and all(np.isfinite(b).all() for b in bounds)
        )
        self._set(lower=bounds[0], upper=bounds[1])

    def __repr__(self) -> str:
        return f"Box(lower={self.lower}, upper={self.upper})"

    def _requirements(self) -> Iterator[Requirement]:
        yield Requirement("lower", "less than `upper`", self.lower < self.upper)

    def _support(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _by_side(self, finite: Any, rising: Any, falling: Any, whole: Any) -> Any:
        """Choose for each entry among functions of a Uniform, of a finite end, and of a Cauchy."""
        if self.finite:
            return finite(assemble(Uniform, low=self.lower, high=self.upper))
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        both = has_lower & has_upper
        low, high = jnp.where(both, self.lower, 0), jnp.where(both, self.upper, 1)
        cases = (
            finite(assemble(Uniform, low=low, high=high)),
            rising(jnp.where(has_lower, self.lower, 0)),
            falling(jnp.where(has_upper, self.upper, 0)),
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

    def _volume(self, draws: Array) -> Array:
        """One over the density of each draw in a batch."""
        stretch = jnp.atleast_1d(self._with_batch_axes(1)._stretch(draws))
        stretch = jnp.broadcast_to(stretch, (*self.event_shape, stretch.shape[-1]))
        return reduce_entries(jnp.multiply, jnp.prod, stretch, range(stretch.ndim - 1))

    def _log_pdf(self, x: Array) -> Array:
        return -log(self._stretch(x))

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
