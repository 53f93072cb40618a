"""Laws with a CDF for each entry of a draw.

Tails are kept as logarithms, both at once, so that each is exact however far out it lies. The
private methods here work entry by entry, with any batch axes first.
"""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import as_count, is_traced
from ..._backend.autodiff import with_hidden_jump
from ..._backend.precision import by_precision, in_working_precision, limits
from ..._backend.xla.compiling import CpuProgram
from ..._backend.xla.reductions import sum_entries, sum_first
from ..._numerics.elementary import log, log_complement, log_of_point
from ..._numerics.roots import solve_increasing
from ..._streams.stream import (
    SMALLEST_TAIL,
    fold,
    in_order,
    independent_points,
    key_data_of,
    start,
    stream_of,
)
from ..abilities.float_limits import has_hard_end
from ..abilities.jumps import draws_jump, traced_causes_of_jumps
from .distribution import Distribution
from .drawable import BatchFunction, Truth
from .parameters import Parameter


class Univariate(Distribution):
    """A distribution with a CDF for each entry of a draw."""

    def cdf(self, x: Parameter) -> Array:
        """The cumulative distribution function.

        Args:
            x: One draw, or a batch of them along the first axes.

        Returns:
            P(X <= x), for each entry.
        """
        return _tails(self, self._form.absorb(x, "x"))[0]

    def sf(self, x: Parameter) -> Array:
        """The survival function. It is accurate also where 1 - cdf(x) rounds to 0.

        Args:
            x: One draw, or a batch of them along the first axes.

        Returns:
            P(X > x), for each entry.
        """
        return _tails(self, self._form.absorb(x, "x"))[1]

    def icdf(self, q: Parameter) -> Array:
        """The quantile function.

        Args:
            q: Probabilities, shaped as draws are.

        Returns:
            The smallest x with cdf(x) >= q, for each entry; NaN unless 0 <= q <= 1.
        """
        levels = self._form.absorb(q, "q")
        quantiles = _icdf(self, levels)
        if not (draws_jump(self) and is_traced((self, levels))):
            return quantiles
        # A mixture's draws jump, but its quantile does only across a gap.
        is_smooth = not self._is_discrete and self._covers(*self._support()) is True
        causes = [] if is_smooth else [levels, *traced_causes_of_jumps(self)]
        return with_hidden_jump(quantiles, levels, causes)

    def sample_ordered(self, key: Array, n: int) -> Array:
        """`n` draws in increasing order along the first axis, in linear time.

        The order statistics of uniforms are the partial sums of n + 1 exponentials over their
        total, so nothing is sorted. The entries of an array-valued law are ordered separately.

        Args:
            key: A JAX PRNG key.
            n: The number of draws.

        Returns:
            An array of shape `(n, *event_shape)`.
        """
        key_data = key_data_of(key)
        draws = _sample_ordered(self, key_data, n=as_count(n, "n", 1))
        return with_hidden_jump(draws, key_data, traced_causes_of_jumps(self))

    @property
    def mean(self) -> Array:
        """The mean of each entry; inf where it diverges, and NaN where there is none."""
        return _moments(self)[0]

    @property
    def variance(self) -> Array:
        """The variance of each entry; inf where it diverges, and NaN where there is none."""
        return _moments(self)[1]

    @abc.abstractmethod
    def _log_pdf(self, x: Array) -> Array:
        """The log density or mass of each entry, for finite x in the closed support."""

    @abc.abstractmethod
    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """(log cdf, log sf), for x inside the support."""

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        """The inverse of `_log_tails`. Both logs have full relative precision."""
        lower = log_cdf < log_sf
        tail = jnp.maximum(jnp.exp(jnp.where(lower, log_cdf, log_sf)), limits().tiny)
        return self._quantile(jnp.where(lower, tail, -tail))

    def _quantile(self, point: Array) -> Array:
        """The draw for a point (see `_streams.stream`). A family defines this or `_from_logs`."""
        return self._from_logs(log_of_point(point), log_of_point(-point))

    def _moments(self) -> tuple[Any, Any]:
        """The mean and the variance. This integrates the quantile by the tanh-sinh rule."""
        reach = math.asinh(by_precision(80, 600) / math.pi)
        t = np.linspace(-reach, reach, 2001).reshape(-1, *(1,) * len(self.event_shape))
        logs = [-np.logaddexp(0, sign * math.pi * np.sinh(t)) for sign in (-1, 1)]
        weights = np.exp(logs[0] + logs[1]) * np.cosh(t)
        roots = jnp.asarray(np.sqrt(weights / weights.sum()), float)
        x = self._from_logs(*(jnp.asarray(side, float) for side in logs))
        x = jnp.where(jnp.isinf(x), x[len(t) // 2], x)
        mean = x[len(t) // 2] + sum_first((x - x[len(t) // 2]) * roots * roots)
        return mean, sum_first(jnp.square((x - mean) * roots))

    def _by_entry(self, points: Array) -> Array:
        return points.reshape(*self.event_shape, *points.shape[1:])

    def _inverse(self, count: int) -> BatchFunction:
        """A `_sampler` that is increasing, with one coordinate for each entry."""

        def inverse(points: Array) -> Array:
            draws = self._quantile(jnp.moveaxis(self._by_entry(points), (-2, -1), (0, 1)))
            return jnp.moveaxis(draws, (0, 1), (-2, -1))

        return inverse

    def _sampler(self, count: int) -> BatchFunction:
        return self._inverse(count)

    def _density(self) -> BatchFunction:
        return lambda x: sum_entries(
            jnp.moveaxis(self._log_pdf_anywhere(jnp.moveaxis(x, -1, 0)), 0, -1)
        )

    @property
    def _is_discrete(self) -> bool:
        return self._form.has("discrete")

    @property
    def _has_independent_entries(self) -> bool:
        """Whether each entry has a law of its own, as a copula or a truncation needs."""
        return not self.event_shape

    def _is_constant(self) -> Truth:
        """For each entry, whether its parameters leave it no spread."""
        return np.False_

    def _constant(self) -> Array:
        """The value of such entries."""
        return self._quantile(jnp.array(0.25))

    def _is_degenerate(self) -> Truth:
        return super()._is_degenerate() | self._is_constant().any()

    @property
    def _has_hard_end(self) -> bool:
        # Floats go on towards 0 for longer than points do, and `_underflows` covers the rest.
        is_soft = (isinstance(end, float) and abs(end) in (0, math.inf) for end in self._support())
        return has_hard_end.default(self) or not (self._is_discrete or all(is_soft))

    def _inner_value(self) -> Array:
        """A value at which the formulas are harmless. It stands in for one outside the support,
        whose NaN would reach the gradient."""
        low, high = self._support()
        above, below = low + 1 + jnp.abs(low), high - 1 - jnp.abs(high)
        one_sided = jnp.where(low > -np.inf, above, jnp.where(high < np.inf, below, 0))
        inner = jnp.where(high - low < np.inf, low / 2 + high / 2, one_sided)
        return lax.stop_gradient(jnp.floor(inner) if self._is_discrete else inner)

    def _log_pdf_anywhere(self, x: Array) -> Array:
        if self._covers(-np.inf, np.inf) is True:
            return self._log_pdf(x)
        low, high = self._support()
        outside = (x < low) | (x > high)
        return jnp.where(
            outside, -jnp.inf, self._log_pdf(jnp.where(outside, self._inner_value(), x))
        )

    def _log_tails_anywhere(self, x: Array) -> tuple[Array, Array]:
        low, high = self._support()
        is_continuous = self._form.has("continuous")
        below, above = (x <= low if is_continuous else (x < low) | (x == -np.inf)), x >= high
        if is_traced(is_constant := self._is_constant()) or is_constant.any():
            value = self._constant()
            below, above = (
                jnp.where(is_constant, x < value, below),
                above | is_constant & (x >= value),
            )
        log_cdf, log_sf = self._log_tails(jnp.where(below | above, self._inner_value(), x))
        return (
            jnp.where(above, 0, jnp.where(below, -jnp.inf, log_cdf)),
            jnp.where(above, -jnp.inf, jnp.where(below, 0, log_sf)),
        )

    def _tails_anywhere(self, x: Array) -> tuple[Array, Array]:
        log_cdf, log_sf = self._log_tails_anywhere(x)
        return jnp.exp(log_cdf), jnp.exp(log_sf)


class ByPlainTails(Univariate):
    """For laws whose tails do not underflow before their draws overflow."""

    @abc.abstractmethod
    def _tails(self, x: Array) -> tuple[Array, Array]:
        """(cdf, sf), for x inside the support."""

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        cdf, sf = self._tails(x)
        near = jnp.where(sf < cdf, sf, cdf)
        log_near = jnp.where(near > 0, log(jnp.where(near > 0, near, 1)), -jnp.inf)
        return both_log_tails(jnp.where(jnp.isnan(near), near, log_near), upper=sf < cdf)


def both_log_tails(log_tail: Array, upper: Array | bool) -> tuple[Array, Array]:
    """(log cdf, log sf), from the upper one or the lower."""
    other = log_complement(log_tail)
    return jnp.where(upper, other, log_tail), jnp.where(upper, log_tail, other)


def solve_quantile(distribution: Univariate, log_cdf: Array, log_sf: Array) -> Array:
    """`_from_logs` by bisection on `_log_tails`."""

    def excess(inputs: Any, x: Array) -> Array:
        distribution, log_cdf, log_sf = inputs
        below, above = distribution._log_tails_anywhere(x)
        return jnp.where(log_cdf < log_sf, below - log_cdf, log_sf - above)

    shape = np.broadcast_shapes(log_cdf.shape, log_sf.shape, distribution.event_shape)

    x = solve_increasing(excess, (distribution, log_cdf, log_sf), shape)
    return jnp.where(abs(x) < limits().tiny, 0, x)


@jax.jit
def _moments(distribution: Univariate) -> tuple[Array, ...]:
    distribution = in_working_precision(distribution)
    valid = jnp.broadcast_to(distribution._is_valid(), distribution.event_shape)
    moments = distribution._moments()
    if is_traced(is_constant := distribution._is_constant()):
        fixed = distribution._constant(), 0
        moments = tuple(jnp.where(is_constant, *pair) for pair in zip(fixed, moments, strict=True))
    return tuple(jnp.where(valid, moment, jnp.nan).astype(float) for moment in moments)


@jax.jit
def _tails(distribution: Univariate, x: Array) -> tuple[Array, ...]:
    distribution = in_working_precision(distribution)
    defined = distribution._is_valid() & ~jnp.isnan(x)
    return tuple(jnp.where(defined, tail, jnp.nan) for tail in distribution._tails_anywhere(x))


@jax.jit
def _icdf(distribution: Univariate, q: Array) -> Array:
    distribution = in_working_precision(distribution)
    low, high = distribution._support()
    inside = (q >= limits().tiny) & (q < 1)
    point = fold(jnp.where(inside, q, 0.25))
    if distribution._is_discrete:
        # So that rounding does not carry icdf(cdf(k)) on to the next value.
        slack = by_precision(1e-5, 1e-12) * abs(point) * (1 - log(abs(point)) / 4)
        point = point - slack - jnp.where(point < 0, limits().epsneg, 0)
    x = jnp.where(inside, distribution._quantile(point), jnp.where(q < 0.5, low, high))
    if is_traced(is_constant := distribution._is_constant()):
        x = jnp.where(is_constant, distribution._constant(), x)
    return jnp.where(distribution._is_valid() & (q >= 0) & (q <= 1), x, jnp.nan)


def _order_statistics(distribution: Univariate, key_data: Array, n: int) -> Array:
    distribution = in_working_precision(distribution)
    size = math.prod(distribution.event_shape)
    points = in_order(independent_points(stream_of(key_data), start(), size, n // 2 + 1))[: n + 1]
    gaps = -log_of_point(points).T
    # Sums from both ends keep both tails exact.
    below, above = lax.cumsum(gaps, 1)[:, :-1], lax.cumsum(gaps, 1, reverse=True)[:, 1:]
    points = jnp.where(below < above, below, -above) / (below + above)
    points = jnp.sign(points) * jnp.maximum(abs(points), SMALLEST_TAIL)
    draws = jnp.moveaxis(distribution._inverse(n)(points[:, None])[..., 0, :], -1, 0)
    # Rounding may swap neighbours that are a float or two apart.
    fixed = lax.stop_gradient(draws)
    draws = lax.cummax(fixed, 0) + jnp.where(jnp.isfinite(fixed), draws - fixed, 0)
    return distribution._form.present(jnp.where(distribution._is_valid(), draws, jnp.nan))


_sample_ordered = CpuProgram(_order_statistics, static_argnames=("n",))
