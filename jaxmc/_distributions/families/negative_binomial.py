"""The negative binomial family."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.pytrees import pytree, replace
from ..._numerics.elementary import log
from ..base.constraints import POSITIVE, PROBABILITY
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from .common.counts import CountFamily, at_least_tiny
from .common.logit_beta import LogitBeta
from .common.probabilities import FamilyWithProbs
from .common.trials import beta_at_probs


@pytree
class NegativeBinomial(CountFamily, FamilyWithProbs):
    """The number of successes before `total_count` failures.

    The mean is `total_count * probs / (1 - probs)`, as in NumPyro. SciPy, NumPy and R count the
    other outcome: their p is `1 - probs`.

    Args:
        total_count: The number of failures to wait for, which need not be whole.
        probs: The probability of a success.
        logits: The log of the odds, in place of `probs`.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.NegativeBinomial(3, 0.75).mean)
        9.0
    """

    total_count: Array
    probs: Array
    _excess: Array | None
    _constraints = {"total_count": POSITIVE, "probs": PROBABILITY}

    def __init__(
        self,
        total_count: Parameter,
        probs: Parameter | None = None,
        *,
        logits: Parameter | None = None,
    ) -> None:
        self._set_probs(probs, logits, total_count=total_count)

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, jnp.where(self.probs > 0, jnp.inf, 0.0)

    def _tail_scale(self) -> Any:
        return 1 / self._complement

    def _beta(self, k: Array) -> tuple[LogitBeta, Array]:
        r, p = self.total_count, self.probs
        return beta_at_probs(k + 1, r, self, p * r - self._complement * (k + 1))

    def _log_pmf(self, k: Array) -> Array:
        law, t = self._beta(k)
        inner = law.log_density(t) - log(at_least_tiny(self.probs)) - log(k + self.total_count)
        return jnp.where(k == 0, self.total_count * self._log_complement(), inner)

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        law, t = self._beta(k)
        return law.log_tails(t)[::-1]

    def _moments(self) -> tuple[Any, Any]:
        mean = self.total_count * self.probs / self._complement
        return mean, mean / self._complement

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        rest = self._complement / jnp.minimum(self._widening(factor, floor) ** 2, 100)
        count = at_least_tiny(self._moments()[0] * rest / at_least_tiny(1 - rest))
        return replace(self, total_count=count, probs=1 - rest)

    def _units(self) -> dict[str, Array | float]:
        unit = 0.7 * lax.rsqrt(1 + self.total_count * self.probs)
        return {"total_count": unit, "probs": unit}
