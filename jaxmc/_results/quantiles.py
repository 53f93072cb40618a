"""Quantiles of weighted values, with Woodruff's intervals: a tail probability's, inverted."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.modes import with_usual_promotion_in_methods
from .._backend.pytrees import pytree
from .estimate import Estimate
from .intervals import t_quantile

# The quantile is kept at even steps, up to this many errors of its probability from the level.
_MOST_ERRORS = 8
_STEPS = 64


@pytree
@with_usual_promotion_in_methods
class QuantileEstimate(Estimate):
    _curve: Array = None  # type: ignore[assignment]

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The values whose tail probability is within its error of the one asked for."""
        quantile = t_quantile(level, self._degrees_of_freedom)
        return along_curve(self._curve, -quantile), along_curve(self._curve, quantile)


def along_curve(curve: Array, errors: Array | float) -> Array:
    place = (errors / _MOST_ERRORS + 1) * (_STEPS / 2)
    below = jnp.clip(jnp.floor(place), 0, _STEPS - 1).astype(int)
    left, right = curve[..., below], curve[..., below + 1]
    between = left + (place - below) * (right - left)
    outward = jnp.where(errors < 0, left, right)
    inside = jnp.where(jnp.isfinite(between), between, outward)
    return jnp.where(jnp.abs(errors) > _MOST_ERRORS, jnp.sign(errors) * jnp.inf, inside)


def beyond(ordered: Array, masses: Array, tails: Array, upper: Array) -> Array:
    """The smallest value with at most `tails` of mass above it, or at least that much up to it.

    Each is summed from its own end, so that a far tail needs no weight from the other side.
    """
    slack = 1 + 4 * jnp.finfo(masses.dtype).eps
    from_below = jnp.searchsorted(jnp.cumsum(masses), tails / slack)
    from_above = jnp.searchsorted(jnp.cumsum(masses[::-1]), tails * slack, side="right")
    return ordered[
        jnp.clip(jnp.where(upper, len(masses) - 1 - from_above, from_below), 0, len(masses) - 1)
    ]


def plausible_tails(tails: Array, stderr: Array, upper: Array) -> Array:
    """At each step, the estimated tail that the true quantile would have there."""
    errors = np.linspace(-_MOST_ERRORS, _MOST_ERRORS, _STEPS + 1)
    return tails[..., None] + jnp.where(upper, -stderr, stderr)[..., None] * errors
