"""From a run's totals to an Estimate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.moments import Moments
from .diagnosis import diagnose
from .loop import Totals
from .problem import Problem
from .regression import regress
from .result import Estimate


def conclude(problem: Problem, totals: Totals, n: int) -> Estimate:
    moments, outputs, layout = totals.columns, problem.outputs, problem.f.layout
    first_fitted = problem.columns - problem.regressors
    scale = moments.scale
    known = jnp.concatenate([jnp.zeros(outputs), *(c.mean for c in problem.given + problem.fitted)])
    offsets = (moments.mean - known) + moments.mean_error

    fit = regress(moments, outputs, float(n), known[first_fitted:])
    slopes = fit.slopes
    value = offsets[:outputs] - jnp.sum(slopes * offsets[first_fitted:], axis=1)
    for control in problem.given:
        value = value + control.times(control.mean[:, None])[:, 0]

    variance = fit.residual_squares / (float(n - 1) - fit.rank) * (1 + float(n) * fit.leverage)
    stderr = scale[:outputs] * _root(variance / float(n))
    variance = variance * scale[:outputs] * scale[:outputs]

    status = diagnose(problem, totals, n, fit, offsets, stderr)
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
