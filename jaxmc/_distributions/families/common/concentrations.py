"""What the beta, F and Dirichlet families do with their concentrations."""

import math

import jax.numpy as jnp
from jax import Array, lax


def log_density_at_zero(power: Array, at_one: Array) -> Array:
    """The log at 0 of a density that is like x^(power - 1) there."""
    return jnp.where(power == 1, at_one, jnp.where(power < 1, jnp.inf, -jnp.inf))


def lowered_concentrations(concentrations: Array, factor: Array | float) -> Array:
    """Smaller concentrations along the first axis, which stay at 1 or above if they were."""
    return jnp.maximum(concentrations / factor**2, jnp.minimum(concentrations, 1))


def stepped_concentrations(concentrations: Array, step: Array) -> Array:
    """A step along the first axis. Growing all at once changes the law little, so goes further."""
    shares = concentrations / concentrations.sum(axis=0)
    together = jnp.sum(jnp.sqrt(shares) * step, axis=0) * 0.7 / math.sqrt(len(step) - 1)
    return concentrations * jnp.exp(step * lax.rsqrt(1 + concentrations) + together)
