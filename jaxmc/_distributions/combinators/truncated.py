"""A scalar law restricted to an interval."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import is_traced
from ..._backend.autodiff import clip_value
from ..._backend.precision import by_precision, limits
from ..._backend.pytrees import pytree, replace
from ..._numerics.elementary import log, log_add, log_subtract, step_towards
from ..._streams.stream import SMALLEST_TAIL
from ..._tracing.form import Form
from ..abilities.float_limits import (
    Underflow,
    coarseness,
    coarseness_of,
    rounded_coordinates,
    underflows_of,
)
from ..abilities.tuning import ONE_SIGMA_TAIL, widened_law
from ..base.constraints import OPEN_BOUND
from ..base.distribution import Distribution
from ..base.drawable import Bound, Truth
from ..base.parameters import Parameter, Requirement
from ..base.univariate import Univariate, both_log_tails
from ..custom.from_cdf import with_cdf

# Moments are exact sums over up to this many counts. Over more, quadrature is as good.
_MOST_SUMMED_COUNTS = 8192
# Inverting a rounded CDF moves a mean by up to this many of its steps, since a tail is flat.
_CDF_STEPS = 16
# Where the log of a tail changes by less than this, in float32 and in float64, a difference of
# tails loses more digits than a straight line for the density does.
_NARROW_WINDOW = 1e-2, 1e-5


class _Window(NamedTuple):
    low: Array
    high: Array
    below: tuple[Array, Array]
    """The log CDF and the log upper tail of the base law, just below `low`."""
    above: tuple[Array, Array]
    log_mass: Array
    narrow: Array
    """Whether the interval is too short for a difference of tails, so the density is a line."""
    tilt: Array
    """That line's rise over the interval, as a share of its mean."""


