"""From a run's totals to an Estimate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.autodiff import spoil_derivative
from .._backend.precision import limits, matmul
from .._backend.pytrees import replace
from .._distributions.targets.box import Box
from .._numerics.moments import Moments
from .._numerics.regression import Fit, regress, with_slopes
from .._results.estimate import Estimate
from .derivatives.continuity import DerivativeCheck, with_verdict
from .diagnostics.flags import Findings, diagnose
from .loop import Totals
from .normalisation import linearised
from .problem import Problem
from .spread import (
    Spread,
    degrees_of_freedom,
    fits_on_draws,
    least_error,
    misfit,
    skewness,
    spread_of,
)


def finalise(
    problem: Problem, totals: Totals, n: Any, verdict: DerivativeCheck | None = None
) -> Estimate:
    """`n` is a float, and may be traced. `with_count` completes the result.

    A result that may be differentiated needs the `verdict` on its derivatives.
    """
    outputs, layout = problem.outputs, problem.f.layout
    spread, least = spread_of(problem, totals, n), least_error(problem, totals, n)
    draws, moments = totals.columns, spread.moments
    normalizer: Any = None, None
    own_errors = jnp.maximum(_plain_errors(spread), least)
    if problem.frame is not None:
        weight = (draws.mean + draws.mean_error)[-1]
        normalizer = _log_normalizer(problem.frame.log_weight, weight, own_errors[-1])
        draws, moments = (linearised(m, totals.columns, problem.frame) for m in (draws, moments))
        least = least[:-1] / lax.stop_gradient(weight)
        own_errors = jnp.maximum(_plain_errors(spread._replace(moments=moments)), least)

    known = jnp.concatenate([jnp.zeros(outputs), *(c.mean for c in problem.given + problem.fitted)])
    offsets = (moments.mean - known) + moments.mean_error
    first_fitted = len(known) - problem.regressors
    draw_fit = regress(draws.with_regressors(problem.regressors), outputs, n, known[first_fitted:])
    fit, fitted = draw_fit, moments.with_regressors(problem.regressors)
    if fits_on_draws(problem):
        fit = with_slopes(fitted, draw_fit.slopes)
    elif not problem.points._is_independent:
        fit = regress(fitted, outputs, spread.units, known[first_fitted:])
    value = offsets[:outputs] - jnp.sum(fit.slopes * offsets[first_fitted:], axis=1)
    for control in problem.given:
        value = value + control.times(control.mean[:, None])[:, 0]

    factor = (1 / spread.units + fit.leverage) / (spread.freedom - fit.rank)
    stderr = moments.scale[:outputs] * _root(fit.residual_squares * factor)
    if spread.gaps is not None and problem.regressors and not fits_on_draws(problem):
        stderr = stderr * misfit(problem, totals, spread.gaps, fit.slopes, offsets[first_fitted:])
    stderr = jnp.where(stderr < least[:outputs], least[:outputs], stderr)
    if verdict is not None and not problem.points._is_independent:
        # How such points depend on each other changes with the law, and no score shows that.
        leaves = jax.tree.leaves(problem.source)
        is_scored = problem.uses_score | verdict.holds_draws
        stderr = spoil_derivative(stderr, leaves, is_scored, np.ones(len(leaves), bool))

    ess = totals.weights and _effective_sample_size(totals.weights, n)
    findings = Findings(draws, draw_fit, fit.slopes, offsets, own_errors, stderr, ess)
    status, shapes = diagnose(problem, totals, n, findings)
    value, stderr = (jnp.where(problem.is_valid(), x, jnp.nan) for x in (value, stderr))
    skew = None if spread.gaps is None else skewness(problem, totals, spread.gaps, fit.slopes)
    estimate = Estimate(
        value=layout.unflatten(value),
        stderr=layout.unflatten(stderr, jnp.hypot),
        variance=layout.unflatten(n * stderr * stderr, jnp.add),
        n=0,
        status=status,
        n_nonfinite=totals.n_nonfinite,
        pareto_k=None if shapes is None else layout.unflatten(shapes, jnp.maximum),
        ess=ess,
        coefficients=shaped_coefficients(problem, fit.slopes),
        covariance=_covariance(problem, moments, fit, factor, stderr)
        if problem.covariance
        else None,
        log_normalizer=normalizer[0],
        log_normalizer_stderr=normalizer[1],
        _limits=tuple(layout.unflatten(x, lambda real, _: real) for x in _limits(problem, totals)),
        _skewness=None if skew is None else layout.unflatten(skew, lambda real, _: real),
    )
    return estimate if verdict is None else with_verdict(estimate, problem, verdict)


def with_count(estimate: Estimate, problem: Problem, n: int) -> Estimate:
    freedom = int(degrees_of_freedom(problem, n, problem.regressors))
    return replace(estimate, n=n, _degrees_of_freedom=freedom)


def _root(x: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def _plain_errors(spread: Spread) -> Array:
    squares = (spread.moments.products + spread.moments.products_error)[0]
    return spread.moments.scale * _root(squares / spread.freedom / spread.units)


def _log_normalizer(origin: Array, weight: Array, error: Array) -> tuple[Array, Array]:
    rounding = limits().eps * abs(origin) / 2
    return origin + jnp.log(weight), _root(jnp.square(error / weight) + jnp.square(rounding))


def _effective_sample_size(weights: Moments, n: Any) -> Array:
    """Kish's (sum of w)^2 / sum of w^2."""
    square_of_mean = jnp.square((weights.mean + weights.mean_error) / weights.scale)[0]
    mean_square = square_of_mean + (weights.products + weights.products_error)[0, 0] / n
    return n * square_of_mean / jnp.where(mean_square == 0, 1, mean_square)


