"""Confidence intervals from a value and its standard error."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.arguments import as_real, is_traced
from .._distributions.families.student_t import StudentT
from .status import Status


def t_quantile(level: Any, degrees_of_freedom: int) -> Any:
    from scipy import special  # SciPy is slow to import.

    if is_traced(level):
        return -StudentT(float(degrees_of_freedom)).icdf((1 - level) / 2)
    if as_real(level, "level").shape or not 0 < level < 1:
        raise ValueError(f"`level` must be one number between 0 and 1, such as 0.95; got {level}.")
    return -float(special.stdtrit(float(degrees_of_freedom), (1 - float(level)) / 2))


@jax.jit
def interval_ends(
    value: Array,
    stderr: Array,
    low: Array,
    high: Array,
    skewness: Array,
    quantile: Array,
    n: Array,
    status: Array,
) -> tuple[Array, Array]:
    def for_each_value(x: Array) -> Array:
        return x.reshape(x.shape + (1,) * (value.ndim - x.ndim))

    rounding = jnp.where(stderr > 0, 4 * jnp.finfo(stderr.dtype).eps * abs(value), 0)
    half = jnp.hypot(quantile * stderr, rounding)
    unseen = for_each_value(status & int(Status.NOTHING_SEEN) != 0) & (stderr == 0)
    unseen &= (value == 0) | (value == low) | (abs(value - high) <= 1e-6 * abs(value))
    missed = jnp.where(high - low < jnp.inf, high - low, 1) / (for_each_value(n) / quantile**2 + 1)
    half = jnp.where(unseen, missed, half)
    if jnp.iscomplexobj(value):
        return value - half * (1 + 1j), value + half * (1 + 1j)

    # The means m within `half` errors, if the variance is proportional to (m - low) (high - m).
    up, down = (
        jnp.where((gap > 0) & ~unseen, half / jnp.where(gap > 0, gap, 1), 0)
        for gap in (value - low, high - value)
    )
    root = jnp.hypot(up + down, 2)
    lower, upper = (value + half * 2 / (sign * root - (up - down)) for sign in (-1, 1))
    # The Cornish-Fisher shift of a t statistic. It is noisy, so it only ever widens.
    shift = stderr * skewness * (2 * quantile**2 + 1) / 6
    lower, upper = lower + jnp.minimum(shift, 0), upper + jnp.maximum(shift, 0)
    return jnp.maximum(lower, jnp.minimum(low, value)), jnp.minimum(upper, jnp.maximum(high, value))
