"""Where the error of an estimate comes from, for each kind of point set.

A standard error needs independent units. They are single draws, pairs of draws, or whole
replicates of a point set. The engine asks a point set's model, and never asks which set it is.
"""

import abc
import math
from typing import NamedTuple

from jax import Array

from .._backend.arguments import Count
from .._backend.arrays import solve_linear, stop_gradient, xp
from .._backend.autodiff import safe_divide, safe_sqrt
from .._backend.precision import matmul
from .._numerics.extremes import Tail
from .._numerics.moments import Moments, sum_products
from .._numerics.regression import Fit, regress, with_coefficients

# With fewer replicates than this for each coefficient, controls are fitted on single draws.
_REPLICATES_PER_COEFFICIENT = 8
# From this Pareto shape on, a few terms carry the mean, and even points cannot spread them out.
_LONG_TAIL = 0.4
# The expected size of the next extreme term has no bound as the shape nears 1, so it is capped.
_LONGEST_TAIL = 0.75
# A control that is further than three errors from its mean widens the interval no more.
_LARGEST_T_SQUARED = 9
# This brings the intervals for Y^1.5, with an exponential Y as the control, to their level.
_SKEW_DIVISOR = 4

ReplicateMeans = tuple[Array, Array]
"""The mean of each column in each replicate, and its rounding error."""


class Spread(NamedTuple):
    """The moments of the independent units.

    The variance of a column's mean is its centred sum of squares over `degrees_of_freedom * units`.
    """

    moments: Moments
    units: Count
    degrees_of_freedom: Count
    replicate_gaps: Array | None = None
    """Each replicate's mean less the overall one, with shape (columns, replicates)."""

    def standard_errors(self) -> Array:
        """The standard error of each column's mean, before any control is fitted."""
        squares = (self.moments.products + self.moments.products_error)[0]
        return self.moments.scale * safe_sqrt(squares / self.degrees_of_freedom / self.units)


class HiddenErrors(NamedTuple):
    """What could make a run's error larger than its units show. Arrays have one entry a column."""

    rounding: Array
    """The rounding that all terms share."""
    deviation: Array
    """The standard deviation of single terms."""
    tail: Tail | None
    may_jump: bool
    """Whether the terms may be discontinuous in the points."""
    fits_controls: bool
    n: Count


class ErrorModel(abc.ABC):
    """The base class. Its defaults suit points that are spread more evenly than chance."""

    replicates: int = 1
    """How many independent copies of the point set share a run."""
    is_iid = False
    has_pairs = False
    """Whether the loop must also sum `pair_terms`."""
    needs_centred_sums = True
    """Whether the error is so small that the rounding of a raw sum of squares would swamp it."""
    errors_to_wrong_mean = 15
    """A control's mean is wrong from this many errors on. One from few units is itself rough."""
    pairs_show_heavy_tails = False

    @abc.abstractmethod
    def units(self, n: Count) -> Count:
        """How many independent units `n` draws hold."""

    @abc.abstractmethod
    def spread(
        self, draws: Moments, pairs: Moments | None, means: ReplicateMeans | None, n: Count
    ) -> Spread:
        """The spread of the units, from the moments that the loop summed."""

    def pair_terms(self, block: Array) -> Array:
        """One term for each pair in a block of shape (columns, 2, pairs), if it `has_pairs`."""
        raise NotImplementedError

    def degrees_of_freedom(self, n: Count, fitted_coefficients: int) -> Count:
        return self.units(n) - 1 - fitted_coefficients

    def fit_controls(self, spread: Spread, on_draws: Fit, known_means: Array) -> Fit:
        """The coefficients with the least error. `on_draws` is the regression on single draws."""
        outputs, regressors = on_draws.coefficients.shape
        return regress(
            spread.moments.with_regressors(regressors), outputs, spread.units, known_means
        )

    def widened(
        self, stderr: Array, gaps: Array | None, coefficients: Array, offsets: Array
    ) -> Array:
        """The error, with room for the ways in which the fit of the controls can mislead.

        `gaps` are the replicates' gaps in the units of f and the controls. `offsets` are the
        fitted controls' means less their known ones.
        """
        return stderr

    def skewness(self, gaps: Array | None, coefficients: Array) -> Array | None:
        """The skewness of each output's estimate, if the interval should allow for it."""
        return None

    def error_floors(self, hidden: HiddenErrors) -> list[Array]:
        """Errors that the run may have although its units all agree."""
        if not hidden.may_jump:
            return [hidden.rounding]
        # If a jump lies near the edge of a cell, every draw there may fall on one side of it.
        tail = hidden.tail
        jump = 2 * hidden.deviation if tail is None else tail.high - tail.low
        return [hidden.rounding, jump / hidden.n]

    def baseline_correction(self, n: int) -> float:
        """The factor that undoes the bias of centring a likelihood-ratio derivative."""
        return 1.0