def _covariance(problem: Problem, moments: Moments, fit: Fit, factor: Any, stderr: Array) -> Array:
    outputs, scale = problem.outputs, moments.scale
    given = jnp.zeros((outputs, problem.values - outputs - problem.regressors))
    rows = jnp.concatenate([jnp.eye(outputs), given, -fit.slopes], axis=1) * scale
    products = (moments.products + moments.products_error)[1:] * factor
    matrix = jnp.fill_diagonal(matmul(matmul(rows, products), rows.T), stderr**2, inplace=False)
    (slot, *others) = problem.f.layout.slots
    return matrix if others or slot.kind == "c" else matrix.reshape(2 * slot.shape)


def _limits(problem: Problem, totals: Totals) -> tuple[Array, Array]:
    """Ends of the terms' range at which many of them lie, for an interval that leans away."""
    layout, tail, dist = problem.f.layout, totals.tail, problem.law
    low, high = jnp.full(problem.outputs, -jnp.inf), jnp.full(problem.outputs, jnp.inf)
    if problem.controls:
        return low, high
    if tail is not None and not problem.is_ratio:
        one_sided = (tail.low < tail.high) & ~layout.mark("c")
        low = jnp.where(one_sided & (tail.low == 0), 0, low)
        high = jnp.where(one_sided & (tail.high == 0), 0, high)
    top: Any = jnp.inf if problem.is_weighted and not problem.is_ratio else 1.0
    if isinstance(dist, Box):
        top = jnp.where(dist._is_empty(), 0, top * lax.stop_gradient(dist._signed_volume()))
    is_bool = layout.mark("b")
    return jnp.where(is_bool, jnp.minimum(top, 0), low), jnp.where(
        is_bool, jnp.maximum(top, 0), high
    )


def shaped_coefficients(problem: Problem, slopes: Array) -> tuple[Any, ...]:
    """Every control's coefficient as users give it, with `slopes` for the fitted ones."""
    sizes = np.cumsum([control.mean.size for control in problem.fitted])
    fitted = iter(jnp.split(slopes, sizes[:-1], axis=1))
    return tuple(
        c.shaped(next(fitted) if c.coefficient is None else c.coefficient, problem.f.layout)
        for c in problem.controls
    )
