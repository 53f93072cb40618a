"""Whether the largest terms leave an error bar that means anything."""

from typing import NamedTuple

from jax import Array

from ..._backend.arguments import Count
from ..._backend.arrays import put, xp
from ..._backend.precision import limits
from ..._numerics.extremes import Tail
from ..._numerics.moments import Moments
from ..._numerics.regression import Fit
from ..problem import Problem
from ..totals import Totals

FEWEST_CONTRIBUTORS = 10
"""With fewer terms than this far from the mean, the mean is far from normal."""
ROUNDING_NOISE = 256
"""Terms that differ by fewer roundings than this, as under a perfect proposal, have no tail."""
RESIDUAL_LENIENCE = 6
"""What a good control leaves is nearly 0 in the bulk, so its largest term must stand out more."""
# The weights of `auto` are bounded, however steeply they rise up to that bound.
_DEFENDED_LENIENCE = 25
# Past this variance of a term over its squared mean, tuning went badly and that bound is far off.
_WELL_TUNED_VARIANCE = 10
# Residuals have a short bulk and a long tail, so only one in this many terms lies past the bulk.
_RESIDUALS_PER_TAIL_TERM = 4
# The variance does not exist from this Pareto shape on.
_INFINITE_VARIANCE = 0.5
# A fitted shape has a standard error of about 1 / sqrt(terms), and must be this many above 0.
_ERRORS_OF_SHAPE = 4
# Without a variance, the largest term keeps this share of the sum of squares however large n is.
_HEAVY_SHARE = 0.02


class TailVerdict(NamedTuple):
    """One entry for each summed column."""

    has_few_draws: Array
    is_heavy: Array


def judge_tails(
    problem: Problem, totals: Totals, n: Count, normalised: Moments, fit: Fit, values: Array
) -> TailVerdict:
    """`normalised` are the moments of single draws, `fit` is the regression on them, and
    `values` are the estimates of the outputs.
    """
    integrand, draws, tail = problem.integrand, totals.draws, totals.tail
    assert tail is not None
    outputs = integrand.outputs
    squares, size = (draws.products + draws.products_error)[0], tail.size
    if integrand.regressors:
        units = xp.square(normalised.scale / draws.scale[: integrand.columns])[:outputs]
        units = units * xp.square(problem.normalisation.mean_weight(draws))
        squares = put(squares, slice(outputs), fit.residual_squares * units)
        size = put(size, slice(outputs), size[:outputs] / _RESIDUALS_PER_TAIL_TERM)
    if integrand.controls:
        squared_means = xp.square(values / draws.scale[:outputs])
        is_well_tuned = squares[:outputs] <= _WELL_TUNED_VARIANCE * squared_means * n
        is_defended = is_well_tuned & integrand.has_tuned_control
        lenience = xp.where(is_defended, _DEFENDED_LENIENCE, RESIDUAL_LENIENCE)
        squares = put(squares, slice(outputs), squares[:outputs] * lenience)
    verdict = _verdict(tail._replace(size=size), draws.scale, squares, abs(draws.mean), n)
    if totals.pairs is None or totals.pair_tail is None:
        return verdict

    squares = totals.pairs.products[0] * (RESIDUAL_LENIENCE if integrand.controls else 1)
    sizes = abs(draws.mean) + tail.largest
    of_pairs = _verdict(totals.pair_tail, totals.pairs.scale, squares, sizes, n)
    pairs_count = problem.sampler.error_model.pairs_show_heavy_tails
    return TailVerdict(
        verdict.has_few_draws | of_pairs.has_few_draws,
        verdict.is_heavy | (of_pairs.is_heavy & pairs_count),
    )


def _verdict(tail: Tail, scale: Array, squares: Array, sizes: Array, n: Count) -> TailVerdict:
    """`squares` are the centred sums in units of `scale`, and `sizes` set the terms' rounding."""
    varies = tail.largest > ROUNDING_NOISE * limits().eps * sizes
    largest_share = xp.square(tail.largest / scale) / squares
    # A run of under 100 draws is only asked for a tenth of them.
    are_few = tail.contributors < xp.minimum(FEWEST_CONTRIBUTORS, n / FEWEST_CONTRIBUTORS)
    return TailVerdict(varies & are_few, varies & is_heavy(tail, largest_share))


def is_heavy(tail: Tail, largest_share: Array) -> Array:
    """Whether the variance seems not to exist, given the largest term's share of the squares."""
    noise = _ERRORS_OF_SHAPE / xp.sqrt(xp.maximum(tail.size, 1))
    return (tail.shape > xp.maximum(_INFINITE_VARIANCE, noise)) & (largest_share > _HEAVY_SHARE)
