"""Which flags a run's totals deserve."""

from typing import NamedTuple

import jax
from jax import Array

from ..._backend.arguments import Count
from ..._backend.arrays import stop_gradient, xp
from ..._backend.precision import limits
from ..._backend.pytrees import replace
from ..._numerics.extremes import Tail
from ..._numerics.moments import Moments
from ..._numerics.regression import ROUNDINGS_OF_A_CONSTANT, Fit
from ..._points.error_models import ErrorModel
from ..._results.status import Status, status_from
from ..._tracing.layout import Layout
from ..._tracing.traced import has_fixed_noise
from ..integrand import Integrand
from ..problem import Problem
from ..totals import Totals
from .biases import Biases
from .edges import extrapolated_edge_mass
from .law_facts import LawFacts
from .tails import judge_tails

HARMLESS_BIAS = 0.1
"""A bias matters from this fraction of the standard error on."""
# A control's mean is judged only with so many terms far from it, so that its average is normal.
_CONTRIBUTORS_TO_JUDGE = 50
# Given controls have cancelled f if they leave fewer roundings than this of their own size.
_ROUNDINGS_LEFT = 4


class Findings(NamedTuple):
    """What `finalise` made of the totals. The columns are those of the integrand."""

    draws: Moments
    fit_on_draws: Fit
    coefficients: Array
    """Those that the estimate uses, which may be fitted on pairs or replicates."""
    offsets: Array
    """The columns' means, less the known ones."""
    plain_errors: Array
    """The standard errors of those means, before any fit."""
    stderr: Array
    ess: Array | None
    facts: LawFacts


def diagnose(
    problem: Problem, totals: Totals, n: Count, findings: Findings
) -> tuple[Array, Array | None]:
    """The status, and the Pareto shape of each output."""
    problem, totals, findings = stop_gradient((problem, totals, findings))
    integrand, draws, facts = problem.integrand, findings.draws, findings.facts
    has_error = xp.isfinite(findings.stderr).all() | problem.normalisation.is_weightless(
        findings.ess
    )
    is_finite = (totals.n_nonfinite == 0) & has_error
    squares = (draws.products + draws.products_error)[0]
    flags = {
        Status.NONFINITE: ~is_finite,
        Status.NOTHING_SEEN: is_unseen(integrand.layout, draws.mean, squares),
        Status.COARSE_DRAWS: facts.has_coarse_draws,
        Status.FIXED_KEY: has_fixed_noise(problem),
    }
    status = status_from(flags) | status_from(problem.normalisation.flags(findings.ess, n))
    pareto_k = None
    if totals.tail is not None:
        of_tails, pareto_k = _status_of_tails(problem, totals, totals.tail, n, findings)
        status |= of_tails
    if totals.biases is not None:
        status |= status_from({Status.FIXED_KEY: totals.biases.repeats_noise})
        status |= is_finite * _status_of_biases(problem, totals, totals.biases, n, findings)
    status = xp.where(facts.is_empty, 0, status)
    return xp.where(facts.is_valid, status, int(Status.INVALID_PARAMETER)), pareto_k


def is_unseen(layout: Layout, means: Array, squares: Array) -> Array:
    """For each of f's values, whether it was 0 on every draw, or true on every draw."""
    means, squares = means[: layout.columns], squares[: layout.columns]
    is_blank = (squares == 0) & ((means == 0) | (layout.mark("b") & (means == 1)))
    # A complex number whose imaginary part is always 0 has been seen all the same.
    return xp.concatenate([x.ravel() for x in layout.leaves(is_blank, xp.logical_and)])


def is_off_its_mean(offsets: Array, errors: Array, means: Array, model: ErrorModel) -> Array:
    """For each column, whether its average is too far from its known mean for chance."""
    rounding = ROUNDINGS_OF_A_CONSTANT * limits().eps * abs(means)
    return abs(offsets) > model.errors_to_wrong_mean * errors + rounding


def _status_of_tails(
    problem: Problem, totals: Totals, tail: Tail, n: Count, findings: Findings
) -> tuple[Array, Array]:
    integrand, fit = problem.integrand, findings.fit_on_draws
    outputs, model = integrand.outputs, problem.sampler.error_model
    values = integrand.controlled_means(findings.offsets, findings.coefficients)
    has_few_draws, is_heavy = judge_tails(problem, totals, n, findings.draws, fit, values)
    is_judged = ((tail.contributors >= _CONTRIBUTORS_TO_JUDGE) & ~is_heavy)[: integrand.columns]
    is_off = is_off_its_mean(findings.offsets, findings.plain_errors, findings.draws.mean, model)
    shapes, is_heavy = problem.normalisation.with_tail_of_weights(tail.shape, is_heavy)
    is_excused = fit.is_exact
    if (columns := integrand.surrogate_columns) is not None:
        # The error's floor covers a tail that is small beside f's own spread.
        draws = findings.draws
        deviations = draws.scale * xp.sqrt((draws.products + draws.products_error)[0] / n)
        is_excused = is_excused | (tail.largest[:outputs] < deviations[columns])
    flags = {
        Status.FEW_DRAWS: has_few_draws[:outputs] & ~is_excused,
        Status.HEAVY_TAIL: is_heavy[:outputs] & ~is_excused,
        Status.CONTROL_MEAN: (is_judged & is_off)[outputs:],
    }
    # Smooth functions that agree on every draw agree everywhere. Others may part in a rare case.
    # A surrogate's error has a floor for that case instead.
    if integrand.has_kinks and integrand.surrogate_columns is None:
        flags[Status.EXACT_CONTROL] = fit.is_exact | _is_cancelled(integrand, tail.largest)
    return status_from(flags), shapes[:outputs]


def _status_of_biases(
    problem: Problem, totals: Totals, biases: Biases, n: Count, findings: Findings
) -> Array:
    integrand, outputs = problem.integrand, problem.integrand.outputs
    allowed = HARMLESS_BIAS * findings.stderr + limits().eps * abs(findings.draws.mean[:outputs])
    weight = problem.normalisation.mean_weight(totals.draws)

    def matters(bias: Array) -> Array:
        through_controls = abs(findings.coefficients) * bias[integrand.first_regressor :]
        return ~(bias[:outputs] + through_controls.sum(axis=1) <= allowed) & (weight != 0)

    underflow = biases.underflow
    if totals.tail is not None:
        coarseness = findings.facts.target_coarseness
        underflow = underflow + extrapolated_edge_mass(problem, totals.tail, n, coarseness)
    is_cut = biases.cut * xp.sqrt(n) > HARMLESS_BIAS
    return status_from(
        {
            Status.UNCOVERED: matters(biases.uncovered) | is_cut,
            Status.UNDERFLOW: matters(underflow / weight),
            Status.BAD_SYMMETRY: biases.asymmetric,
        }
    )


def _is_cancelled(integrand: Integrand, largest: Array) -> Array | bool:
    """For each output, whether the given controls left nothing of it but rounding."""
    if not integrand.given_controls:
        return False
    row, removed = integrand.outputs, xp.zeros(integrand.outputs)
    for control in integrand.given_controls:
        sizes = largest[row : row + control.mean.size]
        sizes = xp.where(sizes > 0, sizes + abs(control.mean), 0)
        absolute = replace(control, coefficient=jax.tree.map(abs, control.coefficient))
        removed += absolute.times(sizes[:, None])[:, 0]
        row += control.mean.size
    return largest[: integrand.outputs] < _ROUNDINGS_LEFT * limits().eps * removed
