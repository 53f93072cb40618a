"""The probability that a score passes a threshold."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from .._backend.arguments import as_count, as_real, is_traced
from .._backend.pytrees import PyTree
from .._distributions.base.conversion import converted
from .._distributions.base.distribution import Distribution
from .._distributions.base.parameters import Parameter
from .._engine.solve import report_on
from .._results.estimate import Estimate
from .._tracing.public import public
from .advice import FEW_CALLS_ADVICE, TAIL_ADVICE
from .exceedance import Exceedance
from .kriging.constants import FEWEST_CALLS
from .run import build_auto_problem, learns_a_surrogate, tune_and_estimate


@public
def tail_probability(
    key: Array,
    score: Callable[..., Any],
    dist: Distribution,
    n: int | float,
    *,
    threshold: Parameter = 0.0,
    args: PyTree = (),
    progress: bool = True,
) -> Estimate:
    """Estimate P(score(X, *args) > threshold), down to about 1e-15.

    From n = 4,096 on it works as `auto` does, and finds the event by thresholds that rise towards
    the given one. With fewer evaluations it learns a surrogate of the score, and corrects that by
    real evaluations near the boundary of failure.

    Args:
        key: A JAX PRNG key.
        score: A function of one draw, with one real value that grows as failure comes nearer. It is
            minus the limit-state function of structural reliability.
        dist: The law of X.
        n: The most evaluations of `score`, tuning included. It is at least 100.
        threshold: The level that the score must pass.
        args: A tuple of further arguments for `score`.
        progress: As for `auto`.

    Returns:
        An `Estimate` of the probability. Its `failure_point` is the design point: the point of the
        event whose normal scores are nearest to 0, or NaN if none was found. Beside it are its
        `reliability_index` and each input's `importance_factors`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> loads = mc.Normal(jnp.zeros(4), 1)
        >>> est = mc.tail_probability(jax.random.key(0), jnp.sum, loads, 2**16, threshold=14)
        >>> print(f"{est.value:.1e} {est.failure_point[0]:.1f}")
        1.3e-12 3.5
    """
    dist = converted(dist, "dist")
    problem, level = build_auto_problem(score, "score", dist, args), as_real(threshold, "threshold")
    if problem.integrand.outputs != 1 or problem.integrand.f.layout.mark("b").any():
        raise TypeError(
            "`score` must return one real number that grows towards failure. For several failure "
            "modes return the largest of their scores, and for a bool event use jaxmc.auto."
        )
    if level.ndim or not (is_traced(level) or np.isfinite(level)):
        raise ValueError(
            f"`threshold` must be one finite number; got {threshold}. For several, use vmap."
        )
    if not problem.sampler.can_draw_target:
        raise TypeError(
            "`tail_probability` needs a normalised law. Use jaxmc.FromDensity for one number, or "
            "jaxmc.auto with a bool `f`."
        )
    problem = problem.with_integrand(f=Exceedance(problem.integrand.f, level))
    n = as_count(n, "n", FEWEST_CALLS)
    advice = FEW_CALLS_ADVICE if learns_a_surrogate(problem, n) else TAIL_ADVICE
    return report_on(problem, tune_and_estimate(key, problem, dist, n, progress), advice)
