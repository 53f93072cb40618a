"""What the stages leave for the final run, and how its result takes that in."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend.arrays import using_numpy, xp
from .._backend.control_flow import stack
from .._backend.pytrees import assemble, replace
from .._distributions.base.distribution import Distribution
from .._engine.problem import Problem
from .._points.sobol import Sobol
from .._proposals.normal_scores import NormalScores
from .._proposals.warped_mixture import PARTS, WarpedMixture
from .._results.builder import revised
from .._results.estimate import Estimate
from .._results.status import Status
from .._results.tuned import Tuned
from .design_point import DesignPoint, describe_design_point
from .state import State
from .tuner.budget import Budget
from .tuner.candidates import METHODS
from .tuner.choice import Split
from .tuner.constants import SEARCH_WIDTHS
from .tuner.gaussians import widened_target
from .tuner.warps import unwarped


class Findings(NamedTuple):
    tuned: Tuned
    """Its proposal is the law of the normal scores."""
    design_point: DesignPoint | None = None
    split: Split | None = None


def found_in(
    state: State, problem: Problem, evaluations: int, to_arguments: Callable[[Any], Any]
) -> Findings:
    tuned = nothing_tuned(problem, evaluations)
    if (choice := state.choice) is None:
        return Findings(tuned)
    tuned = replace(
        tuned,
        proposal=choice.proposal or tuned.proposal,
        controls=choice.controls,
        status=xp.asarray(state.status, xp.int32),
        gains=with_untried(choice.gains),
        modes=state.modes_found,
    )
    z = state.design_point
    point = None if z is None else describe_design_point(z, to_arguments)
    return Findings(tuned, point, choice.split)


def with_untried(gains: dict[str, Any]) -> dict[str, Any]:
    """With 0 for each method that was not tried, so that every result has one structure."""
    return dict.fromkeys(METHODS, xp.zeros(())) | gains


def nothing_tuned(problem: Problem, evaluations: int = 0) -> Tuned:
    return Tuned(problem.sampler.proposal, None, (), xp.zeros(0), evaluations, xp.int32(0), Sobol())


def example_proposal(dimension: int, budget: Budget) -> WarpedMixture:
    """One with the shapes of any that the tuner may choose."""
    count = budget.tuning.search.most_modes + 1
    with using_numpy():
        components = stack([unwarped(widened_target(dimension, SEARCH_WIDTHS))] * count)
        return WarpedMixture(components, xp.zeros((count, PARTS)))


def with_tuning(result: Estimate, tuned: Tuned, evaluations: int) -> Estimate:
    """The final run's result, with the tuner's flags and with its evaluations counted."""
    status = result.status | tuned.status & ~int(Status.NOTHING_SEEN)
    history = result.history and result.history._replace(n=result.history.n + evaluations)
    return revised(result, n=result.n + evaluations, status=status, tuned=tuned, history=history)


def with_findings(result: Estimate, problem: Problem, found: Findings) -> Estimate:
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
