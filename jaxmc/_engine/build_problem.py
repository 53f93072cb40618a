"""From the arguments that the public calls share to a Problem, with checks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._backend.arguments import as_count
from .._backend.precision import in_working_precision
from .._backend.pytrees import replace
from .._controls.base import as_controls
from .._distributions.base.distribution import Distribution
from .._distributions.interop.as_distribution import converted
from .._points.base import check_points
from .._points.iid import IID
from .._proposals.normal_scores import NormalScores, NormalScoreTarget
from .._tracing.traced import Traced, trace
from .problem import Problem

_GRADIENTS = ("auto", "pathwise", "score")


def build_problem(
    f: Callable,
    dist: Any,
    args: Any = (),
    proposal: Any = None,
    controls: Any = (),
    points: Any = IID(),
    gradient: str = "auto",
    covariance: bool = False,
    diagnostics: bool = True,
    name: str = "f",
) -> Problem:
    """Check the arguments, and trace the functions among them."""
    dist = converted(dist, "dist")
    if isinstance(proposal, str):
        proposal = NormalScores(dist, proposal)
    if proposal is not None:
        proposal = converted(proposal, "proposal")
    dist = dist._as_target(proposal and proposal._form)
    if proposal is not None:
        _check_proposal(proposal, dist)
    if gradient not in _GRADIENTS:
        raise ValueError(f"`gradient` must be one of {_GRADIENTS}; got {gradient!r}.")
    dist, proposal, points = in_working_precision((dist, proposal, points))
    source = proposal or dist
    symmetry = _check_points(points, source)
    args = args if isinstance(args, tuple) else (args,)
    traced = trace(f, name, dist._form, args)
    traced_controls = tuple(
        control._traced(f"controls[{index}]", f, args, traced.layout, dist, source)
        for index, control in enumerate(as_controls(controls))
    )
    if isinstance(proposal, NormalScores):
        dist, proposal = NormalScoreTarget(dist), proposal.scores
    options = gradient, bool(covariance), bool(diagnostics)
    return Problem(traced, dist, proposal, traced_controls, points, symmetry, None, *options)


def arrange(problem: Problem, n: Any) -> tuple[Problem, int]:
    """The problem with its points laid out for about n draws, and the exact number."""
    asked = as_count(n, "n", 2)
    points, count = problem.points._arranged(asked, problem.source._point_dimension)
    units = count // 2 if points._pairing else count
    if units < problem.regressors + 2:
        need = (problem.regressors + 2) * (2 if points._pairing else 1)
        remedy = ", or give the controls their coefficients" if problem.regressors else ""
        raise ValueError(
            f"`n` must be at least {max(need, points._replicates)} for {points!r} and "
            f"{problem.regressors} fitted coefficients; got {asked}. Raise it{remedy}."
        )
    return replace(problem, points=points), count


def _check_proposal(proposal: Distribution, dist: Distribution) -> None:
    ours, theirs = proposal._form, dist._form
    if not ours.agrees(theirs, "shape"):
        raise ValueError(
            f"`proposal` gives draws of shape {ours.describe('shape')}, but the target's have "
            f"shape {theirs.describe('shape')}. Give the proposal the target's shape."
        )
    if isinstance(proposal, NormalScores) and proposal.scores.event_shape != (
        dist._point_dimension,
    ):
        raise ValueError(
            f"`proposal` has {proposal.scores.event_shape[0]} normal scores, but a draw of the "
            f"target is made from {dist._point_dimension}. Build or tune it for a target of this kind."
        )
    if not ours.agrees(theirs, "measure"):
        raise ValueError(
            f"`proposal` is {ours.describe('measure')} and the target is "
            f"{theirs.describe('measure')}, so their densities cannot be compared. Use a "
            "proposal of the target's kind."
        )


def _check_points(points: Any, source: Distribution) -> Traced | None:
    """Raise where the points cannot work with this law, and trace their symmetry."""
    check_points(points)
    if isinstance(source, NormalScores):
        if points._symmetry is not None or points._direction is not None:
            raise ValueError(
                f"{points!r} is stated for draws, and NormalScores moves the normals behind them. "
                "Leave out its `symmetry` or `direction`, or use jaxmc.Sobol()."
            )
        return None
    if points._symmetry is not None:
        return _trace_symmetry(points._symmetry, source)
    if not points._is_independent and not source._follows_points:
        raise ValueError(
            f"{points!r} cannot help a law drawn by rejection or by another library, whose draws "
            "do not follow the points. Weight the draws of a jaxmc law instead, as with "
            "`proposal=dist.proposal`, or draw by inversion with jaxmc.FromDensity."
        )
    if points._direction is not None and points._direction.shape != source.event_shape:
        raise ValueError(
            f"`direction` has shape {points._direction.shape}, but a draw has shape "
            f"{source.event_shape}. Give it one entry for each."
        )
    return None


def _trace_symmetry(symmetry: Callable, source: Distribution) -> Traced:
    form = source._form

    def as_one_array(x: Any) -> Any:
        partner = symmetry(x)
        if jax.tree.map(jnp.shape, partner) != jax.tree.map(jnp.shape, x):
            raise ValueError(
                f"`symmetry` must return a draw, of shape {form.describe('shape')}; it returned "
                f"shape {jax.tree.map(jnp.shape, partner)}."
            )
        return form.absorb(partner, "symmetry(x)")

    return trace(as_one_array, "symmetry", form, ())
