"""From a run's totals to an Estimate."""

from jax import Array

from .._backend.arguments import Count
from .._backend.arrays import xp
from .._backend.autodiff import safe_sqrt
from .._backend.precision import matmul
from .._backend.pytrees import replace
from .._numerics.extremes import Tail
from .._numerics.moments import Moments
from .._numerics.regression import Fit
from .._points.error_models import Spread
from .._results.builder import estimate_from_columns
from .._results.estimate import Estimate
from .derivatives.continuity import DerivativeCheck, with_checked_derivatives, with_checked_error
from .diagnostics.error_floor import error_floor
from .diagnostics.flags import Findings, diagnose
from .diagnostics.law_facts import LawFacts
from .integrand import Integrand
from .problem import Problem
from .totals import Totals


def finalise(
    problem: Problem,
    totals: Totals,
    n: Count,
    facts: LawFacts,
    check: DerivativeCheck | None = None,
) -> Estimate:
    """The estimate, but for the fields that `with_count` sets.

    It is written against `xp`. A result that may be differentiated needs the `check` of its
    derivatives.
    """
    integrand, model = problem.integrand, problem.sampler.error_model
    spread = model.spread(totals.draws, totals.pairs, totals.replicate_means, n)
    normalised = problem.normalisation.normalised(
        totals.draws, spread, error_floor(problem, totals, n, facts)
    )
    draws, spread, floor = normalised.draws, normalised.spread, normalised.error_floor

    offsets = integrand.offsets(spread.moments)
    fit_on_draws = integrand.fit_on_draws(draws, n)
    regressors = slice(integrand.first_regressor, None)
    fit = model.fit_controls(spread, fit_on_draws, integrand.known_means()[regressors])
    value = integrand.controlled_means(offsets, fit.coefficients)

    # This turns a centred sum of squares into the variance of the estimate.
    factor = (1 / spread.units + fit.leverage) / (spread.degrees_of_freedom - fit.rank)
    stderr = spread.moments.scale[: integrand.outputs] * safe_sqrt(fit.residual_squares * factor)
    stderr = model.widened(stderr, spread.replicate_gaps, fit.coefficients, offsets[regressors])
    stderr = xp.where(stderr < floor[: integrand.outputs], floor[: integrand.outputs], stderr)
    if check is not None:
        stderr = with_checked_error(stderr, problem, check)

    ess = None if totals.weights is None else _effective_sample_size(totals.weights, n)
    plain_errors = xp.maximum(spread.standard_errors(), floor)
    findings = Findings(
        draws, fit_on_draws, fit.coefficients, offsets, plain_errors, stderr, ess, facts
    )
    status, own_flags, pareto_k = diagnose(problem, totals, n, findings)
    value, stderr = (xp.where(facts.is_valid, x, xp.nan) for x in (value, stderr))
    covariance = _covariance(integrand, spread, fit, factor, stderr) if problem.covariance else None
    estimate = estimate_from_columns(
        integrand.layout,
        value,
        stderr,
        n,
        pareto_k=pareto_k,
        limits=_limits(problem, totals.tail, facts.largest_frequency),
        skewness=model.skewness(spread.replicate_gaps, fit.coefficients),
        status=status,
        own_flags=own_flags,
        n_nonfinite=totals.n_nonfinite,
        ess=ess,
        coefficients=integrand.shaped_coefficients(fit.coefficients),
        covariance=covariance,
        log_normalizer=normalised.log_normalizer,
        log_normalizer_stderr=normalised.log_normalizer_stderr,
    )
    return estimate if check is None else with_checked_derivatives(estimate, problem, check)


def with_count(estimate: Estimate, problem: Problem, n: int) -> Estimate:
    """Set the fields that are Python numbers, and so cannot come out of a run with a traced n."""
    freedom = problem.sampler.error_model.degrees_of_freedom(n, problem.integrand.regressors)
    return replace(estimate, n=n, _degrees_of_freedom=int(freedom))


def _effective_sample_size(weights: Moments, n: Count) -> Array:
    """Kish's (sum of w)^2 / sum of w^2."""
    square_of_mean = xp.square((weights.mean + weights.mean_error) / weights.scale)[0]
    mean_square = square_of_mean + (weights.products + weights.products_error)[0, 0] / n
    return n * square_of_mean / xp.where(mean_square == 0, 1, mean_square)


def _covariance(
    integrand: Integrand, spread: Spread, fit: Fit, factor: Array, stderr: Array
) -> Array:
    outputs, moments = integrand.outputs, spread.moments
    given = xp.zeros((outputs, integrand.first_regressor - outputs))
    rows = xp.concatenate([xp.eye(outputs), given, -fit.coefficients], axis=1) * moments.scale
    products = (moments.products + moments.products_error)[1:] * factor
    matrix = xp.where(
        xp.eye(outputs, dtype=bool), stderr**2, matmul(matmul(rows, products), rows.T)
    )
    slot, *others = integrand.layout.slots
    return matrix if others or slot.kind == "c" else matrix.reshape(2 * slot.shape)


def _limits(problem: Problem, tail: Tail | None, largest_value: Array) -> tuple[Array, Array]:
    """The ends of the terms' range at which many of them lie. An interval leans away from those."""
    integrand, normalisation = problem.integrand, problem.normalisation
    low, high = xp.full(integrand.outputs, -xp.inf), xp.full(integrand.outputs, xp.inf)
    if integrand.controls:
        return low, high
    if tail is not None:
        never_negative, never_positive = normalisation.one_signed(tail)
        is_real = ~integrand.layout.mark("c")
        low = xp.where(never_negative & is_real, 0, low)
        high = xp.where(never_positive & is_real, 0, high)
    is_bool = integrand.layout.mark("b")
    low = xp.where(is_bool, xp.minimum(largest_value, 0), low)
    high = xp.where(is_bool, xp.maximum(largest_value, 0), high)
    return low, high
