"""The geometric family."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.pytrees import pytree, replace
from ..base.constraints import PROBABILITY
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound
from ..base.parameters import Parameter
from ..base.scalar import ScalarFamily
from ..base.univariate import both_log_tails
from .common.counts import CountFamily
from .common.probabilities import FamilyWithProbs


@pytree
class Geometric(CountFamily, FamilyWithProbs):
    """The number of failures before the first success.

    It starts at 0, as in NumPyro and R. SciPy and NumPy count the success too.

    Args:
        probs: The probability of a success.
        logits: The log of the odds, in place of `probs`.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Geometric(0.25).mean)
        3.0
    """

    probs: Array
    _excess: Array | None
    _constraints = {"probs": PROBABILITY}

    def __init__(self, probs: Parameter | None = None, *, logits: Parameter | None = None) -> None:
        self._set_probs(probs, logits)

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, jnp.where(self._complement > 0, jnp.inf, 0.0)

    def _tail_scale(self) -> Any:
        return 1 / self.probs

    def _log_pmf(self, k: Array) -> Array:
        return k * self._log_complement(k > 0) + self._log_probs()

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        return both_log_tails((k + 1) * self._log_complement(), upper=True)

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        trials = jnp.ceil(log_sf * (1 / lax.stop_gradient(self._log_complement())))
        return jnp.where(trials > 1, trials - 1, 0)

    def _sampler(self, count: int) -> BatchFunction:
        return ScalarFamily._sampler(self, count)

    def _moments(self) -> tuple[Any, Any]:
        mean = self._complement / self.probs
        return mean, mean / self.probs

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, probs=self.probs / factor)
