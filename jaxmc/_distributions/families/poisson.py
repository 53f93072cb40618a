"""The Poisson family."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.pytrees import assemble, pytree
from ..._numerics.elementary import log, log_ratio
from ..base.constraints import NOT_NEGATIVE
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from .common.counts import CountFamily, at_least_tiny
from .common.log_gamma import LogGamma
from .negative_binomial import NegativeBinomial


@pytree
class Poisson(CountFamily):
    """The Poisson law with mean `rate`.

    Args:
        rate: The mean, which may be 0.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Poisson(3).variance)
        3.0
    """

    rate: Array
    _constraints = {"rate": NOT_NEGATIVE}

    def __init__(self, rate: Parameter) -> None:
        self._set(rate=rate)

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, jnp.where(self.rate > 0, jnp.inf, 0.0)

    def _waiting_time(self, k: Array) -> tuple[LogGamma, Array]:
        """The law of the time of event k + 1, and the place of `rate` in it."""
        rate = at_least_tiny(self.rate)
        return LogGamma(k + 1), log_ratio(rate, k + 1, (rate - k) - 1)

    def _log_pmf(self, k: Array) -> Array:
        law, t = self._waiting_time(k)
        return jnp.where(k == 0, -self.rate, law.log_density(t) - log(at_least_tiny(self.rate)))

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        law, t = self._waiting_time(k)
        return law.log_tails(t)[::-1]

    def _moments(self) -> tuple[Any, Any]:
        return self.rate, self.rate

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        excess = jnp.maximum(self._widening(factor, floor) ** 2 - 1, 1e-3)
        count = at_least_tiny(self.rate / excess)
        return assemble(
            NegativeBinomial, total_count=count, probs=excess / (1 + excess), _excess=None
        )

    def _units(self) -> dict[str, Array | float]:
        return {"rate": lax.rsqrt(1 + self.rate)}