class IndependentDraws(ErrorModel):
    """Each draw is a unit."""

    is_iid = True
    needs_centred_sums = False
    errors_to_wrong_mean = 6

    def units(self, n: Count) -> Count:
        return n

    def spread(
        self, draws: Moments, pairs: Moments | None, means: ReplicateMeans | None, n: Count
    ) -> Spread:
        return Spread(draws, n, n - 1)

    def fit_controls(self, spread: Spread, on_draws: Fit, known_means: Array) -> Fit:
        return on_draws

    def error_floors(self, hidden: HiddenErrors) -> list[Array]:
        return []

    def baseline_correction(self, n: int) -> float:
        # A baseline that includes the draw itself shrinks its share by (n - 1) / n.
        return n / (n - 1)


class AntitheticPairs(ErrorModel):
    """The mean of each pair is a unit."""

    has_pairs = True
    needs_centred_sums = False
    pairs_show_heavy_tails = True

    def units(self, n: Count) -> Count:
        return n / 2

    def pair_terms(self, block: Array) -> Array:
        return block[:, :1] / 2 + block[:, 1:] / 2

    def spread(
        self, draws: Moments, pairs: Moments | None, means: ReplicateMeans | None, n: Count
    ) -> Spread:
        assert pairs is not None
        return Spread(pairs, n / 2, n / 2 - 1)

    def error_floors(self, hidden: HiddenErrors) -> list[Array]:
        return [hidden.rounding]


class PairsInStrata(ErrorModel):
    """Both draws of a pair lie in one stratum, so their difference shows the variance within it.

    Strata cut a tail ever finer, so these differences look more heavy-tailed than the terms are.
    """

    has_pairs = True

    def units(self, n: Count) -> Count:
        return n / 2

    def pair_terms(self, block: Array) -> Array:
        # Scaled to vary as one draw does in its stratum.
        return (block[:, :1] - block[:, 1:]) * math.sqrt(0.5)

    def spread(
        self, draws: Moments, pairs: Moments | None, means: ReplicateMeans | None, n: Count
    ) -> Spread:
        assert pairs is not None
        return Spread(pairs._replace(mean=draws.mean, mean_error=draws.mean_error), n, n / 2 - 1)


