"""Errors that a run may have although its draws do not show them."""

import functools

from jax import Array

from ..._backend.arguments import Count
from ..._backend.arrays import put, stop_gradient, xp
from ..._backend.precision import limits
from ..._distributions.abilities.jumps import draws_jump
from ..._distributions.abilities.targets import is_region
from ..._points.error_models import HiddenErrors
from ..problem import Problem
from ..totals import Totals
from .law_facts import LawFacts
from .tails import FEWEST_CONTRIBUTORS

# The constants in two log densities are rounded alike for every draw, by about this many roundings.
_ROUNDINGS_IN_A_WEIGHT = 16
# Up to this many roundings, a law's coarseness is no more than the rounding of its values.
_USUAL_COARSENESS = 16
# A rounding error is uniform over one spacing of floats, with a deviation of about a third of it.
_SPACINGS_PER_DEVIATION = 3
# From this Pareto shape on, what a surrogate leaves may hide this many more of its largest term.
_LONG_TAIL, _UNSEEN_TERMS = 0.4, 4


def error_floor(problem: Problem, totals: Totals, n: Count, facts: LawFacts) -> Array:
    """The least standard error that each summed column may claim."""
    problem, draws, tail = stop_gradient((problem, totals.draws, totals.tail))
    sampler = problem.sampler
    deviation = draws.scale * xp.sqrt((draws.products + draws.products_error)[0] / n)
    size = xp.hypot(deviation, draws.mean)

    # The law's parameters were rounded, which moves every draw alike, and the volume of a box.
    coarseness = facts.target_coarseness
    matters = coarseness > _USUAL_COARSENESS * limits().eps
    shift = xp.where(matters, coarseness / _SPACINGS_PER_DEVIATION, 0)
    is_scaled = sampler.is_weighted or is_region(sampler.target)
    of_parameters = shift * (size if is_scaled else deviation)

    roundings = 1.0
    if sampler.is_weighted:
        roundings = max(_ROUNDINGS_IN_A_WEIGHT, sampler.sampling_distribution._point_dimension / 2)
    rounding = xp.where(deviation > 0, roundings * limits().eps * size, 0)
    is_declared_smooth = problem.calls_host and problem.is_smooth
    may_jump = sampler.may_jump or (problem.integrand.may_jump and not is_declared_smooth)
    hidden = HiddenErrors(
        rounding, deviation, tail, may_jump, bool(problem.integrand.regressors), n
    )
    floors = sampler.error_model.error_floors(hidden)
    floor = functools.reduce(xp.maximum, floors, of_parameters)
    outputs = slice(problem.integrand.outputs)
    # The edges of a cut set lie so near the event's that no draw may fall between them.
    floor = put(floor, outputs, xp.maximum(floor[outputs], problem.integrand.sliver_term / n))
    if (columns := problem.integrand.surrogate_columns) is None:
        return floor

    # What a surrogate leaves is tiny, but f and it are rounded at their own size.
    own = xp.maximum(roundings * limits().eps * size, of_parameters)[columns]
    if not problem.is_smooth or draws_jump(sampler.target):
        # They may agree on every draw, and part in a region that none has hit.
        own = xp.maximum(own, deviation[columns] / n)
    if tail is not None:
        # Where a polynomial cannot follow f, as at a root's cusp, a few terms carry the rest.
        is_long = (tail.shape > _LONG_TAIL) | (tail.contributors < FEWEST_CONTRIBUTORS)
        own = xp.maximum(own, (is_long * _UNSEEN_TERMS * tail.largest / n)[outputs])
    return put(floor, outputs, xp.maximum(floor[outputs], own))
