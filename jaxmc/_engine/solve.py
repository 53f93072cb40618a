"""From a problem and a key to an `Estimate`."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arguments import as_count, is_traced
from .._backend.devices import as_mesh
from .._backend.xla.compiling import jit_for_cpu
from .._distributions.base.distribution import (
    raise_if_invalid,
    refuse_if_degenerate,
)
from .._distributions.targets.box import Box
from .._results.advice import ADVICE
from .._results.estimate import Estimate
from .._results.reporting import warn
from .._results.status import Status
from .._streams.stream import key_data_of, stream_of
from .build_problem import arrange
from .derivatives.continuity import judge_derivatives
from .derivatives.second_pass import differentiable_run
from .finalise import finalise, with_count
from .normalisation import with_frame
from .plan import Run
from .problem import Problem

_INFINITE_SIDE = (
    "On an infinite side of the box, draws lie on a scale of 1. If f lives on another scale or "
    "far from there, no n is enough: rescale x, or give a `proposal` on that scale, such as "
    "jaxmc.Exponential(1 / scale)."
)


def solve(
    key: Array, problem: Problem, n: Any, chunk_size: Any = None, mesh: Any = None
) -> Estimate:
    key_data, (problem, count) = key_data_of(key), arrange(problem, n)
    if chunk_size is not None:
        chunk_size = as_count(chunk_size, "chunk_size", 2)
    return solve_arranged(problem, key_data, settings=Run(count, chunk_size, as_mesh(mesh)))


def report(
    result: Estimate, problem: Problem | None = None, advice: Mapping[Status, str] = ADVICE
) -> Estimate:
    """Outside a trace, raise or warn for the caller of a public function."""
    if is_traced(result):
        # A bare jax.grad knows the status, and would otherwise return NaN without a word.
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            warn(int(jnp.max(result.status & int(Status.JUMP))), advice)
    elif status := int(np.bitwise_or.reduce(result.status, axis=None)):
        shapes = [np.nanmax([-1, *np.ravel(k)]) for k in jax.tree.leaves(result.pareto_k)]
        facts = {"n_nonfinite": np.sum(result.n_nonfinite), "pareto_k": max(shapes, default=np.nan)}
        if problem is not None:
            raise_for_parameters(problem, status)
            advice = _advice_for(problem, advice)
        warn(status, advice, **facts)
    return result


def _advice_for(problem: Problem, advice: Mapping[Status, str]) -> Mapping[Status, str]:
    """With what the kind of law adds to it."""
    own = dict(advice)
    if failure := problem.maker._failure:
        own[Status.NONFINITE] += f" Or a draw failed: {failure}"
    if isinstance(problem.law, Box) and not problem.law.finite:
        for flag in (Status.NOTHING_SEEN, Status.FEW_DRAWS, Status.HEAVY_TAIL):
            own[flag] = f"{_INFINITE_SIDE} Otherwise: {own[flag]}"
    return own


def raise_for_parameters(problem: Problem, status: int) -> None:
    if status & Status.INVALID_PARAMETER:
        raise_if_invalid(problem.dist)
        raise_if_invalid(problem.source)
        for law in problem.weighed_laws:
            refuse_if_degenerate(law)


def _estimate(problem: Problem, key_data: Array, settings: Run) -> Estimate:
    stream = stream_of(key_data)
    problem = with_frame(problem, stream, settings.n)
    verdict = judge_derivatives(problem, settings.n)
    totals = differentiable_run(problem, stream, verdict.holds_draws, settings)
    return with_count(finalise(problem, totals, float(settings.n), verdict), problem, settings.n)


solve_arranged = jit_for_cpu(_estimate, static_argnames=("settings",))
