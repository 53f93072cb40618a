"""The sets in which parameters lie. The tests work on NumPy and on traced arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._backend.precision import limits
from ..._numerics.covariance import is_covariance


class Constraint(NamedTuple):
    wording: str
    """Completes the sentence "... must be"."""
    holds: Callable[[Any], Any]
    shift: Callable[[Any, Any], Any] | None = None
    """Moves each entry by any real amount, and keeps it in the set."""
    is_bound: bool = False
    """Whether it sets the support. Moving it changes which draws are possible."""


def _is_finite(value: Any) -> Any:
    return abs(value) < np.inf


def _is_positive(value: Any) -> Any:
    return (value >= limits().tiny) & (value < np.inf)


def _is_weights(value: Any) -> Any:
    return (value >= 0) & (value < np.inf) & (value.sum(axis=-1, keepdims=True) > 0)


def _scaled(value: Any, change: Any) -> Any:
    return value * jnp.exp(change)


def _with_odds_scaled(probs: Any, change: Any) -> Any:
    return _scaled(probs, change) / (_scaled(probs, change) + (1 - probs))


def shift_weights(weights: Any, change: Any) -> Any:
    moved = _scaled(weights, change - lax.stop_gradient(change.max()))
    return moved / jnp.sum(moved)


REAL = Constraint("finite", _is_finite, jnp.add)
POSITIVE = Constraint("positive and finite", _is_positive, _scaled)
SCALE = Constraint("positive and finite, or 0", lambda x: _is_positive(x) | (x == 0), _scaled)
NOT_NEGATIVE = Constraint("finite and not negative", lambda x: (x >= 0) & (x < np.inf), _scaled)
PROBABILITY = Constraint("between 0 and 1", lambda p: (p >= 0) & (p <= 1), _with_odds_scaled)
WEIGHTS = Constraint("finite, not negative, and not all zero", _is_weights)
COVARIANCE = Constraint(
    "symmetric and positive definite, or semidefinite: with no negative eigenvalue", is_covariance
)
BOUND = Constraint("finite as a bound of the support", _is_finite, is_bound=True)
POSITIVE_BOUND = POSITIVE._replace(shift=None, is_bound=True)
OPEN_BOUND = Constraint("a number or an infinity", lambda x: abs(x) <= np.inf, is_bound=True)
