"""From the running sums to all that a run leaves behind."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.arguments import Count
from .._numerics.extremes import Tail, describe_tail
from .._numerics.moments import Moments, merge
from .._points.error_models import ReplicateMeans
from .diagnostics.biases import Biases, probe_biases
from .problem import Problem
from .sums import Sums


class Totals(NamedTuple):
    draws: Moments
    """The moments of the terms of single draws."""
    pairs: Moments | None
    """The moments of the error model's terms for pairs, if it has them."""
    replicate_means: ReplicateMeans | None
    weights: Moments | None
    n_nonfinite: Array
    tail: Tail | None
    pair_tail: Tail | None
    biases: Biases | None


def totals_of(problem: Problem, stream: Array, sums: Sums, n: Count) -> Totals:
    """Pool the replicates, fit the tails, and probe for biases."""
    draws, replicate_means = sums.columns, None
    if (replicates := problem.sampler.error_model.replicates) > 1:
        replicate_means = draws.mean, draws.mean_error
        draws = _pooled(draws, replicates, n / replicates)

    tail = pair_tail = biases = None
    if sums.extremes is not None:
        centres = draws.mean + draws.mean_error
        if problem.integrand.regressors:
            # The outputs' extremes are those of the regression's residuals.
            centres = centres.at[: problem.integrand.outputs].multiply(0)
        tail = describe_tail(sums.extremes, centres, n)
    if problem.diagnostics and problem.sampler.can_draw_again:
        biases = probe_biases(problem, stream, n, tail)
    if sums.pairs is not None and sums.pair_extremes is not None:
        pair_centres = sums.pairs.mean + sums.pairs.mean_error
        pair_tail = describe_tail(sums.pair_extremes, pair_centres, n / 2)
    return Totals(
        draws, sums.pairs, replicate_means, sums.weights, sums.n_nonfinite, tail, pair_tail, biases
    )


def _pooled(stacked: Moments, replicates: int, size: Count) -> Moments:
    """The moments of all draws, from those of each replicate of `size` draws."""

    def add(total: Moments, part: tuple[Moments, Array]) -> tuple[Moments, None]:
        moments, earlier = part
        return merge(total, earlier * size, moments, jnp.asarray(size)), None

    first = jax.tree.map(lambda x: x[0], stacked)
    others = jax.tree.map(lambda x: x[1:], stacked)
    return lax.scan(add, first, (others, jnp.arange(1.0, replicates)))[0]
