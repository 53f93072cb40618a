"""The error of the columns' means, from whatever is independent in a point set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import limits
from .._numerics.moments import Moments, sum_products
from .loop import Totals
from .problem import Problem

# With fewer replicates than this for each coefficient, the fit uses single draws instead.
_REPLICATES_PER_SLOPE = 8


class Spread(NamedTuple):
    """The variance of a mean is its centred square over `freedom * units`."""

    moments: Moments
    units: Any
    freedom: Any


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
        return Spread(between, len(means), freedom)
    if totals.pairs is None:
        return Spread(columns, n, freedom)
    if problem.points._pairing == "mean":
        return Spread(totals.pairs, n / 2, freedom)
    return Spread(
        totals.pairs._replace(mean=columns.mean, mean_error=columns.mean_error), n, freedom
    )


def least_error(problem: Problem, totals: Totals, n: Any) -> Array:
    """For each column, an error that dependent points may have without showing it.

    One part is rounding. The other comes from a jump: if it lies near the edge of a cell, every
    draw there may fall on one side of it, and the mean is off by about one draw's worth.
    """
    columns, tail = lax.stop_gradient((totals.columns, totals.tail))
    if problem.points._is_independent:
        return jnp.zeros(problem.columns)
    deviation = columns.scale * jnp.sqrt((columns.products + columns.products_error)[0] / n)
    rounding = jnp.where(deviation > 0, limits().eps * jnp.hypot(deviation, columns.mean), 0)
    if problem.points._pairing == "mean" or not problem.may_jump:
        return rounding
    return jnp.maximum(rounding, (2 * deviation if tail is None else tail.high - tail.low) / n)
