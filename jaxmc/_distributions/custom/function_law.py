"""What the scalar laws that are given by a user's function share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.arguments import as_real, is_traced
from ..base.drawable import Bound, Truth
from ..base.parameters import Parameter
from ..base.univariate import ByPlainTails


def even_levels() -> Array:
    return (jnp.arange(512, dtype=float) + 0.5) / 512


def as_interval(low: Parameter, high: Parameter, owner: str) -> tuple[Array, Array]:
    first, last = as_real(low, "low"), as_real(high, "high")
    if first.ndim or last.ndim or not (is_traced((first, last)) or first < last):
        raise ValueError(
            f"{owner}: `low` and `high` must be single numbers, "
            f"with `low` less than `high`; got {low} and {high}."
        )
    return jnp.asarray(first), jnp.asarray(last)


def derivative_at(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


class FunctionLaw(ByPlainTails):
    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def _failure(self) -> str:
        return "the function gave NaN. Check it near the ends of its range."

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return False

    def _unless_atoms(self, log_pdf: Array) -> Array:
        """NaN for a law with jumps, which has no density."""
        law = lax.stop_gradient(self)
        levels = even_levels()
        x = law._quantile(levels - (levels > 0.5))
        return jnp.where(jnp.all(jnp.diff(x) > 0), log_pdf, jnp.nan)