def _log_between(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """The log mass between two places, from the tail that is smaller there."""
    upper = first[1] < second[0]
    return log_subtract(
        jnp.where(upper, first[1], second[0]), jnp.where(upper, second[1], first[0])
    )


@pytree
class Truncated(Univariate):
    """The law of X drawn from `dist`, given that `low <= X <= high`.

    It is drawn by inversion with the logs of the tails, so it is exact also where they underflow.
    A law that has only a CDF of yours loses its upper tail to rounding, and is flagged there.

    Args:
        dist: A scalar law, or a scalar family with array parameters.
        low: The lower bound, which may be -inf.
        high: The upper bound, which may be inf.

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.Truncated(mc.Exponential(1), low=100).sf(101):.3f}")
        0.368
    """

    dist: Univariate
    low: Array
    high: Array
    _constraints = {"low": OPEN_BOUND, "high": OPEN_BOUND}

    def __init__(
        self, dist: Distribution, low: Parameter = -math.inf, high: Parameter = math.inf
    ) -> None:
        dist = with_cdf(dist)
        is_scalar = isinstance(dist, Univariate) and dist._has_independent_entries
        if not is_scalar or dist._form.has("mixed"):
            raise TypeError(
                "Truncated: `dist` must be a scalar law with a CDF, or a scalar family with array "
                f"parameters, such as jaxmc.Normal(0, 1); got {dist!r}. Give a scalar law of your "
                "own a `cdf` method, and use jaxmc.Rejection for others."
            )
        vars(self).update(dist=dist)
        self._set(low=low, high=high)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.dist.event_shape, self.low.shape, self.high.shape)

    @property
    def _form(self) -> Form:
        return Form((self.dist._form.entries[0]._replace(shape=self.event_shape),))

    @property
    def _has_independent_entries(self) -> bool:
        return True

    @property
    def _footprint(self) -> int:
        return 4 * self._point_dimension

    def _check_shapes(self) -> None:
        try:
            self.event_shape  # noqa: B018
        except ValueError:
            raise ValueError(
                f"Truncated: `low` and `high`, of shapes {self.low.shape} and {self.high.shape}, "
                f"must broadcast with the draws of `dist`, of shape {self.dist.event_shape}."
            ) from None

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        ordered = self.low <= self.high if self._is_discrete else self.low < self.high
        yield Requirement("low", "less than `high`", ordered)
        if is_traced(ordered) or np.all(ordered):
            wording = "such that `dist` has mass up to `high`"
            if rounded_coordinates(self.dist).any():
                wording += ", and its CDF does not round to 1 there, which x64 puts off"
            yield Requirement("low", wording, _has_mass(self))

    def _support(self) -> tuple[Bound, Bound]:
        low, high = self.dist._support()
        ends = self.low, self.high
        if self._form.entries[0].kind != "real":
            ends = jnp.ceil(self.low), jnp.floor(self.high)
        return jnp.where(ends[0] > low, ends[0], low), jnp.where(ends[1] < high, ends[1], high)

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return super()._covers(low, high) & self.dist._covers(low, high)

    def _window(self) -> _Window:
        low, high = (jnp.broadcast_to(end, self.event_shape) for end in self._support())
        fixed = lax.stop_gradient(low)
        before = (
            jnp.where(jnp.isinf(fixed), fixed, step_towards(fixed, -jnp.inf))
            if self._is_discrete
            else low
        )
        log_cdf, log_sf = self.dist._log_tails_anywhere(jnp.stack([before, high]))
        below, above = (log_cdf[0], log_sf[0]), (log_cdf[1], log_sf[1])
        if self._is_discrete:
            no = jnp.zeros(low.shape, bool)
            return _Window(low, high, below, above, _log_between(below, above), no, no * 0.0)

        short = by_precision(*_NARROW_WINDOW)
        nearest, other = (
            jnp.where(below[1] < above[0], *pair)
            for pair in ((below[1], above[0]), (above[1], below[0]))
        )
        narrow = (high - low < jnp.inf) & (nearest - other < short)
        inner = self.dist._inner_value()
        first, last = jnp.where(narrow, low, inner), jnp.where(narrow, high, inner)
        left, middle, right = self.dist._log_pdf_anywhere(
            jnp.stack([first, first / 2 + last / 2, last])
        )
        narrow &= (abs(left - middle) < short) & (abs(right - middle) < short)
        left, right = (jnp.where(narrow, side - middle, 0) for side in (left, right))
        by_density = middle + (left + right) / 6 + log(jnp.where(narrow, last - first, 1))
        by_tails = log_subtract(nearest, jnp.where(narrow, -jnp.inf, other))
        return _Window(
            low, high, below, above, jnp.where(narrow, by_density, by_tails), narrow, right - left
        )

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        w = self._window()
        lower, upper = (
            log_add(w.below[0], log_cdf + w.log_mass),
            log_add(w.above[1], log_sf + w.log_mass),
        )
        x = self.dist._from_logs(
            *both_log_tails(jnp.where(upper < lower, upper, lower), upper < lower)
        )
        low, high = lax.stop_gradient((w.low, w.high))
        if self._is_discrete:
            return clip_value(x, low, high)
        u, (first, last) = (
            jnp.exp(log_cdf),
            (jnp.where(w.narrow, end, 0) for end in (w.low, w.high)),
        )
        x = jnp.where(w.narrow, first + (last - first) * u * (1 + w.tilt * (1 - u) / 2), x)
        return clip_value(x, step_towards(low, high), step_towards(high, low))

    def _log_pdf(self, x: Array) -> Array:
        return self.dist._log_pdf_anywhere(x) - self._window().log_mass

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        w, here = self._window(), self.dist._log_tails_anywhere(x)
        lower, upper = (
            _log_between(w.below, here) - w.log_mass,
            _log_between(here, w.above) - w.log_mass,
        )
        width = jnp.where(w.narrow, w.high - w.low, 1)
        left, right = (jnp.where(w.narrow, gap, 0.5) / width for gap in (x - w.low, w.high - x))
        lower = jnp.where(w.narrow, log(left * (1 - w.tilt * right / 2)), lower)
        upper = jnp.where(w.narrow, log(right * (1 + w.tilt * left / 2)), upper)
        return both_log_tails(jnp.where(upper < lower, upper, lower), upper < lower)

    def _moments(self) -> tuple[Any, Any]:
        mean, variance = super()._moments()
        if self._is_discrete:
            mean, variance = self._summed_moments(mean, variance)
        # A tail that is kept is as heavy as it was.
        low, high = self._support()
        rising, falling = high == jnp.inf, low == -jnp.inf
        whole_mean, whole_variance = self.dist._moments()
        diverges = jnp.where(rising, jnp.inf, 0) - jnp.where(falling, jnp.inf, 0)
        return (
            jnp.where((rising | falling) & ~jnp.isfinite(whole_mean), diverges, mean),
            jnp.where((rising | falling) & ~jnp.isfinite(whole_variance), jnp.inf, variance),
        )

    def _summed_moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Exact sums where the values are few. Where they are many, quadrature is close."""
        spread = (1,) * len(self.event_shape)
        if self._form.entries[0].kind == "real":
            values = jnp.sort(jnp.concatenate([part._values for part in _atoms(self.dist)]))
            fresh = (jnp.diff(values, prepend=-jnp.inf) > 0).reshape(-1, *spread)
            k, few = values.reshape(-1, *spread), jnp.array(True)
        else:
            first, last = self._quantile(
                jnp.array([SMALLEST_TAIL, -SMALLEST_TAIL]).reshape(2, *spread)
            )
            k = first + jnp.arange(_MOST_SUMMED_COUNTS).reshape(-1, *spread)
            fresh, few = jnp.array(True), last - first < _MOST_SUMMED_COUNTS
        masses = jnp.where(fresh, jnp.exp(self._log_pdf_anywhere(k)), 0)
        masses = masses / masses.sum(axis=0)
        exact = jnp.sum(masses * k, axis=0)
        return jnp.where(few, exact, mean), jnp.where(
            few, jnp.sum(masses * (k - exact) ** 2, axis=0), variance
        )

    def _underflows(self) -> list[Underflow]:
        (low, high), found = self._support(), []
        for mass, drawn, nearby in underflows_of(self.dist):
            kept = jnp.any((low <= drawn) & (drawn <= high))
            share = jnp.where(
                kept, jnp.minimum(mass / jnp.exp(self._window().log_mass.min()), 1), 0
            )
            found.append(Underflow(share, *(jnp.clip(x, low, high) for x in (drawn, nearby))))
        return found

    def _coarseness(self) -> Array:
        if self._is_discrete:
            return coarseness_of(self.dist)
        low, high = self._support()
        # A narrow window has about the spread of a uniform law.
        window = jnp.where(
            high - low < jnp.inf, jnp.abs(low / 2 + high / 2) / (0.3 * (high - low)), 0
        )
        # Far in a tail, the draws crowd against a bound, and its density is one over their spread.
        ends = jnp.stack(jnp.broadcast_arrays(self.low, self.high, jnp.zeros(self.event_shape))[:2])
        ends = jnp.where(jnp.isfinite(ends), ends, 0)
        crowding = jnp.where(ends == 0, 0, abs(ends) * jnp.exp(self._log_pdf(ends)))
        window = jnp.maximum(window, jnp.where(crowding < jnp.inf, crowding, 0).max(axis=0))
        if rounded_coordinates(self.dist).any():
            # A user's CDF has few floats between its values at the bounds.
            w = self._window()
            window = jnp.maximum(window, _CDF_STEPS * jnp.exp(w.above[0] - w.log_mass))
        return jnp.maximum(coarseness_of(self.dist), coarseness(window))

    def _centre(self) -> Array:
        return self._quantile(jnp.full(self.event_shape, 0.49))

    def _spread(self) -> Array:
        low, high = self._quantile(
            jnp.array([ONE_SIGMA_TAIL, -ONE_SIGMA_TAIL]).reshape(2, *(1,) * len(self.event_shape))
        )
        return jnp.maximum((high - low) / 2, limits().tiny ** 0.5)

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, dist=widened_law(self.dist, factor))


def _atoms(distribution: Distribution) -> list[Any]:
    """The laws with a list of values that a discrete law of real values is made of."""
    own = [distribution] if hasattr(distribution, "_values") else []
    return own + [atom for part in distribution._parts() for atom in _atoms(part)]


@jax.jit
def _has_mass(truncated: Truncated) -> Array:
    return lax.stop_gradient(truncated)._window().log_mass > -jnp.inf
