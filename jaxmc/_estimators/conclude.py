"""From a run's totals to an Estimate and its flags."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import limits
from .._numerics.moments import Moments
from .loop import Totals
from .problem import Problem
from .regression import CONSTANT, regress
from .result import Estimate
from .status import Status, combine

_FEWEST_CONTRIBUTORS = 10
_ROUNDING_NOISE = 256
# A bias matters from this fraction of the standard error on.
_HARMLESS_BIAS = 0.1
# A control's mean is judged only where its average is nearly normal.
_WRONG_MEAN_ERRORS, _CONTRIBUTORS_TO_JUDGE = 6, 50


def conclude(problem: Problem, totals: Totals, n: int) -> Estimate:
    moments, outputs, layout = totals.columns, problem.outputs, problem.f.layout
    first_fitted = problem.columns - problem.regressors
    products, scale = moments.products + moments.products_error, moments.scale
    known = jnp.concatenate([jnp.zeros(outputs), *(c.mean for c in problem.given + problem.fitted)])
    offsets = (moments.mean - known) + moments.mean_error

    means, gaps = ((x / scale)[first_fitted:] for x in (moments.mean, offsets))
    fit = regress(products, outputs, means, gaps, float(n))
    slopes = fit.coefficients * (scale[:outputs, None] / scale[first_fitted:])
    value = offsets[:outputs] - jnp.sum(slopes * offsets[first_fitted:], axis=1)
    for control in problem.given:
        value = value + control.times(control.mean[:, None])[:, 0]

    variance = fit.residual_squares / (float(n - 1) - fit.rank) * (1 + float(n) * fit.leverage)
    stderr = scale[:outputs] * _root(variance / float(n))
    variance = variance * scale[:outputs] * scale[:outputs]

    status = _status(problem, totals, n, *lax.stop_gradient((stderr, slopes, offsets)))
    valid = problem.is_valid()
    value, stderr, variance = (jnp.where(valid, x, jnp.nan) for x in (value, stderr, variance))
    is_plain = problem.proposal is None and not problem.controls and not problem.is_integral
    return Estimate(
        value=layout.unflatten(value),
        stderr=layout.unflatten(stderr, jnp.hypot),
        variance=layout.unflatten(variance, jnp.add),
        n=n,
        status=status,
        n_nonfinite=totals.n_nonfinite,
        pareto_k=layout.unflatten(totals.tail.shape[:outputs], jnp.maximum),
        ess=totals.weights and _effective_sample_size(totals.weights, n),
        coefficients=shaped_coefficients(problem, slopes),
        _degrees_of_freedom=n - 1 - problem.regressors,
        _is_frequency=tuple(is_plain and slot.kind == "b" for slot in layout.slots),
    )


def _root(x: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def _effective_sample_size(weights: Moments, n: int) -> Array:
    """Kish's (sum of w)^2 / sum of w^2."""
    square_of_mean = jnp.square((weights.mean + weights.mean_error) / weights.scale)[0]
    mean_square = square_of_mean + (weights.products + weights.products_error)[0, 0] / float(n)
    return float(n) * square_of_mean / jnp.where(mean_square == 0, 1, mean_square)


def shaped_coefficients(problem: Problem, slopes: Array) -> tuple[Any, ...]:
    """Every control's coefficient as users give it, with `slopes` for the fitted ones."""
    sizes = np.cumsum([control.mean.size for control in problem.fitted])
    fitted = iter(jnp.split(slopes, sizes[:-1], axis=1))
    return tuple(
        c.shaped(next(fitted) if c.coefficient is None else c.coefficient, problem.f.layout)
        for c in problem.controls
    )


def _status(
    problem: Problem, totals: Totals, n: int, stderr: Array, slopes: Array, offsets: Array
) -> Array:
    moments, tail = lax.stop_gradient((totals.columns, totals.tail))
    layout, outputs = problem.f.layout, problem.outputs
    squares = (moments.products + moments.products_error)[0]

    constant = tail.largest == 0
    always_true = layout.mark("b") & (moments.mean[:outputs] == 1)
    unseen = constant[:outputs] & ((moments.mean[:outputs] == 0) | always_true)
    # A complex number whose imaginary part is always 0 has been seen all the same.
    unseen = jnp.concatenate([x.ravel() for x in layout.leaves(unseen, jnp.logical_and)])

    # Terms that differ only by rounding, as under a perfect proposal, have no tail to judge.
    varies = tail.largest > _ROUNDING_NOISE * limits().eps * abs(moments.mean)
    few = varies & (tail.contributors < min(_FEWEST_CONTRIBUTORS, n / 10))
    largest_share = jnp.square(tail.largest / moments.scale) / squares
    heavy = varies & _is_heavy(tail.shape, tail.size, largest_share)

    def matters(bias: Array) -> Array:
        through_controls = jnp.sum(
            abs(slopes) * bias[problem.columns - problem.regressors :], axis=1
        )
        allowed = _HARMLESS_BIAS * stderr + limits().eps * abs(moments.mean[:outputs])
        return ~(bias[:outputs] + through_controls <= allowed)

    own_error = moments.scale * jnp.sqrt(squares) / float(n)
    allowed = _WRONG_MEAN_ERRORS * own_error + CONSTANT * limits().eps * abs(moments.mean)
    judged = (tail.contributors >= _CONTRIBUTORS_TO_JUDGE) & ~heavy
    wrong_mean = (judged & (abs(offsets) > allowed))[outputs:]

    finite = (totals.n_nonfinite == 0) & jnp.isfinite(stderr).all()
    doubts = combine(
        {
            Status.NOTHING_SEEN: unseen,
            Status.FEW_DRAWS: few[:outputs],
            Status.HEAVY_TAIL: heavy[:outputs],
            Status.UNCOVERED: matters(totals.biases.uncovered) & finite,
            Status.UNDERFLOW: matters(totals.biases.underflow) & finite,
            Status.CONTROL_MEAN: wrong_mean,
            Status.NONFINITE: ~finite,
        }
    )
    return jnp.where(problem.is_valid(), doubts, int(Status.INVALID_PARAMETER))


def _is_heavy(shape: Array, size: Array, largest_share: Array) -> Array:
    """Whether the variance seems not to exist.

    Without a variance, the largest term keeps a fair share of the sum of squares however large n
    is. A shape that rests on few terms must be higher to count.
    """
    threshold = jnp.maximum(0.5, 4 * lax.rsqrt(jnp.maximum(size, 1)))
    return (shape > threshold) & (largest_share > 0.02)
