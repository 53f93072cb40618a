"""Whether the rounding of draws or of a log density can show in an estimate."""

import functools

import jax.numpy as jnp
from jax import Array

from ..._backend.arguments import Count
from ..._backend.arrays import xp
from ..._backend.precision import limits
from ..._distributions.abilities.float_limits import coarseness_of, skips_counts
from ..._tracing.traced import traced_in
from ..integrand import Integrand
from ..sampler import Sampler

# Rounding moves a probability by about 0.2 spacings over the spread, and its standard error is at
# most 0.5 / sqrt(n). From this many spacings times sqrt(n) on, the bias is two such errors.
_COARSEST = 5
# With fewer than two floats in a standard deviation, the law itself is lost.
_COARSE_FOR_ANY_N = 0.5
# A log density in steps of s biases a mean by about s^2 / 10 standard deviations. From this value
# of s^2 sqrt(n) on, that is 0.4 standard errors.
_ROUGHEST = 4


def has_coarse_draws(sampler: Sampler, integrand: Integrand, n: Count) -> Array:
    coarseness = functools.reduce(jnp.maximum, (coarseness_of(law) for law in sampler.stages))
    is_coarse = is_too_coarse(coarseness, n)
    if any(function.reads_last_digits for function in traced_in(integrand.f)):
        is_coarse |= skips_counts(sampler.stages[-1])
    return is_coarse


def is_too_coarse(coarseness: Array, n: Count) -> Array:
    """`coarseness` is the spacing of floats among the draws, over their spread."""
    return (coarseness * xp.sqrt(n) > _COARSEST) | (coarseness > _COARSE_FOR_ANY_N)


def is_rough_density(log_density: Array | float, n: Count) -> Array:
    """Whether a log density is so large that its own rounding matters."""
    return xp.square(limits().eps * log_density) * xp.sqrt(n) > _ROUGHEST
