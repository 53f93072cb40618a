"""The log of the cumulative hazard, which the Gumbel and Weibull families share."""

import jax.numpy as jnp
from jax import Array

from ...._numerics.elementary import log_complement, log_positive

# Below this log, p and -log(1 - p) are the same float.
_LOG_NEGLIGIBLE = -40.0


def to_log_hazard(log_p: Array, log_other: Array) -> Array:
    """log(-log(1 - p)), from the logs of p and of 1 - p."""
    small = log_p < _LOG_NEGLIGIBLE
    return jnp.where(small, log_p, log_positive(jnp.where(small, 1, -log_other)))


def from_log_hazard(log_hazard: Array) -> tuple[Array, Array]:
    """The inverse of `to_log_hazard`."""
    small, log_other = log_hazard < _LOG_NEGLIGIBLE, -jnp.exp(log_hazard)
    return jnp.where(small, log_hazard, log_complement(jnp.where(small, -1, log_other))), log_other
