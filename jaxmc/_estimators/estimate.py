"""The expectation of a function."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.sharding import Mesh

from .._backend.pytrees import PyTree
from .._controls.base import BaseControl
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import build_problem
from .._engine.solve import report_on, solve
from .._points.base import Points
from .._points.iid import IID
from .._results.estimate import Estimate
from .._tracing.public import public


@public
def estimate(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    n: int | float,
    *,
    args: PyTree = (),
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

    Outside a trace, a flagged result gives a `ReliabilityWarning`. Inside, check `ok`.

    Args:
        key: A JAX PRNG key.
        f: A function of one draw, written with `jax.numpy`. Its value may be bool, integer, real
            or complex; a scalar, an array or a pytree.
        dist: The law of X. An `Unnormalized` one needs a proposal, and divides by the sum of `w`.
            So does a `Posterior`, whose prior is the proposal by default.
        n: The number of draws, at least 2. Memory does not grow with it. Points that come in
            pairs, strata or replicates may round it down; the result has the number used.
        args: A tuple of further arguments for `f`. New values do not compile anything.
        proposal: Draw from this law instead, and weight the draws (importance sampling).
        controls: Control variates.
        points: `IID()`, `Antithetic()`, `Stratified()`, `LatinHypercube()` or `Sobol()`.
        gradient: How `jax.grad` reaches the parameters of `dist`. "pathwise" moves the draws,
            and follows them across the jumps of `f`. "score" holds them fixed, and is noisier.
            "auto" takes the score form for discrete choices, and with a proposal. A derivative
            that would be wrong is an error, or NaN with the flag `JUMP`.
        chunk_size: The most draws to hold at once. It changes the value only by rounding.
        mesh: Devices to share the draws. It changes the result only by rounding.
        covariance: Also estimate the covariance between the values.
        diagnostics: False skips the checks on tails, controls and the proposal's support.

    Returns:
        An `Estimate`, whose `value` has the structure of f's values.

    Example:
        >>> import jax, jaxmc as mc
        >>> est = mc.estimate(jax.random.key(0), abs, mc.Normal(0, 1), 1e6)
        >>> print(f"{est.value:.2f} {est.stderr:.4f}")
        0.80 0.0006
    """
    problem = build_problem(
        f, dist, args, proposal, controls, points, gradient, covariance, diagnostics
    )
    return report_on(problem, solve(key, problem, n, chunk_size, mesh), key=key)
