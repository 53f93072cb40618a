"""How the weighted sum is normalised: by the number of draws, or by the sum of the weights."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.arguments import Count
from .._backend.arrays import stop_gradient, xp
from .._backend.autodiff import safe_sqrt
from .._backend.precision import limits
from .._backend.pytrees import pytree
from .._numerics.extremes import Tail
from .._numerics.moments import Moments
from .._points.error_models import Spread
from .._results.status import Status
from .diagnostics.rounding import is_rough_density

# A self-normalised estimate has a bias of about 1 / ess, and its error bar is as rough.
_LOWEST_ESS = 50
# A short run is only asked to keep this share of its draws.
_LOWEST_ESS_SHARE = 0.25


class Shifts(NamedTuple):
    """What is taken off the log weights and the values, to keep their sums in range and exact."""

    log_weight: Array
    columns: Array


class Normalised(NamedTuple):
    """A run's moments, with one column for each of the integrand's."""

    draws: Moments
    spread: Spread
    error_floor: Array
    log_normalizer: Array | None = None
    log_normalizer_stderr: Array | None = None


@pytree
class Normalisation:
    """The plain mean of w f, for normalised densities. `SelfNormalised` overrides each step."""

    shifts: Shifts | None = None
    """Only a self-normalised sum needs them, and it has them after its pilot run."""
    extra_columns: ClassVar[int] = 0
    """How many columns the loop sums after those of the integrand."""

    @property
    def log_shift(self) -> Array | float:
        """What is taken off each log weight."""
        return 0.0

    def with_shifts(self, find: Callable[[], Shifts | None]) -> "Normalisation":
        """The normalisation, ready for the loop. It calls `find` if it lacks its shifts."""
        return self

    def shifted(self, values: Array) -> Array:
        """The columns that are to be weighted and summed."""
        return values

    def normalised(self, draws: Moments, spread: Spread, error_floor: Array) -> Normalised:
        return Normalised(draws, spread, error_floor)

    def masses(self, log_weights: Array) -> Array:
        """The probability that each of some stored draws stands for."""
        return xp.exp(log_weights) / log_weights.shape[-1]

    def mean_weight(self, draws: Moments) -> Array | float:
        """What the sums of the terms are divided by, besides their number."""
        return 1.0

    def is_weightless(self, ess: Array | None) -> Array | bool:
        """Whether the estimate is 0 / 0."""
        return False

    def flags(self, ess: Array | None, n: Count) -> dict[Status, Array]:
        return {}

    def with_tail_of_weights(self, shapes: Array, is_heavy: Array) -> tuple[Array, Array]:
        """The Pareto shape and the verdict for each column, given those of all summed columns."""
        return shapes, is_heavy

    def one_signed(self, tail: Tail) -> tuple[Array | bool, Array | bool]:
        """Which columns are often 0 and never below it, and which never above."""
        varies = tail.low < tail.high
        return varies & (tail.low == 0), varies & (tail.high == 0)

    def largest_frequency(self, is_weighted: bool) -> float:
        """The largest value that the estimate of a probability can take."""
        return math.inf if is_weighted else 1.0


@pytree
class SelfNormalised(Normalisation):
    """The sum of w f over the sum of w. The weights are summed as a last column."""

    extra_columns: ClassVar[int] = 1

    @property
    def log_shift(self) -> Array | float:
        return 0.0 if self.shifts is None else self.shifts.log_weight

    def with_shifts(self, find: Callable[[], Shifts | None]) -> "SelfNormalised":
        return SelfNormalised(find()) if self.shifts is None else self

    def shifted(self, values: Array) -> Array:
        if self.shifts is None:
            return values
        return jnp.concatenate([values - self.shifts.columns[:, None], jnp.ones_like(values[:1])])

    def normalised(self, draws: Moments, spread: Spread, error_floor: Array) -> Normalised:
        assert self.shifts is not None
        weight = (draws.mean + draws.mean_error)[-1]
        weight_error = xp.maximum(spread.standard_errors(), error_floor)[-1]
        rounding = limits().eps * abs(self.shifts.log_weight) / 2
        gaps = spread.replicate_gaps
        if gaps is not None:
            ratios = draws.mean[:-1] / draws.mean[-1]
            gaps = (gaps[:-1] - ratios[:, None] * gaps[-1]) / draws.mean[-1]
        moments = _linearised(spread.moments, draws, self.shifts)
        return Normalised(
            draws=_linearised(draws, draws, self.shifts),
            spread=spread._replace(moments=moments, replicate_gaps=gaps),
            error_floor=error_floor[:-1] / stop_gradient(weight),
            log_normalizer=self.shifts.log_weight + xp.log(weight),
            log_normalizer_stderr=safe_sqrt(xp.square(weight_error / weight) + xp.square(rounding)),
        )

    def masses(self, log_weights: Array) -> Array:
        weights = xp.exp(log_weights - stop_gradient(log_weights.max(axis=-1, keepdims=True)))
        return weights / weights.sum(axis=-1, keepdims=True)

    def mean_weight(self, draws: Moments) -> Array | float:
        return draws.mean[-1]

    def is_weightless(self, ess: Array | None) -> Array | bool:
        return ess == 0

    def flags(self, ess: Array | None, n: Count) -> dict[Status, Array]:
        assert ess is not None
        return {
            Status.LOW_ESS: ess < xp.minimum(_LOWEST_ESS, n * _LOWEST_ESS_SHARE),
            Status.COARSE_DRAWS: is_rough_density(self.log_shift, n),
        }

    def with_tail_of_weights(self, shapes: Array, is_heavy: Array) -> tuple[Array, Array]:
        return xp.maximum(shapes, shapes[-1]), is_heavy | is_heavy[-1]

    def one_signed(self, tail: Tail) -> tuple[Array | bool, Array | bool]:
        return False, False  # The shift has moved the terms away from 0.

    def largest_frequency(self, is_weighted: bool) -> float:
        return 1.0


def shifts_for(values: Array, log_weights: Array) -> Shifts:
    """The largest log weight in a batch, and the weighted mean of each column."""
    top = jnp.max(log_weights, where=jnp.isfinite(log_weights), initial=-jnp.inf)
    weights = jnp.exp(log_weights - top)
    usable = (weights > 0) & jnp.isfinite(values)
    # Starting from one of the values keeps a constant exact.
    heaviest = values[:, jnp.nanargmax(jnp.where(weights > 0, weights, 0))]
    gaps = jnp.sum((values - heaviest[:, None]) * weights, axis=1, where=usable)
    centre = heaviest + gaps / jnp.nansum(weights)
    return Shifts(*(jnp.where(jnp.isfinite(x), x, 0) for x in (top, centre)))


def _linearised(moments: Moments, draws: Moments, shifts: Shifts) -> Moments:
    """The moments that the delta method gives the ratios. The weights' column is dropped.

    `draws` are the moments of all single draws, and `moments` those that show the error.
    """
    means = (draws.mean + draws.mean_error) / moments.scale
    ratios = means[:-1] / means[-1]
    products = moments.products + moments.products_error
    with_weight, weight_square = products[-1, :-1], products[-1, -1]
    crossed_columns = slice(len(ratios) - (len(products) - 2), None)

    def corrected(plain: Array, rows: slice) -> Array:
        """The sums of (a - ratio_a w) (b - ratio_b w), from those of a b."""
        row_ratios, row_with_weight = ratios[rows], with_weight[rows]
        if plain.ndim == 2:
            row_ratios, row_with_weight = row_ratios[:, None], row_with_weight[:, None]
        return (
            plain
            - row_ratios * with_weight
            - ratios * (row_with_weight - row_ratios * weight_square)
        )

    squares = xp.maximum(corrected(products[0, :-1], slice(None)), 0)
    products = xp.concatenate([squares[None], corrected(products[1:-1, :-1], crossed_columns)])
    value = shifts.columns + ratios * (moments.scale[:-1] / moments.scale[-1])
    scale = moments.scale[:-1] / (draws.mean + draws.mean_error)[-1]
    return Moments(value, xp.zeros_like(value), scale, products, xp.zeros_like(products))
