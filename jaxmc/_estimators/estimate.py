"""The public estimators."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._distributions.base import Distribution, Parameter, raise_if_invalid
from .._distributions.box import Box
from .._numerics.arrays import as_count, is_traced
from .._numerics.xla import jit_wide
from .._points.stream import derive, key_words
from .conclude import conclude
from .controls import Control
from .derivatives import differentiable_run
from .problem import Problem, pose
from .result import Estimate
from .status import ADVICE, Status, warn


def estimate(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    n: int | float,
    *,
    args: Any = (),
    proposal: Distribution | None = None,
    controls: Control | Sequence[Control] = (),
    gradient: str = "auto",
    chunk_size: int | None = None,
) -> Estimate:
    """Estimate E f(X, *args) for X drawn from `dist`, with its standard error.

    The value is the mean of `w(x) f(x) - coefficient * (w(x) fn(x) - mean)` over `n` draws, where
    `w` is the target's density over the proposal's, or 1 without a proposal.

    Args:
        key: A JAX PRNG key.
        f: A function of one draw, written with `jax.numpy`. Its value may be bool, integer, real
            or complex; a scalar, an array or a pytree.
        dist: The law of X.
        n: The number of draws, at least 2. Memory does not grow with it.
        args: A tuple of further arguments for `f`. New values do not compile anything.
        proposal: Draw from this law instead, and weight the draws (importance sampling).
        controls: Control variates.
        gradient: How `jax.grad` reaches the parameters of `dist`. "pathwise" moves the draws,
            which is wrong where `f` jumps. "score" holds them fixed, and is noisier. "auto" takes
            the score form if `f` has bool or integer values. With a proposal, it is always used.
        chunk_size: The most draws to hold at once. It changes the result only by rounding.

    Outside a trace, a flagged result gives a `ReliabilityWarning`. Inside, check `ok`.

    >>> import jax, jaxmc as mc
    >>> est = mc.estimate(jax.random.key(0), abs, mc.Normal(0, 1), 1e6)
    >>> print(f"{est.value:.2f} {est.stderr:.4f}")
    0.80 0.0006
    """
    return _solve(key, pose(f, dist, args, proposal, controls, gradient), n, chunk_size)


def integrate(
    key: Array,
    f: Callable[..., Any],
    lower: Parameter,
    upper: Parameter,
    n: int | float,
    *,
    args: Any = (),
    proposal: Distribution | None = None,
    controls: Control | Sequence[Control] = (),
    gradient: str = "auto",
    chunk_size: int | None = None,
) -> Estimate:
    """Estimate the integral of f(x, *args) over the box from `lower` to `upper`.

    The bounds broadcast to the shape of `x`, and may be infinite. Draws are uniform on a finite
    side. On an infinite one their density falls as 1 / x^2, on a scale of 1 from the finite end
    or from 0; give a `proposal` if the mass of `f` lies far from there. The `mean` of a control is
    its integral over the box. All else is as in `estimate`.

    >>> import jax, jax.numpy as jnp, jaxmc as mc
    >>> est = mc.integrate(jax.random.key(0), lambda x: jnp.exp(-x**2), -jnp.inf, jnp.inf, 1e6)
    >>> print(f"{est.value:.1f}")
    1.8
    """
    box = Box(lower, upper)
    return _solve(key, pose(f, box, args, proposal, controls, gradient), n, chunk_size)


def _solve(key: Array, problem: Problem, n: Any, chunk_size: Any) -> Estimate:
    words, count = key_words(key), as_count(n, "n", 2)
    if count < problem.regressors + 2:
        raise ValueError(
            f"`n` must be at least {problem.regressors + 2} to fit {problem.regressors} "
            f"coefficients; got {count}. Raise it, or give the controls their coefficients."
        )
    if chunk_size is not None:
        chunk_size = as_count(chunk_size, "chunk_size", 2)
    result = _compiled(problem, words, n=count, chunk_size=chunk_size)
    if not is_traced(result) and (status := int(result.status)):
        raise_for_parameters(problem, status)
        shapes = np.concatenate([np.ravel(k) for k in jax.tree.leaves(result.pareto_k)])
        facts = {"n_nonfinite": int(result.n_nonfinite), "pareto_k": np.nanmax([-1, *shapes])}
        failure = problem.source._failure
        causes = {Status.NONFINITE: f"{ADVICE[Status.NONFINITE]} Or a draw failed: {failure}"}
        warn(status, ADVICE | causes if failure else ADVICE, stacklevel=3, **facts)
    return result


def raise_for_parameters(problem: Problem, status: int) -> None:
    if status & Status.INVALID_PARAMETER:
        raise_if_invalid(problem.dist)
        raise_if_invalid(problem.source)


def _estimate(problem: Problem, words: Array, n: int, chunk_size: int | None) -> Estimate:
    return conclude(problem, differentiable_run(problem, derive(words), n, chunk_size), n)


_compiled = jit_wide(_estimate, static_argnames=("n", "chunk_size"))
