"""Least squares from centred sums, for controls that may be collinear."""

from typing import Any, NamedTuple

from jax import Array

from .._backend.arguments import Count
from .._backend.arrays import store, xp
from .._backend.control_flow import loop
from .._backend.precision import limits, matmul
from .moments import Moments

# A regressor is left out if less than this many roundings of its variance are its own.
_COLLINEAR = 256
# Or if it varies by fewer than this many roundings of its mean.
ROUNDINGS_OF_A_CONSTANT = 16


class Fit(NamedTuple):
    coefficients: Array
    """The fitted coefficients, with shape (outputs, regressors)."""
    residual_squares: Array
    """The sum of the squared residuals of each output, in the units of the moments' scale."""
    is_exact: Array
    """For each output, whether it varies, and the regressors explain it up to rounding."""
    leverage: Array
    """n times this is the share by which the coefficients' own noise raises the variance."""
    rank: Array


def regress(moments: Moments, outputs: int, n: Count, known_means: Any = 0.0) -> Fit:
    """Regress the first `outputs` columns on the regressors, over n draws."""
    products, scale = moments.products + moments.products_error, moments.scale
    squares, count = products[0, :outputs], len(products) - 1
    if not count:
        zero = xp.zeros(())
        return Fit(xp.zeros((outputs, 0)), squares, xp.zeros(outputs, bool), zero, zero)
    means = moments.mean[-count:] / scale[-count:]
    offsets = ((moments.mean[-count:] - known_means) + moments.mean_error[-count:]) / scale[-count:]
    own = products[0, -count:]
    constant = own <= n * xp.square(ROUNDINGS_OF_A_CONSTANT * limits().eps * means)
    inverse_size = xp.where(constant, 0, 1 / xp.sqrt(xp.where(constant, 1, own)))
    correlations = products[1:, -count:] * inverse_size * inverse_size[:, None]
    targets = xp.concatenate(
        [products[1:, :outputs], xp.where(constant, 0, offsets)[:, None]], axis=1
    )
    targets = targets * inverse_size[:, None]

    solution, rank = _solve_skipping_collinear(correlations, targets)
    coefficients = solution[:, :outputs]
    fitted = matmul(correlations, coefficients)
    residual = squares - xp.sum(coefficients * (2 * targets[:, :outputs] - fitted), axis=0)
    # The subtraction cannot resolve less than this, and must not claim to.
    rounding = 4 * limits().eps * (squares + xp.sum(coefficients * coefficients, axis=0))
    leverage = xp.sum(solution[:, -1] * targets[:, -1])
    coefficients = (coefficients * inverse_size[:, None]).T * scale[:outputs, None]
    coefficients = coefficients / xp.where(constant, 1, scale[-count:])
    is_exact = (residual <= 2 * rounding) & (squares > 0)
    return Fit(coefficients, xp.maximum(residual, rounding), is_exact, leverage, rank)


def with_coefficients(moments: Moments, coefficients: Array) -> Fit:
    """What coefficients that were fitted elsewhere leave of the outputs."""
    (outputs, count), scale = coefficients.shape, moments.scale
    products = moments.products + moments.products_error
    scaled = (coefficients * scale[-count:] / scale[:outputs, None]).T
    fitted = matmul(products[1:, -count:], scaled)
    residual = products[0, :outputs] - xp.sum(
        scaled * (2 * products[1:, :outputs] - fitted), axis=0
    )
    sizes = products[0, :outputs] + xp.sum(scaled * scaled * products[0, -count:, None], axis=0)
    zero = xp.zeros(())
    residual = xp.maximum(residual, 4 * limits().eps * sizes)
    return Fit(coefficients, residual, xp.zeros(outputs, bool), zero, zero)


def _solve_skipping_collinear(matrix: Array, targets: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination in order; a column that the earlier ones explain gets 0."""
    count = len(matrix)

    def eliminate(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, rank = state
        pivot = rows[index, index]
        skipped = pivot < _COLLINEAR * limits().eps
        row = xp.where(skipped, 0, rows[index] / xp.where(skipped, 1, pivot))
        return store(rows - rows[:, index, None] * row, index, row), rank + ~skipped

    first = xp.concatenate([matrix, targets], axis=1), xp.zeros((), matrix.dtype)
    rows, rank = loop(count, eliminate, first)
    return rows[:, count:], rank
