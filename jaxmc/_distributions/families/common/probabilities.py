"""Families with a probability among their parameters, which may be very near 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.arguments import as_real, is_traced
from ...._backend.precision import float_dtype
from ...._backend.xla.fusion import keep_rounded
from ...._numerics.elementary import log, log1p
from ...base.parameters import Parameter
from ...base.scalar import ScalarFamily

_LARGEST_LOSS = 2e-5
"""The share of 1 - probs that rounding may take in silence."""


class FamilyWithProbs(ScalarFamily):
    """In float32, 1 - 1e-7 rounds by 19% of its distance from 1. So that loss is kept apart."""

    probs: Array
    _excess: Array | None
    """The stored `probs` less the true ones, where that matters."""

    def _set_probs(self, probs: Any, logits: Any, **others: Parameter) -> None:
        if (probs is None) == (logits is None):
            raise TypeError(f"{self._name}: give either `probs` or `logits`.")
        chance, excess = _from_probs(probs) if logits is None else _from_logits(logits)
        with jax.ensure_compile_time_eval():
            vars(self).update(_excess=None if excess is None else jnp.asarray(excess))
        self._set(**others, probs=chance)

    def _other_fields(self) -> dict[str, Any]:
        """The excess is no bound, and no step of the tuner moves it."""
        return {}

    @property
    def _complement(self) -> Array:
        """1 - probs, to full relative precision."""
        if self._excess is None:
            return 1 - self.probs
        if not is_traced(self):
            return abs((1 - np.asarray(self.probs)) + np.asarray(self._excess))  # type: ignore[return-value]
        return abs(keep_rounded(1 - self.probs) + lax.stop_gradient(self._excess))

    def _log_complement(self, where: Any = True) -> Array:
        """log(1 - probs), and 0 with a finite derivative except `where`."""
        if self._excess is None:
            return log1p(-jnp.where(where, self.probs, 0))
        return _log_of_pair(self._complement, self.probs, where)

    def _log_probs(self, where: Any = True) -> Array:
        if self._excess is None:
            return log(jnp.where(where, self.probs, 1))
        return _log_of_pair(self.probs, self._complement, where)


def _log_of_pair(p: Array, other: Array, where: Any) -> Array:
    is_small = p < other
    direct = log(jnp.where(where & is_small, p, 1))
    return direct + log1p(-jnp.where(where & ~is_small, other, 0))


def _from_probs(probs: Any) -> tuple[Any, Any]:
    chance = as_real(probs, "probs")
    if is_traced(chance):
        return chance, None
    given = np.asarray(probs, np.float64)
    with np.errstate(invalid="ignore"):
        excess = np.where(given < 1, chance - given, 0)
        matters = np.any(abs(excess) > _LARGEST_LOSS * abs(1 - given))
    return chance, excess.astype(float_dtype()) if matters else None


def _from_logits(logits: Any) -> tuple[Any, Any]:
    given = as_real(logits, "logits")
    numbers: Any = jnp if is_traced(given) else np
    given = given if is_traced(given) else np.asarray(logits, np.float64)
    odds = numbers.exp(numbers.where(given > 0, -given, given))
    smaller = odds / (1 + odds)
    chance = numbers.where(given > 0, 1 - smaller, smaller).astype(float_dtype())
    if is_traced(given):
        chance = keep_rounded(chance)
    excess = numbers.where(given > 0, smaller - (1 - chance), 0)
    return chance, excess.astype(float_dtype())


def odds_unit(trials: Any, probs: Array) -> dict[str, Any]:
    return {"probs": lax.rsqrt(0.5 + trials * probs * (1 - probs))}
