"""The uniform family."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import check_not_merged, on_host_if_known
from ..._backend.autodiff import clip_value
from ..._backend.pytrees import pytree
from ..._numerics.elementary import log, step_towards
from ..base.constraints import BOUND, SCALE
from ..base.drawable import Bound, Truth
from ..base.parameters import Parameter, Requirement
from ..base.scalar import ScalarFamily
from ..base.univariate import ByPlainTails
from .common.from_moments import checked_moments


@pytree
class Uniform(ByPlainTails, ScalarFamily):
    """The uniform law between `low` and `high`. Draws equal an end only if the two are equal.

    Args:
        low: The lower end.
        high: The upper end.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Uniform(1, 3).mean)
        2.0
    """

    low: Array
    high: Array
    _constraints = {"low": BOUND, "high": BOUND}

    def __init__(self, low: Parameter = 0.0, high: Parameter = 1.0) -> None:
        self._set(low=low, high=high)
        check_not_merged(low, high, "Uniform: `low` must be less than `high`")

    @classmethod
    def from_moments(cls, mean: Parameter, sd: Parameter) -> Self:
        """The law with a given mean and standard deviation.

        Args:
            mean: The mean of a draw.
            sd: The standard deviation of a draw.

        Returns:
            A `Uniform`.
        """
        mean, sd = checked_moments(cls, mean, sd)
        return cls(mean - 3**0.5 * sd, mean + 3**0.5 * sd)

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        with np.errstate(over="ignore"):
            width = self.high - self.low
        yield Requirement(
            "low", "less than `high`, by a finite amount, or equal to it", SCALE.holds(width)
        )

    def _is_constant(self) -> Truth:
        return on_host_if_known(self.low) == on_host_if_known(self.high)

    def _support(self) -> tuple[Bound, Bound]:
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
