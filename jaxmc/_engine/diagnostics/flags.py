"""Which flags a run's totals deserve."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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
from ..._results.status import Status, status_by_value, status_from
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
# A control's mean is judged only with this many terms far from it, so that its average is normal.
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


class Diagnosis(NamedTuple):
    status: Array
    own_flags: Array | None
    """With several outputs, the flags that each has for itself."""
    pareto_k: Array | None


def diagnose(problem: Problem, totals: Totals, n: Count, findings: Findings) -> Diagnosis:
    problem, totals, findings = stop_gradient((problem, totals, findings))
    integrand, draws, facts = problem.integrand, findings.draws, findings.facts
    has_error = xp.isfinite(findings.stderr) | problem.normalisation.is_weightless(findings.ess)
    is_finite = (totals.n_nonfinite == 0) & has_error.all()
    squares = (draws.products + draws.products_error)[0]
    # What a function on the host does with its key shows only in its values.
    is_constant = ((squares == 0) & (draws.mean != 0))[: integrand.outputs].all()
    ignores_key = is_constant & (problem.calls_host and problem.sampler.has_keys)
    shared = {
        Status.NONFINITE: ~is_finite,
        Status.COARSE_DRAWS: facts.has_coarse_draws,
        Status.FIXED_KEY: has_fixed_noise(problem) | ignores_key,
    }
    # Each of these has an entry for each output.
    own = {
        Status.NONFINITE: ~has_error,
        Status.NOTHING_SEEN: is_unseen(integrand.layout, draws.mean, squares),
    }
    status = status_from(shared) | status_from(problem.normalisation.flags(findings.ess, n))
    pareto_k = None
    if totals.tail is not None:
        of_tails, pareto_k = _flags_of_tails(problem, totals, totals.tail, n, findings)
        status |= status_from({Status.CONTROL_MEAN: of_tails.pop(Status.CONTROL_MEAN)})
        own |= of_tails
    if (biases := totals.biases) is not None:
        status |= status_from({Status.FIXED_KEY: biases.repeats_noise})
        status |= status_from({Status.BAD_SYMMETRY: biases.asymmetric & is_finite})
        of_biases = _flags_of_biases(problem, totals, biases, n, findings)
        own |= {flag: holds & is_finite for flag, holds in of_biases.items()}
    status = xp.where(facts.is_empty, 0, status | status_from(own))
    status = xp.where(facts.is_valid, status, int(Status.INVALID_PARAMETER))
    return Diagnosis(status, flags_by_output(integrand.layout, own), pareto_k)


def flags_by_output(layout: Layout, conditions: Mapping[Status, Any]) -> Array | None:
    """None for a single value, whose flags are the status."""
    return status_by_value(conditions) if layout.columns > 1 else None


def is_unseen(layout: Layout, means: Array, squares: Array) -> Array:
    """For each of f's columns, whether its value was 0 on every draw, or true on every draw."""
    means, squares = means[: layout.columns], squares[: layout.columns]
    is_blank = (squares == 0) & ((means == 0) | (layout.mark("b") & (means == 1)))
    if not layout.mark("c").any():
        return is_blank
    # A complex number whose imaginary part is always 0 has been seen all the same.
    pairs = zip(layout.leaves(is_blank, xp.logical_and), layout.slots, strict=True)
    return xp.concatenate([xp.tile(x.ravel(), 1 + (slot.kind == "c")) for x, slot in pairs])


def is_off_its_mean(offsets: Array, errors: Array, means: Array, model: ErrorModel) -> Array:
    """For each column, whether its average is too far from its known mean for chance."""
    rounding = ROUNDINGS_OF_A_CONSTANT * limits().eps * abs(means)
    return abs(offsets) > model.errors_to_wrong_mean * errors + rounding


def _flags_of_tails(
    problem: Problem, totals: Totals, tail: Tail, n: Count, findings: Findings
) -> tuple[dict[Status, Array], Array]:
    integrand, fit = problem.integrand, findings.fit_on_draws
    outputs, model = integrand.outputs, problem.sampler.error_model
    values = integrand.controlled_means(findings.offsets, findings.coefficients)
    has_few_draws, is_heavy = judge_tails(problem, totals, n, findings.draws, fit, values)
    is_judged = ((tail.contributors >= _CONTRIBUTORS_TO_JUDGE) & ~is_heavy)[: integrand.columns]
    is_off = is_off_its_mean(findings.offsets, findings.plain_errors, findings.draws.mean, model)
    shapes, is_heavy = problem.normalisation.with_tail_of_weights(tail.shape, is_heavy)
    # The error's floor allows for a draw in a sliver, which the defensive parts make a bit heavier.
    is_excused = fit.is_exact | (tail.largest[:outputs] < 2 * integrand.sliver_term)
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
    return flags, shapes[:outputs]


def _flags_of_biases(
    problem: Problem, totals: Totals, biases: Biases, n: Count, findings: Findings
) -> dict[Status, Array]:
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
    return {
        Status.UNCOVERED: matters(biases.uncovered) | is_cut,
        Status.UNDERFLOW: matters(underflow / weight),
    }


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
