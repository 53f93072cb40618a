"""The error of the columns' means, from whatever is independent in a point set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.precision import limits, matmul
from .._distributions.targets.box import Box
from .._numerics.extremes import Tail
from .._numerics.moments import Moments, sum_products
from .loop import Totals
from .problem import Problem

# With fewer replicates than this for each coefficient, the fit uses single draws instead.
_REPLICATES_PER_SLOPE = 8
# The constants in two log densities are rounded alike for every draw.
_ROUNDINGS_IN_A_WEIGHT = 16
# Up to so many roundings, a law's coarseness is no more than the rounding of its values.
_USUAL_COARSENESS = 16
_LONG_TAIL, _LONGEST_TAIL = 0.4, 0.75  # Pareto shapes.


class Spread(NamedTuple):
    """The variance of a mean is its centred square over `freedom * units`."""

    moments: Moments
    units: Any
    freedom: Any
    gaps: Array | None = None
    """Of shape (columns, replicates): their means less the overall one, in units of the scale."""


def fits_on_draws(problem: Problem) -> bool:
    return 1 < problem.points._replicates < _REPLICATES_PER_SLOPE * problem.regressors


def degrees_of_freedom(problem: Problem, n: Any, fitted: Any) -> Any:
    points = problem.points
    units = points._replicates if points._replicates > 1 else n / 2 if points._pairing else n
    return units - 1 - (0 if fits_on_draws(problem) else fitted)


def spread_of(problem: Problem, totals: Totals, n: Any) -> Spread:
    columns, freedom = totals.columns, degrees_of_freedom(problem, n, 0)
    if totals.replicates is not None:
        means, errors = totals.replicates
        gaps = ((means - columns.mean) + (errors - columns.mean_error)) / columns.scale
        gaps = (gaps - gaps.mean(axis=0)).T[:, None]
        products = sum_products(gaps, gaps, problem.partners)
        between = columns._replace(products=products, products_error=jnp.zeros_like(products))
        return Spread(between, len(means), freedom, gaps[:, 0])
    if totals.pairs is None:
        return Spread(columns, n, freedom)
    if problem.points._pairing == "mean":
        return Spread(totals.pairs, n / 2, freedom)
    return Spread(
        totals.pairs._replace(mean=columns.mean, mean_error=columns.mean_error), n, freedom
    )


def _residuals_and_regressors(
    problem: Problem, totals: Totals, gaps: Array, slopes: Array
) -> tuple[Array, Array]:
    """For each replicate, in the units of f and of the controls."""
    columns = totals.columns
    gaps = gaps * columns.scale[:, None]
    if problem.is_ratio:
        ratios = columns.mean[:-1] / columns.mean[-1]
        gaps = (gaps[:-1] - ratios[:, None] * gaps[-1]) / columns.mean[-1]
    regressors = gaps[len(gaps) - problem.regressors :]
    return gaps[: problem.outputs] - matmul(slopes, regressors), regressors


def _over(numerator: Array, denominator: Array) -> Array:
    """0 where the denominator is, with a finite derivative."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def _sizes(rows: Array) -> Array:
    return lax.stop_gradient(abs(rows).max(axis=1, keepdims=True))


def _skewness_of_mean(gaps: Array) -> Array:
    gaps = _over(gaps, _sizes(gaps))
    return _over(jnp.sum(gaps**3, axis=1), jnp.sum(gaps**2, axis=1) ** 1.5)


def skewness(problem: Problem, totals: Totals, gaps: Array, slopes: Array) -> Array:
    """That of each output's estimate, from the replicates."""
    residuals, _ = _residuals_and_regressors(problem, *lax.stop_gradient((totals, gaps, slopes)))
    count = gaps.shape[1]
    return (count * (count - 1)) ** 0.5 / max(count - 2, 1) * _skewness_of_mean(residuals)


def misfit(problem: Problem, totals: Totals, gaps: Array, slopes: Array, offsets: Array) -> Array:
    """A factor of 1 or more on the error of a regression over replicates, for each output.

    The usual error holds if the replicates lie along a line with even noise. Where one cell in a
    tail sets them, they lie along a curve. So this takes the jackknife's error (HC3) if that is
    larger, and adds to it the further a skewed control is carried to its known mean.
    """
    residuals, regressors = _residuals_and_regressors(problem, totals, gaps, slopes)
    count, used = gaps.shape[1], jnp.any(slopes != 0, axis=0)
    sizes = _sizes(regressors) * used[:, None]
    x, beyond = _over(regressors, sizes), _over(offsets, sizes[:, 0])
    solved = jnp.linalg.solve(matmul(x, x.T) + jnp.diag(~used), x)
    shares, kept = 1 / count - matmul(beyond, solved), 1 - 1 / count - jnp.sum(x * solved, axis=0)
    squares = jnp.square(_over(residuals, _sizes(residuals)))
    usual = squares.sum(axis=1) * jnp.sum(shares**2) / (count - 1 - used.sum())
    jackknife = matmul(squares, jnp.square(shares / jnp.maximum(kept, 1 / count)))

    fitted = matmul(slopes, regressors)
    carried = count * _over(matmul(slopes, offsets), _sizes(fitted)[:, 0])
    t_squared = _over(carried**2, jnp.sum(_over(fitted, _sizes(fitted)) ** 2, axis=1))
    # The 4 brings the intervals for Y^1.5, with an exponential Y as the control, to their level.
    bend = count * _skewness_of_mean(fitted) ** 2 * jnp.minimum(t_squared, 9) / 4
    return jnp.sqrt(jnp.fmax(_over(jackknife, usual), 1) * jnp.fmax(1 + bend, 1))


def least_error(problem: Problem, totals: Totals, n: Any) -> Array:
    """For each column, an error that the draws may have without showing it."""
    problem, columns, tail = lax.stop_gradient((problem, totals.columns, totals.tail))
    deviation = columns.scale * jnp.sqrt((columns.products + columns.products_error)[0] / n)
    size = jnp.hypot(deviation, columns.mean)
    # The law's parameters were rounded, which moves every draw alike, and the volume of a box.
    is_scaled = problem.is_weighted or isinstance(problem.law, Box)
    coarseness = problem.law._coarseness()
    shift = jnp.where(coarseness > _USUAL_COARSENESS * limits().eps, coarseness / 3, 0)
    least = shift * (size if is_scaled else deviation)
    if problem.points._is_independent:
        return least

    roundings = (
        max(_ROUNDINGS_IN_A_WEIGHT, problem.source._point_dimension / 2)
        if problem.is_weighted
        else 1
    )
    least = jnp.maximum(least, jnp.where(deviation > 0, roundings * limits().eps * size, 0))
    if tail is not None and problem.points._replicates > 1:
        least = jnp.maximum(least, _beyond_the_largest(tail, deviation, n))
    if problem.points._pairing == "mean" or not problem.may_jump:
        return least
    # If a jump lies near the edge of a cell, every draw there may fall on one side of it.
    return jnp.maximum(least, (2 * deviation if tail is None else tail.high - tail.low) / n)


def _beyond_the_largest(tail: Tail, deviation: Array, n: Any) -> Array:
    """The worth of one more extreme term, in a long tail.

    Even points cannot spread out the few terms that carry such a tail. Replicates that all miss
    them agree on a value that is too low.
    """
    next_term = tail.largest / (1 - jnp.minimum(tail.shape, _LONGEST_TAIL))
    error = jnp.minimum(next_term / n, deviation / (2 * jnp.sqrt(n)))
    return jnp.where(tail.shape > _LONG_TAIL, error, 0)
