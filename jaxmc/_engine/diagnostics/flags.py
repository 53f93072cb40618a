"""Which flags a run's totals deserve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.precision import limits
from ..._backend.pytrees import replace
from ..._numerics.extremes import Tail
from ..._numerics.moments import Moments
from ..._numerics.regression import CONSTANT, Fit
from ..._results.status import Status, status_from
from ..._tracing.traced import has_fixed_noise, traced_in
from ..loop import Totals
from ..problem import Problem

FEWEST_CONTRIBUTORS = 10
_LOWEST_ESS = 50
_ROUNDING_NOISE = 256
# What a good control leaves is nearly 0 in the bulk, so its largest term must stand out more.
_RESIDUAL_LENIENCE = 6
# The weights of `auto` are bounded, however steeply they rise up to that bound.
_DEFENDED_LENIENCE = 25
# A bias matters from this fraction of the standard error on.
_HARMLESS_BIAS = 0.1
# A control's mean is judged only where its average is nearly normal. An error from a few
# replicates or strata is itself rough, and gets more room.
_WRONG_MEAN_ERRORS, _ROUGH_ERRORS, _CONTRIBUTORS_TO_JUDGE = 6, 15, 50
# Rounding moves a probability by about 0.2 spacings over the spread; its error is 0.5 / sqrt(n).
_COARSEST, _COARSE_FOR_ANY_N = 5, 0.5


class Findings(NamedTuple):
    """What the estimate made of the totals. A ratio's column of weights is gone."""

    draws: Moments
    draw_fit: Fit
    """The regression on single draws."""
    slopes: Array
    offsets: Array
    """The columns' means, less the known ones."""
    own_errors: Array
    """Their standard errors, before any fit."""
    stderr: Array
    ess: Any


def diagnose(problem: Problem, totals: Totals, n: Any, findings: Findings) -> tuple[Array, Any]:
    """The status, and the Pareto shape of each output."""
    problem, totals, findings = lax.stop_gradient((problem, totals, findings))
    draws, outputs = findings.draws, problem.outputs
    weightless = problem.is_ratio and findings.ess == 0
    finite = (totals.n_nonfinite == 0) & (jnp.isfinite(findings.stderr).all() | weightless)
    squares = (draws.products + draws.products_error)[0]
    flags = {
        Status.NONFINITE: ~finite,
        Status.NOTHING_SEEN: unseen(problem, draws.mean[:outputs], squares[:outputs]),
        Status.LOW_ESS: problem.is_ratio and findings.ess < jnp.minimum(_LOWEST_ESS, n / 4),
        Status.COARSE_DRAWS: is_coarse(problem, n),
        Status.FIXED_KEY: has_fixed_noise(problem),
    }
    shapes = None
    if totals.tail is not None:
        of_tails, shapes = _judge_tails(problem, totals, totals.tail, n, findings)
        flags |= of_tails
    if totals.biases is not None:
        flags[Status.FIXED_KEY] |= totals.biases.repeats_noise
        flags |= {
            flag: holds & finite for flag, holds in _judge_biases(problem, totals, findings, n)
        }
    status = jnp.where(problem.is_empty(), 0, status_from(flags))
    return jnp.where(problem.is_valid(), status, int(Status.INVALID_PARAMETER)), shapes


def is_coarse(problem: Problem, n: Any) -> Array:
    """Whether the rounding of draws, or of a large log density, can show in n of them."""
    found = is_too_coarse(jnp.maximum(problem.source._coarseness(), problem.maker._coarseness()), n)
    if problem.frame is not None:
        found |= is_rough_density(problem.frame.log_weight, n)
    if any(function.reads_last_digits for function in traced_in(problem.f)):
        found |= problem.maker._skips_counts()
    return found


def is_too_coarse(coarseness: Array, n: Any) -> Array:
    return (coarseness * jnp.sqrt(n) > _COARSEST) | (coarseness > _COARSE_FOR_ANY_N)


def is_rough_density(log_density: Array, n: Any) -> Array:
    """A log density in steps of s biases a mean by about s^2 / 10 of a standard deviation."""
    return jnp.square(limits().eps * log_density) * jnp.sqrt(n) > 4