class Replicates(ErrorModel):
    """Each independent randomisation of the whole point set is a unit."""

    def __init__(self, replicates: int) -> None:
        self.replicates = replicates

    def units(self, n: Count) -> Count:
        return self.replicates

    def _are_too_few(self, fitted_coefficients: int) -> bool:
        return self.replicates < _REPLICATES_PER_COEFFICIENT * fitted_coefficients

    def degrees_of_freedom(self, n: Count, fitted_coefficients: int) -> Count:
        used_up = 0 if self._are_too_few(fitted_coefficients) else fitted_coefficients
        return self.replicates - 1 - used_up

    def spread(
        self, draws: Moments, pairs: Moments | None, means: ReplicateMeans | None, n: Count
    ) -> Spread:
        assert means is not None
        gaps = ((means[0] - draws.mean) + (means[1] - draws.mean_error)) / draws.scale
        gaps = (gaps - gaps.mean(axis=0)).T[:, None]
        products = sum_products(gaps, gaps, len(draws.products) - 1)
        between = draws._replace(products=products, products_error=xp.zeros_like(products))
        return Spread(
            between, self.replicates, self.replicates - 1, gaps[:, 0] * draws.scale[:, None]
        )

    def fit_controls(self, spread: Spread, on_draws: Fit, known_means: Array) -> Fit:
        regressors = on_draws.coefficients.shape[1]
        if self._are_too_few(regressors):
            return with_coefficients(
                spread.moments.with_regressors(regressors), on_draws.coefficients
            )
        return super().fit_controls(spread, on_draws, known_means)

    def widened(
        self, stderr: Array, gaps: Array | None, coefficients: Array, offsets: Array
    ) -> Array:
        assert gaps is not None
        if not len(offsets) or self._are_too_few(len(offsets)):
            return stderr
        return stderr * _misfit(gaps, coefficients, offsets)

    def skewness(self, gaps: Array | None, coefficients: Array) -> Array | None:
        assert gaps is not None
        residuals, _ = _residuals_and_regressors(*stop_gradient((gaps, coefficients)))
        count = self.replicates
        return (count * (count - 1)) ** 0.5 / max(count - 2, 1) * _skewness_of_mean(residuals)

    def error_floors(self, hidden: HiddenErrors) -> list[Array]:
        floors, tail = super().error_floors(hidden), hidden.tail
        # The residuals of a fit always look long-tailed, and `widened` allows for them.
        if tail is None or hidden.fits_controls:
            return floors
        # Replicates that all miss the few terms of a long tail agree on a value that is too low.
        # So the error is at least the worth of one more extreme term.
        next_term = tail.largest / (1 - xp.minimum(tail.shape, _LONGEST_TAIL))
        error = xp.minimum(next_term / hidden.n, hidden.deviation / (2 * xp.sqrt(hidden.n)))
        return [*floors, xp.where(tail.shape > _LONG_TAIL, error, 0)]


def _residuals_and_regressors(gaps: Array, coefficients: Array) -> tuple[Array, Array]:
    outputs, count = coefficients.shape
    regressors = gaps[len(gaps) - count :]
    return gaps[:outputs] - matmul(coefficients, regressors), regressors


def _largest_in_row(rows: Array) -> Array:
    return stop_gradient(abs(rows).max(axis=1, keepdims=True))


def _scaled_rows(rows: Array) -> Array:
    """Each row over its largest entry, so that powers of it stay in range."""
    return safe_divide(rows, _largest_in_row(rows))


def _skewness_of_mean(gaps: Array) -> Array:
    gaps = _scaled_rows(gaps)
    return safe_divide(xp.sum(gaps**3, axis=1), xp.sum(gaps**2, axis=1) ** 1.5)


def _misfit(gaps: Array, coefficients: Array, offsets: Array) -> Array:
    """A factor of 1 or more on the error of a regression over replicates, for each output.

    The usual error holds if the replicates lie along a line with even noise. Where one cell in a
    tail sets them, they lie along a curve. So this takes the jackknife's error (HC3) if that is
    larger, and adds to it the further a skewed control is carried to its known mean.
    """
    residuals, regressors = _residuals_and_regressors(gaps, coefficients)
    count = gaps.shape[1]
    is_used = xp.any(coefficients != 0, axis=0)
    sizes = _largest_in_row(regressors) * is_used[:, None]
    x = safe_divide(regressors, sizes)
    solved = solve_linear(matmul(x, x.T) + xp.diag(~is_used), x)
    # Each replicate's share in the estimate, and 1 less its leverage.
    shares = 1 / count - matmul(safe_divide(offsets, sizes[:, 0]), solved)
    kept = 1 - 1 / count - xp.sum(x * solved, axis=0)
    squares = xp.square(_scaled_rows(residuals))
    usual = squares.sum(axis=1) * xp.sum(shares**2) / (count - 1 - is_used.sum())
    jackknife = matmul(squares, xp.square(shares / xp.maximum(kept, 1 / count)))

    fitted = matmul(coefficients, regressors)
    carried = count * safe_divide(matmul(coefficients, offsets), _largest_in_row(fitted)[:, 0])
    t_squared = safe_divide(carried**2, xp.sum(_scaled_rows(fitted) ** 2, axis=1))
    t_squared = xp.minimum(t_squared, _LARGEST_T_SQUARED)
    bend = count * _skewness_of_mean(fitted) ** 2 * t_squared / _SKEW_DIVISOR
    return xp.sqrt(xp.fmax(safe_divide(jackknife, usual), 1) * xp.fmax(1 + bend, 1))
