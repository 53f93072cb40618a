"""Probes for biases that no draw of the run itself can show.

They evaluate f or a density a few more times, and only when the bias is possible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.arguments import Count
from ..._tracing.noise import makes_noise, repeated_keys
from ..._tracing.traced import has_fixed_noise, traced_in
from ..problem import Problem
from .coverage import density_past_bounds, uncovered_mass
from .edges import mass_beyond_edges, rounded_tail_bias, underflow_bias

_DRAWS_FOR_KEYS = 1024  # The keys of this many draws are compared.
_MOST_REPEATS = 4  # More repeats among them mean that there are under about 1e5 different keys.


class Biases(NamedTuple):
    """Rough sizes. The first two have one entry for each column of the integrand."""

    uncovered: Array
    """E|f| over the part of the target's support that the proposal never reaches."""
    underflow: Array
    """The change in the mean from draws that are too near an end of the support for a float."""
    cut: Array
    """An unnormalised density just past the proposal's bounds, over its peak."""
    asymmetric: Array
    """Whether the user's symmetry changes the law."""
    repeats_noise: Array
    """Whether f draws random numbers from keys that many draws share."""


def probe_biases(
    problem: Problem, stream: Array, n: Count, has_long_tail: Array | None = None
) -> Biases:
    sampler = problem.sampler
    return Biases(
        uncovered=uncovered_mass(problem, stream),
        underflow=underflow_bias(problem)
        + rounded_tail_bias(problem)
        + mass_beyond_edges(problem, n, has_long_tail),
        cut=density_past_bounds(sampler),
        asymmetric=sampler.points._changes_law(sampler.sampling_distribution),
        repeats_noise=_repeats_noise(problem),
    )


def _repeats_noise(problem: Problem) -> Array:
    functions = [function for function in traced_in(problem.integrand) if makes_noise(function)]
    if not functions or has_fixed_noise(functions):
        return jnp.array(False)
    draws = problem.sampler.sampling_distribution._pilot_draws(_DRAWS_FOR_KEYS)
    arguments, _ = problem.sampler.argument_function()(draws)
    repeats = [repeated_keys(function, arguments) for function in functions]
    return jnp.any(jnp.array(repeats) > _MOST_REPEATS)
