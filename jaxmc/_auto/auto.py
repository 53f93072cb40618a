"""An expectation by a method that is chosen and tuned for it."""

import math
import time
from collections.abc import Callable
from typing import Any

from jax import Array

from .._backend.arguments import as_amount, as_count
from .._backend.pytrees import PyTree
from .._distributions.base.conversion import converted
from .._distributions.base.distribution import Distribution
from .._engine.solve import report_on
from .._proposals.guided import guided
from .._results.estimate import Estimate
from .._tracing.public import public
from .advice import AUTO_ADVICE
from .run import build_auto_problem, tune_and_estimate


@public
def auto(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    n: int | float,
    *,
    args: PyTree = (),
    covariance: bool = False,
    start: Distribution | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate E f(X, *args), with a proposal, a control and Sobol points chosen for the problem.

    Part of `n` finds the mass of |f| times the target, fits candidate proposals to it, and tries
    them. The best is frozen, and the rest of `n` estimates on fresh points. Print the result's
    `tuned` for what was chosen; give its parts to `estimate` to go on without tuning.

    Outside a trace it also tries a surrogate of `f` with a known mean, as a control variate. For a
    smooth `f` in a few dimensions, that can give ten digits or more under x64. And for mass that is
    curved or has many peaks, it goes on to fit transport maps.

    Args:
        key: A JAX PRNG key.
        f: A function of one draw, as for `estimate`. It needs no derivative. If it has several
            values, each is estimated with the tuned proposal or on plain points, as suits it.
        dist: Any law. A `Box` gives an integral. A `Posterior` gives the evidence as
            `log_normalizer`, and so does an `Unnormalized` one, which needs its `shape`.
        n: The most evaluations of `f`, tuning included. Below 4,096 no proposal is tuned.
        args: A tuple of further arguments for `f`.
        covariance: Also estimate the covariance between the values.
        start: A proposal with a density, such as a `Mixture` on the peaks that you know of. It is
            tried as it is, and refined. A sixteenth of the draws still cover all of `dist`.
        max_seconds: Use fewer than `n` evaluations, if they would take longer than about this.
            Compiling cannot be cut short, so a first call may take a few seconds more.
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
    deadline = time.monotonic() + as_amount(max_seconds, "max_seconds", math.inf)
    dist = converted(dist, "dist")
    dist = dist if start is None else guided(dist, converted(start, "start"))
    problem = build_auto_problem(f, "f", dist, args, covariance=covariance)
    result = tune_and_estimate(key, problem, dist, as_count(n, "n", 2), progress, deadline)
    return report_on(problem, result, AUTO_ADVICE)
