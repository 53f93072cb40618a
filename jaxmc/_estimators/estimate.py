"""The public estimators."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._distributions.base import Distribution, Parameter, raise_if_invalid, refuse_if_degenerate
from .._distributions.box import Box
from .._numerics.arrays import as_count, is_traced
from .._numerics.devices import as_mesh
from .._numerics.xla import jit_wide
from .._points.base import IID, Points
from .._points.stream import key_words, stream_of
from .._tracing.public import public
from .conclude import conclude, with_count
from .continuity import judge_derivatives
from .controls import BaseControl
from .derivatives import differentiable_run
from .plan import Run
from .pose import arrange, pose
from .problem import Problem
from .ratio import with_frame
from .result import Estimate
from .status import ADVICE, Status, warn

_INFINITE_SIDE = (
    "On an infinite side of the box, draws lie on a scale of 1. If f lives on another scale or "
    "far from there, no n is enough: rescale x, or give a `proposal` on that scale, such as "
    "jaxmc.Exponential(1 / scale)."
)


@public
def estimate(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    n: int | float,
    *,
    args: Any = (),
    proposal: Distribution | None = None,
    controls: BaseControl | Sequence[BaseControl] = (),
    points: Points = IID(),
    gradient: str = "auto",
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    covariance: bool = False,
    diagnostics: bool = True,
) -> Estimate:
    """Estimate E f(X, *args) for X drawn from `dist`, with its standard error.

    The value is the mean of `w(x) f(x) - coefficient * (w(x) fn(x) - mean)` over `n` draws, where
    `w` is the target's density over the proposal's, or 1 without a proposal.

    Args:
        key: A JAX PRNG key.
        f: A function of one draw, written with `jax.numpy`. Its value may be bool, integer, real
            or complex; a scalar, an array or a pytree.
        dist: The law of X. An `Unnormalized` one needs a proposal, and divides by the sum of `w`.
        n: The number of draws, at least 2. Memory does not grow with it. Points that come in
            pairs, strata or replicates may round it down; the result has the number used.
        args: A tuple of further arguments for `f`. New values do not compile anything.
        proposal: Draw from this law instead, and weight the draws (importance sampling).
        controls: Control variates.
        points: `IID()`, `Antithetic()`, `Stratified()`, `LatinHypercube()` or `Sobol()`.
        gradient: How `jax.grad` reaches the parameters of `dist`. "pathwise" moves the draws,
            which is wrong where `f` jumps. "score" holds them fixed, and is noisier. "auto" takes
            the score form for a discrete law, a mixture, a proposal, or an `f` that jumps. A
            derivative that would be wrong is an error, or NaN with the flag `JUMP`.
        chunk_size: The most draws to hold at once. It changes the result only by rounding.
        mesh: Devices to share the draws. It changes the result only by rounding.
        covariance: Also estimate the covariance between the values.
        diagnostics: False skips the checks on tails, controls and the proposal's support.

    Outside a trace, a flagged result gives a `ReliabilityWarning`. Inside, check `ok`.

    >>> import jax, jaxmc as mc
    >>> est = mc.estimate(jax.random.key(0), abs, mc.Normal(0, 1), 1e6)
    >>> print(f"{est.value:.2f} {est.stderr:.4f}")
    0.80 0.0006
    """
    problem = pose(f, dist, args, proposal, controls, points, gradient, covariance, diagnostics)
    return report(solve(key, problem, n, chunk_size, mesh), problem)


@public
def integrate(
    key: Array,
    f: Callable[..., Any],
    lower: Parameter,
    upper: Parameter,
    n: int | float,
    *,
    args: Any = (),
    proposal: Distribution | None = None,
    controls: BaseControl | Sequence[BaseControl] = (),
    points: Points = IID(),
    gradient: str = "auto",
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    covariance: bool = False,
    diagnostics: bool = True,
) -> Estimate:
    """Estimate the integral of f(x, *args) over the box from `lower` to `upper`.

    The bounds broadcast to the shape of `x`. They may be infinite, equal, or in reverse order,
    which changes the sign. Draws are uniform on a finite side. On an infinite one their density
    falls as 1 / x^2, on a scale of 1 from the finite end or from 0; give a `proposal` if the mass
    of `f` lies far from there. The `mean` of a control is its integral over the box. All else is as
    in `estimate`.

    >>> import jax, jax.numpy as jnp, jaxmc as mc
    >>> est = mc.integrate(jax.random.key(0), lambda x: jnp.exp(-x**2), -jnp.inf, jnp.inf, 1e6)
    >>> print(f"{est.value:.1f}")
    1.8
    """
    box = Box(lower, upper)
    problem = pose(f, box, args, proposal, controls, points, gradient, covariance, diagnostics)
    return report(solve(key, problem, n, chunk_size, mesh), problem)


def solve(
    key: Array, problem: Problem, n: Any, chunk_size: Any = None, mesh: Any = None
) -> Estimate:
    words, (problem, count) = key_words(key), arrange(problem, n)
    if chunk_size is not None:
        chunk_size = as_count(chunk_size, "chunk_size", 2)
    return solve_arranged(problem, words, settings=Run(count, chunk_size, as_mesh(mesh)))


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


def _estimate(problem: Problem, words: Array, settings: Run) -> Estimate:
    stream = stream_of(words)
    problem = with_frame(problem, stream, settings.n)
    verdict = judge_derivatives(problem, settings.n)
    totals = differentiable_run(problem, stream, verdict.holds_draws, settings)
    return with_count(conclude(problem, totals, float(settings.n), verdict), problem, settings.n)


solve_arranged = jit_wide(_estimate, static_argnames=("settings",))
