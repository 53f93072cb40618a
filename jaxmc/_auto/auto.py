"""An expectation by a method that is chosen and tuned for it."""

from collections.abc import Callable
from typing import Any

from jax import Array

from .._backend.arguments import as_count
from .._backend.pytrees import PyTree
from .._distributions.base.distribution import Distribution
from .._distributions.interop.as_distribution import converted
from .._engine.solve import report_on
from .._results.estimate import Estimate
from .._tracing.public import public
from .run import AUTO_ADVICE, build_auto_problem, tune_and_estimate


@public
def auto(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    n: int | float,
    *,
    args: PyTree = (),
    covariance: bool = False,
    progress: bool = True,
) -> Estimate:
    """Estimate E f(X, *args), with a proposal, a control and Sobol points chosen for the problem.

    Part of `n` finds the mass of |f| times the target, fits candidate proposals to it, and tries
    them. The best is frozen, and the rest of `n` estimates on fresh points. Print the result's
    `tuned` for what was chosen; give its parts to `estimate` to go on without tuning.

    Outside a trace it also tries a surrogate of `f` with a known mean, as a control variate. For a
    smooth `f` in a few dimensions, that can give ten digits or more under x64. And for mass that is
    curved or has many peaks, it goes on to sequential Monte Carlo and a proposal that bends.

    Args:
        key: A JAX PRNG key.
        f: A function of one draw, as for `estimate`. It needs no derivative. If it has several
            values, their relative errors count alike.
        dist: Any law. A `Box` gives an integral. A `Posterior` gives the evidence as
            `log_normalizer`, and so does an `Unnormalized` one, which needs its `shape`.
        n: The most evaluations of `f`, tuning included. Below 4,096 no proposal is tuned.
        args: A tuple of further arguments for `f`.
        covariance: Also estimate the covariance between the values.
        progress: Show a bar during a long call in a terminal or a notebook, if tqdm is installed.

    Returns:
        An `Estimate`. Its `tuned` holds the chosen proposal, control and points.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def peak(x):
        ...     return jnp.exp(-100 * jnp.sum((x - 0.3) ** 2))
        >>> est = mc.auto(jax.random.key(0), peak, mc.Box(jnp.zeros(4), 1), 2**16)
        >>> print(f"{est.value:.2e}")
        9.87e-04
    """
    dist = converted(dist, "dist")
    problem = build_auto_problem(f, "f", dist, args, covariance=covariance)
    return report_on(
        problem, tune_and_estimate(key, problem, dist, as_count(n, "n", 2), progress), AUTO_ADVICE
    )
