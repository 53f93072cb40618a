"""Which flags a run's totals deserve."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import limits
from .._numerics.pytrees import replace
from .loop import Totals
from .problem import Problem
from .regression import CONSTANT, Fit
from .status import Status, combine

_FEWEST_CONTRIBUTORS = 10
_ROUNDING_NOISE = 256
# A bias matters from this fraction of the standard error on.
_HARMLESS_BIAS = 0.1
# A control's mean is judged only where its average is nearly normal.
_WRONG_MEAN_ERRORS, _CONTRIBUTORS_TO_JUDGE = 6, 50
# Rounding moves a probability by about 0.2 spacings over the spread; its error is 0.5 / sqrt(n).
_COARSEST = 5


def diagnose(
    problem: Problem, totals: Totals, n: int, fit: Fit, offsets: Array, stderr: Array
) -> Array:
    """`offsets` are the columns' means, less the known ones."""
    problem, totals, fit, offsets, stderr = lax.stop_gradient(
        (problem, totals, fit, offsets, stderr)
    )
    moments, tail, outputs, eps = totals.columns, totals.tail, problem.outputs, limits().eps
    own_squares = (moments.products + moments.products_error)[0]
    squares = own_squares.at[:outputs].set(fit.residual_squares)

    # Terms that differ only by rounding, as under a perfect proposal, have no tail to judge.
    varies = tail.largest > _ROUNDING_NOISE * eps * abs(moments.mean)
    few = varies & (tail.contributors < min(_FEWEST_CONTRIBUTORS, n / 10))
    largest_share = jnp.square(tail.largest / moments.scale) / squares
    # Residuals have a short bulk and a long tail, so it takes more terms to get past the bulk.
    size = tail.size.at[:outputs].divide(4) if problem.regressors else tail.size
    heavy = varies & _is_heavy(tail.shape, size, largest_share)

    def matters(bias: Array) -> Array:
        through_controls = abs(fit.slopes) * bias[problem.columns - problem.regressors :]
        allowed = _HARMLESS_BIAS * stderr + eps * abs(moments.mean[:outputs])
        return ~(bias[:outputs] + through_controls.sum(axis=1) <= allowed)

    own_error = moments.scale * jnp.sqrt(own_squares) / float(n)
    allowed = _WRONG_MEAN_ERRORS * own_error + CONSTANT * eps * abs(moments.mean)
    judged = (tail.contributors >= _CONTRIBUTORS_TO_JUDGE) & ~heavy

    finite = (totals.n_nonfinite == 0) & jnp.isfinite(stderr).all()
    doubts = {
        Status.NONFINITE: ~finite,
        Status.NOTHING_SEEN: _unseen(problem, moments.mean[:outputs], own_squares[:outputs]),
        Status.FEW_DRAWS: few[:outputs] & ~fit.is_exact,
        Status.HEAVY_TAIL: heavy[:outputs] & ~fit.is_exact,
        Status.UNCOVERED: matters(totals.biases.uncovered) & finite,
        Status.UNDERFLOW: matters(totals.biases.underflow) & finite,
        Status.COARSE_DRAWS: problem.source._coarseness() * math.sqrt(n) > _COARSEST,
        Status.CONTROL_MEAN: (judged & (abs(offsets) > allowed))[outputs:],
        Status.EXACT_CONTROL: fit.is_exact | _cancelled(problem, tail.largest),
    }
    return jnp.where(problem.is_valid(), combine(doubts), int(Status.INVALID_PARAMETER))


def _unseen(problem: Problem, means: Array, squares: Array) -> Array:
    layout = problem.f.layout
    unseen = (squares == 0) & ((means == 0) | (layout.mark("b") & (means == 1)))
    # A complex number whose imaginary part is always 0 has been seen all the same.
    return jnp.concatenate([x.ravel() for x in layout.leaves(unseen, jnp.logical_and)])


def _cancelled(problem: Problem, largest: Array) -> Any:
    """For each output, whether the given controls left nothing of it but rounding."""
    start, removed = problem.outputs, jnp.zeros(problem.outputs)
    for control in problem.given:
        sizes, start = largest[start : start + control.mean.size], start + control.mean.size
        sizes = jnp.where(sizes > 0, sizes + abs(control.mean), 0)
        removed += replace(control, coefficient=jax.tree.map(abs, control.coefficient)).times(
            sizes[:, None]
        )[:, 0]
    return bool(problem.given) and largest[: problem.outputs] < 4 * limits().eps * removed


def _is_heavy(shape: Array, size: Array, largest_share: Array) -> Array:
    """Whether the variance seems not to exist.

    Without a variance, the largest term keeps a fair share of the sum of squares however large n
    is. A shape that rests on few terms must be higher to count.
    """
    threshold = jnp.maximum(0.5, 4 * lax.rsqrt(jnp.maximum(size, 1)))
    return (shape > threshold) & (largest_share > 0.02)
