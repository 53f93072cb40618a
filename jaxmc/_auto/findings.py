"""What tuning leaves for the final run, and how that run and its result take it in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import using_numpy, xp
from .._backend.control_flow import stack
from .._backend.precision import as_working_numpy
from .._backend.pytrees import assemble, replace
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import arrange
from .._engine.problem import Problem
from .._points.sobol import Sobol
from .._proposals.normal_scores import NormalScores
from .._proposals.warped_mixture import PARTS, WarpedMixture
from .._results.builder import revised
from .._results.estimate import Estimate
from .._results.status import Status
from .._results.tuned import Tuned
from .design_point import DesignPoint, describe_design_point
from .population.search import POPULATION
from .tuner.budget import Budget, FinalRun
from .tuner.candidates import CANDIDATES
from .tuner.constants import SEARCH_WIDTHS
from .tuner.cut_sets import CUT_SETS
from .tuner.gaussians import widened_target
from .tuner.pipeline import State
from .tuner.warps import unwarped

SURROGATE = "surrogate"
"""Its name among the gains."""


class Found(NamedTuple):
    tuned: Tuned
    """Its proposal is the law of the normal scores."""
    design_point: DesignPoint | None = None
    estimate: Estimate | None = None
    """The result itself, if it needs no final run."""


def with_untried(gains: dict[str, Any]) -> dict[str, Any]:
    """With 0 for each method that was not tried, so that every result has one structure."""
    return dict.fromkeys((*CANDIDATES, CUT_SETS, POPULATION, SURROGATE), xp.zeros(())) | gains


def found_by_tuner(state: State, evaluations: int, to_arguments: Callable[[Any], Any]) -> Found:
    tuned = Tuned(
        proposal=state.choice.proposal,
        fitted=None,
        controls=state.choice.controls,
        history=xp.zeros(0),
        n=evaluations,
        status=state.status,
        points=Sobol(),
        gains=with_untried(state.choice.gains),
        modes=state.population_modes or state.modes_found,
    )
    if state.design_point is None:
        return Found(tuned)
    return Found(tuned, describe_design_point(state.design_point, to_arguments))


def nothing_tuned(problem: Problem) -> Tuned:
    history, status = as_working_numpy((np.zeros(0), 0))
    return Tuned(problem.sampler.proposal, None, (), history, 0, status, Sobol())


def example_proposal(dimension: int, budget: Budget) -> WarpedMixture:
    """One with the shapes of any that the tuner may choose."""
    count = budget.tuning.search.most_modes + 1
    with using_numpy():
        components = stack([unwarped(widened_target(dimension, SEARCH_WIDTHS))] * count)
        return WarpedMixture(components, xp.zeros((count, PARTS)))


def with_choice(problem: Problem, proposal: Distribution | None, controls: tuple) -> Problem:
    traced = tuple(control.as_traced() for control in controls)
    return problem.with_integrand(controls=traced).with_sampler(proposal=proposal)


def final_problem(
    problem: Problem, proposal: Distribution | None, controls: tuple, final: FinalRun
) -> Problem:
    chosen = with_choice(problem, proposal, controls).with_sampler(points=Sobol(final.replicates))
    return arrange(chosen, final.draws)[0]


def with_tuning(result: Estimate, tuned: Tuned, evaluations: int) -> Estimate:
    """The final run's result, with the tuner's flags and with its evaluations counted."""
    status = result.status | tuned.status & ~int(Status.NOTHING_SEEN)
    history = result.history and result.history._replace(n=result.history.n + evaluations)
    return revised(result, n=result.n + evaluations, status=status, tuned=tuned, history=history)


def with_findings(result: Estimate, problem: Problem, found: Found) -> Estimate:
    result = with_tuning(result, found.tuned, found.tuned.n)
    if found.design_point is None:
        return result
    form = problem.sampler.target._form
    # A factor is a real number, whatever kind of input it belongs to.
    real = form._replace(entries=tuple(entry._replace(kind="real") for entry in form.entries))
    return replace(
        result,
        failure_point=form.present(found.design_point.arguments),
        reliability_index=found.design_point.reliability_index,
        importance_factors=real.present(found.design_point.importance_factors),
    )


def for_users(tuned: Tuned, dist: Distribution) -> Tuned:
    """With a proposal that `estimate` takes."""
    proposal = assemble(NormalScores, dist=dist, scores=tuned.proposal, _family=None)
    return replace(tuned, proposal=proposal, fitted=proposal)
