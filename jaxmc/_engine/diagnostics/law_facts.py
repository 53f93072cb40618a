"""What the laws say of themselves. With these numbers in hand, finalising needs no law's code."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.arguments import Count
from ..._distributions.abilities.float_limits import coarseness_of
from ..._distributions.abilities.targets import integral_of, is_empty_region
from ..problem import Problem
from .rounding import has_coarse_draws


class LawFacts(NamedTuple):
    is_valid: Array
    is_empty: Array
    """Whether the target is a region with nothing in it."""
    target_coarseness: Array
    """The spacing of floats among the target's draws, over their spread."""
    has_coarse_draws: Array
    largest_frequency: Array
    """The largest value that the estimate of a bool `f` can take."""


def law_facts(problem: Problem, n: Count) -> LawFacts:
    problem = lax.stop_gradient(problem)
    sampler = problem.sampler
    largest = problem.normalisation.largest_frequency(sampler.is_weighted)
    facts = (
        sampler.is_valid(),
        is_empty_region(sampler.target),
        coarseness_of(sampler.target),
        has_coarse_draws(sampler, problem.integrand, n),
        integral_of(sampler.target, largest),
    )
    return LawFacts(*map(jnp.asarray, facts))
