"""From the arguments that the public calls share to a Problem, with checks."""

from collections.abc import Callable, Sequence

from .._backend.arguments import as_count
from .._backend.precision import in_working_precision
from .._backend.pytrees import PyTree
from .._controls.base import BaseControl, as_controls
from .._distributions.abilities.targets import as_target, default_proposal
from .._distributions.base.conversion import converted
from .._distributions.base.distribution import Distribution
from .._points.base import Points, check_points
from .._points.iid import IID
from .._proposals.guided import Guided
from .._proposals.normal_scores import NormalScores
from .._tracing.traced import trace
from .integrand import Integrand
from .normalisation import Normalisation, SelfNormalised
from .problem import Problem
from .sampler import ImportanceSampler, NormalScoreSampler, Sampler
from .stored_draws import StoredDraws, StoredSampler

_GRADIENTS = ("auto", "pathwise", "score")


def build_problem(
    f: Callable,
    dist: object,
    args: PyTree = (),
    proposal: object = None,
    controls: BaseControl | Sequence[BaseControl] = (),
    points: Points = IID(),
    gradient: str = "auto",
    covariance: bool = False,
    diagnostics: bool = True,
    name: str = "f",
) -> Problem:
    """Check the arguments, and trace the functions among them. Errors call `f` by `name`."""
    target, proposal = _converted_laws(dist, proposal)
    if gradient not in _GRADIENTS:
        raise ValueError(f"`gradient` must be one of {_GRADIENTS}; got {gradient!r}.")
    check_points(points)
    target, proposal, points = in_working_precision((target, proposal, points))
    return Problem(
        _sampler(target, proposal, points),
        _integrand(f, name, args, controls, target, proposal or target),
        Normalisation() if target._is_normalised else SelfNormalised(),
        gradient,
        bool(covariance),
        bool(diagnostics),
    )


def build_sampler(dist: object, proposal: object) -> Sampler:
    """That of a problem on independent points."""
    target, converted_proposal = in_working_precision(_converted_laws(dist, proposal))
    return _sampler(target, converted_proposal, IID())


def build_stored_problem(
    f: Callable,
    stored: StoredDraws,
    args: PyTree,
    controls: BaseControl | Sequence[BaseControl] = (),
    points: Points = IID(),
    normalisation: Normalisation = Normalisation(),
) -> Problem:
    """The problem for draws that were made earlier, from those `points`."""
    stored = in_working_precision(stored)
    integrand = _integrand(f, "f", args, controls, stored, stored)
    return Problem(StoredSampler(stored, points), integrand, normalisation, "pathwise")


def arrange(problem: Problem, n: int | float) -> tuple[Problem, int]:
    """The problem with its points laid out for about n draws, and the exact number."""
    asked, sampler = as_count(n, "n", 2), problem.sampler
    points, count = sampler.points._arranged(asked, sampler.point_dimension)
    model, regressors = points._error_model, problem.integrand.regressors
    # The mean and the error take one draw or pair each, and so does each fitted coefficient.
    fewest = (regressors + 2) * (2 if model.has_pairs else 1)
    if count < fewest:
        remedy = ", or give the controls their coefficients" if regressors else ""
        raise ValueError(
            f"`n` must be at least {max(fewest, model.replicates)} for {points!r} and "
            f"{regressors} fitted coefficients; got {asked}. Raise it{remedy}."
        )
    return problem.with_sampler(points=points), count


def _converted_laws(dist: object, proposal: object) -> tuple[Distribution, Distribution | None]:
    target = converted(dist, "dist")
    proposal = default_proposal(target) if proposal is None else proposal
    if proposal is None:
        return as_target(target, None), None
    if isinstance(proposal, str):
        proposal = NormalScores(target, proposal)
    proposal = converted(proposal, "proposal")
    if isinstance(proposal, NormalScores) and isinstance(proposal.dist, Guided):
        target = Guided(target, proposal.dist.start) if not isinstance(target, Guided) else target
    target = as_target(target, proposal._form)
    _check_proposal(proposal, target)
    return target, proposal


def _sampler(target: Distribution, proposal: Distribution | None, points: Points) -> Sampler:
    if proposal is None:
        return Sampler(target, points._for_law(target))
    if isinstance(proposal, NormalScores):
        return NormalScoreSampler(target, points._for_normal_scores(), proposal.scores)
    return ImportanceSampler(target, points._for_law(proposal), proposal)


def _integrand(
    f: Callable,
    name: str,
    args: PyTree,
    controls: BaseControl | Sequence[BaseControl],
    target: Distribution,
    sampling_distribution: Distribution,
) -> Integrand:
    args = args if isinstance(args, tuple) else (args,)
    traced = trace(f, name, target._form, args)
    traced_controls = (
        control._traced(f"controls[{index}]", f, args, traced.layout, target, sampling_distribution)
        for index, control in enumerate(as_controls(controls))
    )
    return Integrand(traced, tuple(traced_controls))


def _check_proposal(proposal: Distribution, target: Distribution) -> None:
    ours, theirs = proposal._form, target._form
    if not ours.agrees(theirs, "shape"):
        raise ValueError(
            f"`proposal` gives draws of shape {ours.describe('shape')}, but the target's have "
            f"shape {theirs.describe('shape')}. Give the proposal the target's shape."
        )
    dim = target._score_dimension
    if isinstance(proposal, NormalScores) and proposal.scores.event_shape != (dim,):
        raise ValueError(
            f"`proposal` has {proposal.scores.event_shape[0]} normal scores, but a draw of the "
            f"target is made from {dim}. Build or tune it for a target of this kind."
        )
    if not ours.agrees(theirs, "measure"):
        raise ValueError(
            f"`proposal` is {ours.describe('measure')} and the target is "
            f"{theirs.describe('measure')}, so their densities cannot be compared. Use a "
            "proposal of the target's kind."
        )