def _judge_tails(
    problem: Problem, totals: Totals, tail: Tail, n: Any, findings: Findings
) -> tuple[dict, Array]:
    outputs, values, fit = problem.outputs, problem.values, findings.draw_fit
    columns = totals.columns
    squares, size = (columns.products + columns.products_error)[0], tail.size
    if problem.regressors:
        units = jnp.square(findings.draws.scale / columns.scale[:values])[:outputs]
        units = units * jnp.square(columns.mean[-1]) if problem.is_ratio else units
        squares = squares.at[:outputs].set(fit.residual_squares * units)
        # Residuals have a short bulk and a long tail, so it takes more terms to get past the bulk.
        size = size.at[:outputs].divide(4)
    if problem.controls:
        is_defended = any(control.reads_scores for control in problem.controls)
        squares = squares.at[:outputs].multiply(
            _DEFENDED_LENIENCE if is_defended else _RESIDUAL_LENIENCE
        )
    few, heavy = _few_and_heavy(tail._replace(size=size), columns, squares, abs(columns.mean), n)
    if totals.pairs is not None and totals.pair_tail is not None:
        sizes, pairs = abs(columns.mean) + tail.largest, totals.pairs
        few_pairs, heavy_pairs = _few_and_heavy(
            totals.pair_tail,
            pairs,
            pairs.products[0] * (_RESIDUAL_LENIENCE if problem.controls else 1),
            sizes,
            n,
        )
        # Differences in strata that cut a tail ever finer look heavier than they are.
        few, heavy = few | few_pairs, heavy | heavy_pairs & (problem.points._pairing == "mean")
    shapes, judged = tail.shape[:outputs], (tail.contributors >= _CONTRIBUTORS_TO_JUDGE) & ~heavy
    if problem.is_ratio:
        shapes, heavy = jnp.maximum(shapes, tail.shape[-1]), heavy | heavy[-1]

    errors = _WRONG_MEAN_ERRORS if problem.points._is_independent else _ROUGH_ERRORS
    allowed = errors * findings.own_errors + CONSTANT * limits().eps * abs(findings.draws.mean)
    # Smooth functions that agree on every draw agree everywhere.
    kinked = any(fn.has_kinks for fn in (problem.f, *(c.fn for c in problem.controls)))
    return {
        Status.FEW_DRAWS: few[:outputs] & ~fit.is_exact,
        Status.HEAVY_TAIL: heavy[:outputs] & ~fit.is_exact,
        Status.CONTROL_MEAN: (judged[:values] & (abs(findings.offsets) > allowed))[outputs:],
        Status.EXACT_CONTROL: kinked and fit.is_exact | _cancelled(problem, tail.largest),
    }, shapes


def _few_and_heavy(
    tail: Tail, moments: Moments, squares: Array, sizes: Array, n: Any
) -> tuple[Array, Array]:
    # Terms that differ only by rounding, as under a perfect proposal, have no tail to judge.
    varies = tail.largest > _ROUNDING_NOISE * limits().eps * sizes
    largest_share = jnp.square(tail.largest / moments.scale) / squares
    few = tail.contributors < jnp.minimum(FEWEST_CONTRIBUTORS, n / 10)
    return varies & few, varies & is_heavy(tail.shape, tail.size, largest_share)


def _judge_biases(problem: Problem, totals: Totals, findings: Findings, n: Any) -> Any:
    biases, outputs = totals.biases, problem.outputs
    assert biases is not None
    allowed = _HARMLESS_BIAS * findings.stderr + limits().eps * abs(findings.draws.mean[:outputs])
    weight = totals.columns.mean[-1] if problem.is_ratio else 1.0

    def matters(bias: Array) -> Array:
        through_controls = abs(findings.slopes) * bias[problem.values - problem.regressors :]
        return ~(bias[:outputs] + through_controls.sum(axis=1) <= allowed) & (weight != 0)

    yield Status.UNCOVERED, matters(biases.uncovered) | (biases.cut * jnp.sqrt(n) > _HARMLESS_BIAS)
    yield Status.UNDERFLOW, matters(biases.underflow / weight)
    yield Status.BAD_SYMMETRY, biases.asymmetric


def unseen(problem: Problem, means: Array, squares: Array) -> Array:
    layout = problem.f.layout
    blank = (squares == 0) & ((means == 0) | (layout.mark("b") & (means == 1)))
    # A complex number whose imaginary part is always 0 has been seen all the same.
    return jnp.concatenate([x.ravel() for x in layout.leaves(blank, jnp.logical_and)])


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


def is_heavy(shape: Array, size: Array, largest_share: Array) -> Array:
    """Whether the variance seems not to exist.

    Without a variance, the largest term keeps a fair share of the sum of squares however large n
    is. A shape that rests on few terms must be higher to count.
    """
    threshold = jnp.maximum(0.5, 4 * lax.rsqrt(jnp.maximum(size, 1)))
    return (shape > threshold) & (largest_share > 0.02)
