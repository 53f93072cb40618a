"""The error of the columns' means, from whatever is independent in a point set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import limits, matmul
from .._numerics.moments import Moments, sum_products
from .loop import Totals
from .problem import Problem

# With fewer replicates than this for each coefficient, the fit uses single draws instead.
_REPLICATES_PER_SLOPE = 8
# The constants in two log densities are rounded alike for every draw.
_ROUNDINGS_IN_A_WEIGHT = 16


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


def skewness(problem: Problem, totals: Totals, gaps: Array, slopes: Array) -> Array:
    """That of each output's estimate, from the replicates."""
    columns, gaps, slopes = lax.stop_gradient((totals.columns, gaps, slopes))
    gaps = gaps * columns.scale[:, None]
    if problem.is_ratio:
        gaps = gaps[:-1] - (columns.mean[:-1] / columns.mean[-1])[:, None] * gaps[-1]
    gaps = gaps[: problem.outputs] - matmul(slopes, gaps[len(gaps) - problem.regressors :])
    gaps = gaps / abs(gaps).max(axis=1, keepdims=True)
    count = gaps.shape[1]
    unbiased = (count * (count - 1)) ** 0.5 / max(count - 2, 1)
    return jnp.nan_to_num(unbiased * jnp.sum(gaps**3, axis=1) / jnp.sum(gaps**2, axis=1) ** 1.5)


def least_error(problem: Problem, totals: Totals, n: Any) -> Array:
    """For each column, an error that dependent points may have without showing it.

    One part is rounding. The other comes from a jump: if it lies near the edge of a cell, every
    draw there may fall on one side of it, and the mean is off by about one draw's worth.
    """
    columns, tail = lax.stop_gradient((totals.columns, totals.tail))
    if problem.points._is_independent:
        return jnp.zeros(problem.columns)
    deviation = columns.scale * jnp.sqrt((columns.products + columns.products_error)[0] / n)
    precision = limits().eps * (_ROUNDINGS_IN_A_WEIGHT if problem.is_weighted else 1)
    rounding = jnp.where(deviation > 0, precision * jnp.hypot(deviation, columns.mean), 0)
    if problem.points._pairing == "mean" or not problem.may_jump:
        return rounding
    return jnp.maximum(rounding, (2 * deviation if tail is None else tail.high - tail.low) / n)
