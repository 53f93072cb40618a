"""The Pareto family."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import pytree, replace
from ..._numerics.elementary import (
    log,
    log_ratio,
    step_towards,
)
from ..abilities.float_limits import Underflow
from ..base.constraints import POSITIVE, POSITIVE_BOUND
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from ..base.scalar import ScalarFamily, overflow
from ..base.univariate import both_log_tails


@pytree
class Pareto(ScalarFamily):
    """The Pareto law, with P(X > x) = (scale / x)^alpha for x above `scale`.

    Args:
        scale: The smallest value.
        alpha: The tail index. Moments of this order and above do not exist.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Pareto(1, 3).mean)
        1.5
    """

    scale: Array
    alpha: Array
    _constraints = {"scale": POSITIVE_BOUND, "alpha": POSITIVE}

    def __init__(self, scale: Parameter, alpha: Parameter) -> None:
        self._set(scale=scale, alpha=alpha)

    def _support(self) -> tuple[Bound, Bound]:
        return self.scale, math.inf

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        x = self.scale * jnp.exp(log_sf * (-1 / self.alpha))
        return clip_value(
            x, step_towards(*lax.stop_gradient((self.scale, 2 * self.scale))), limits().max
        )

    def _log_pdf(self, x: Array) -> Array:
        return log(self.alpha / self.scale) - (self.alpha + 1) * log_ratio(
            x, self.scale, x - self.scale
        )

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return both_log_tails(-self.alpha * log_ratio(x, self.scale, x - self.scale), upper=True)

    def _moments(self) -> tuple[Any, Any]:
        alpha = self.alpha
        mean = self.scale * alpha / jnp.where(alpha > 1, alpha - 1, 1)
        variance = mean * mean / alpha / jnp.where(alpha > 2, alpha - 2, 1)
        return jnp.where(alpha > 1, mean, jnp.inf), jnp.where(alpha > 2, variance, jnp.inf)

    def _underflows(self) -> list[Underflow]:
        mass = jnp.exp(self.alpha * (jnp.log(self.scale) - math.log(limits().max)))
        return [overflow(mass, 2 * self.scale)]

    def _centre(self) -> Array:
        return self.scale * 2 ** (1 / self.alpha)

    def _spread(self) -> Array:
        return self._centre() / self.alpha

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, alpha=jnp.maximum(self.alpha / factor, jnp.minimum(self.alpha, 0.5)))
