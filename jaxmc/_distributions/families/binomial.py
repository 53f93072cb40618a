"""The binomial family."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.arguments import is_traced
from ..._backend.pytrees import pytree
from ..._numerics.elementary import log
from ..abilities.outcomes import outcomes_of
from ..base.constraints import PROBABILITY, Constraint
from ..base.drawable import Bound
from ..base.parameters import Parameter
from .common.counts import CountFamily, at_least_tiny
from .common.probabilities import FamilyWithProbs, odds_unit
from .common.trials import beta_at_probs

_WHOLE = Constraint(
    "a whole number, not negative", lambda n: (n >= 0) & (n % 1 == 0), is_bound=True
)


@pytree
class Binomial(CountFamily, FamilyWithProbs):
    """The number of successes in `total_count` independent trials.

    Args:
        total_count: The number of trials.
        probs: The probability of a success.
        logits: The log of the odds, in place of `probs`.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Binomial(8, 0.25).mean)
        2.0
    """

    total_count: Array
    probs: Array
    _excess: Array | None
    _constraints = {"total_count": _WHOLE, "probs": PROBABILITY}

    def __init__(
        self,
        total_count: Parameter,
        probs: Parameter | None = None,
        *,
        logits: Parameter | None = None,
    ) -> None:
        self._set_probs(probs, logits, total_count=total_count)

    def _support(self) -> tuple[Bound, Bound]:
        n = self.total_count
        return jnp.where(self._complement > 0, 0.0, n), jnp.where(self.probs > 0, n, 0.0)

    def _outcomes(self) -> tuple[Array, Array]:
        if self.event_shape or is_traced(self.total_count):
            return outcomes_of.default(self)
        counts = jnp.arange(int(self.total_count) + 1, dtype=float)
        return counts, jnp.exp(self._density()(counts))

    def _mean_above(self, k: Array) -> Array:
        if self._excess is None:
            return self.probs * self.total_count - k
        n = self.total_count
        return jnp.where(self.probs > 0.5, (n - k) - self._complement * n, self.probs * n - k)

    def _log_pmf(self, k: Array) -> Array:
        n, p = self.total_count, self.probs
        law, t = beta_at_probs(k + 1, n - k + 1, self, self._mean_above(k) + (2 * p - 1))
        inner = law.log_density(t) - log(at_least_tiny(p * self._complement)) - log(n + 1)
        none, every = n * self._log_complement(self._complement > 0), n * self._log_probs(p > 0)
        return jnp.where(k == 0, none, jnp.where(k == n, every, inner))

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        failures = jnp.maximum(self.total_count - k, 1)
        law, t = beta_at_probs(k + 1, failures, self, self._mean_above(k) - self._complement)
        return law.log_tails(t)[::-1]

    def _moments(self) -> tuple[Any, Any]:
        return self.total_count * self.probs, self.total_count * self.probs * self._complement

    def _units(self) -> dict[str, Array | float]:
        return odds_unit(self.total_count, self.probs)
