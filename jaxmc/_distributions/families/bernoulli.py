"""The Bernoulli family."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.pytrees import pytree, replace
from ..abilities.outcomes import outcomes_of
from ..base.constraints import PROBABILITY
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter
from ..base.univariate import ByPlainTails
from .common.probabilities import FamilyWithProbs, odds_unit


def _flattened(probs: Array, factor: Array | float) -> Array:
    """A probability moved towards 1/2."""
    yes, no = probs ** (1 / factor), (1 - probs) ** (1 / factor)
    return yes / (yes + no)


@pytree
class Bernoulli(ByPlainTails, FamilyWithProbs):
    """1 with probability `probs`, and otherwise 0.

    Args:
        probs: The probability of 1.
        logits: The log of the odds, in place of `probs`.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Bernoulli(0.25).variance)
        0.1875
    """

    probs: Array
    _excess: Array | None
    _constraints = {"probs": PROBABILITY}
    _entry = ("discrete", "index")

    def __init__(self, probs: Parameter | None = None, *, logits: Parameter | None = None) -> None:
        self._set_probs(probs, logits)

    def _support(self) -> tuple[Bound, Bound]:
        return jnp.where(self._complement > 0, 0.0, 1.0), jnp.where(self.probs > 0, 1.0, 0.0)

    def _outcomes(self) -> tuple[Array, Array]:
        if self.probs.size > 16:
            return outcomes_of.default(self)
        bits = jnp.arange(2**self.probs.size)[:, None] >> jnp.arange(self.probs.size) & 1
        chances = jnp.where(bits, self.probs.ravel(), self._complement.ravel()).prod(axis=1)
        return bits.reshape(-1, *self.event_shape).astype(float), chances

    def _quantile(self, point: Array) -> Array:
        return jnp.where(point < 0, -point < self.probs, point > self._complement).astype(float)

    def _log_pdf(self, x: Array) -> Array:
        log_pmf = jnp.where(x == 1, self._log_probs(x == 1), self._log_complement(x != 1))
        return jnp.where((x == 0) | (x == 1), log_pmf, -jnp.inf)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._complement + 0 * x, self.probs + 0 * x

    def _moments(self) -> tuple[Any, Any]:
        return self.probs, self.probs * self._complement

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, probs=_flattened(self.probs, factor))

    def _units(self) -> dict[str, Array | float]:
        return odds_unit(1, self.probs)
