"""Quantiles of weighted values, with Woodruff's intervals: a tail probability's, inverted."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arrays import xp
from .._backend.autodiff import refuse_derivative
from .._backend.modes import with_usual_modes, with_usual_modes_in_methods
from .._backend.precision import limits
from .._backend.pytrees import pytree
from .estimate import Estimate
from .intervals import t_quantile

# The quantile is kept at even steps, up to this many errors of its probability from the level.
_MOST_ERRORS = 8
_STEPS = 64
_NO_SECOND_DERIVATIVE = "Autodiff gives only the first derivative of a quantile."


@pytree
@with_usual_modes_in_methods
class QuantileEstimate(Estimate):
    _curve: Array = None  # type: ignore[assignment]

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The values whose tail probability is within its error of the one asked for."""
        quantile = t_quantile(level, self._degrees_of_freedom)
        return along_curve(self._curve, -quantile), along_curve(self._curve, quantile)


def along_curve(curve: Array, errors: Array | float) -> Array:
    place = (errors / _MOST_ERRORS + 1) * (_STEPS / 2)
    below = xp.clip(xp.floor(place), 0, _STEPS - 1).astype(int)
    left, right = curve[..., below], curve[..., below + 1]
    between = left + (place - below) * (right - left)
    outward = xp.where(errors < 0, left, right)
    inside = xp.where(xp.isfinite(between), between, outward)
    return xp.where(xp.abs(errors) > _MOST_ERRORS, xp.sign(errors) * xp.inf, inside)


def beyond(ordered: Array, masses: Array, tails: Array, upper: Array) -> Array:
    """The smallest value with at most `tails` of mass above it, or at least that much up to it.

    Each is summed from its own end, so that a far tail needs no weight from the other side.
    """
    # In these units, equal masses add up with no rounding.
    unit = xp.maximum(masses.max(), limits().tiny)
    counts, wanted, slack = masses / unit, tails / unit, 1 + 4 * float(limits().eps)
    from_below = xp.searchsorted(xp.cumsum(counts), wanted / slack)
    from_above = xp.searchsorted(xp.cumsum(counts[::-1]), wanted * slack, side="right")
    return ordered[
        xp.clip(xp.where(upper, len(masses) - 1 - from_above, from_below), 0, len(masses) - 1)
    ]


@jax.custom_jvp
def with_slope(value: Array, numbers: Array, masses: Array, q: Array) -> Array:
    """The `q` quantile of weighted numbers, with the derivative of its mean over nearby levels."""
    return value


@with_slope.defjvp
@with_usual_modes
def _with_slope_jvp(primals: tuple, tangents: tuple) -> tuple:
    fixed = refuse_derivative(lax.stop_gradient(primals), primals, _NO_SECOND_DERIVATIVE)
    _, numbers, masses, q = fixed
    order = jnp.argsort(numbers)
    ordered, masses = numbers[order], masses[order]
    upper = q[..., None] >= 0.5
    tail = jnp.where(upper, 1 - q[..., None], q[..., None])
    reached = jnp.where(upper, lax.cumsum(masses, reverse=True), lax.cumsum(masses))

    def slopes(width: Array) -> tuple[Array, Array, Array]:
        """By each number, by each mass and by the level."""
        start, end = tail - width, tail + width
        inside = jnp.clip(reached, start, end) - jnp.clip(reached - masses, start, end)
        outer, inner = (beyond(ordered, masses, x, upper) for x in (start, end))
        excess = jnp.clip(ordered, jnp.minimum(outer, inner), jnp.maximum(outer, inner)) - inner
        by_level = abs(outer - inner) / (2 * width)
        return inside / inside.sum(axis=-1, keepdims=True), excess / (2 * width), by_level

    shares = jnp.where(reached - masses < tail, masses / tail, 0)
    count = shares.sum(axis=-1, keepdims=True) ** 2 / jnp.sum(shares**2, axis=-1, keepdims=True)
    # A third root balances the noise and the bias, and two widths cancel the bias's first term.
    width = tail * count ** (-1 / 3) / 2
    changes = tangents[1][order], tangents[2][order], tangents[3][..., None]
    parts = zip(slopes(width), slopes(2 * width), changes, strict=True)
    return with_slope(*primals), sum(jnp.sum((4 * a - b) / 3 * x, axis=-1) for a, b, x in parts)


def plausible_tails(tails: Array, stderr: Array, upper: Array) -> Array:
    """At each step, the estimated tail that the true quantile would have there."""
    errors = np.linspace(-_MOST_ERRORS, _MOST_ERRORS, _STEPS + 1)
    return tails[..., None] + xp.where(upper, -stderr, stderr)[..., None] * errors
