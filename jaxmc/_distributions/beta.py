"""The beta, F and Dirichlet families."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import clip_value, limits
from .._numerics.elementary import exp_remainder, log, log1p, log_ratio, stirling_remainder
from .._numerics.log_concave import LogConcave, Rule, exact_rule, rise
from .._numerics.pytrees import assemble, pytree, replace
from .._numerics.xla import own_kernel, reduce_entries, sum_entries, sum_first
from .base import BatchFunction, Distribution, Parameter, Underflow
from .constraints import POSITIVE
from .fitted import FittedFamily
from .gamma import Gamma, LogGamma
from .scalar import underflow, underflow_at_zero


def _bend(s: Array, p: Array, q: Array) -> Array:
    """log(q exp(-p s) + p exp(q s)) for p + q = 1, which is about p q s^2 / 2 near 0."""
    exponent = jnp.where(s > 0, q * s, -p * s)
    far = exponent > math.log(limits().max) - 8
    near = jnp.where(far, 0, s)
    bend = log1p(q * exp_remainder(-p * near) + p * exp_remainder(q * near))
    return jnp.where(far, exponent + log(jnp.where(far, jnp.where(s > 0, p, q), 1)), bend)


def _bend_reach(height: Array, p: Array, q: Array) -> Array:
    """A bound on the s > 0 at which `_bend` reaches a height."""
    grown = jnp.expm1(height)
    either_term = jnp.minimum(rise(grown / p, True) / q, rise(grown / q, False) / p)
    return jnp.fmin(either_term, (height - log(p)) / q)


def _newton_from_above(function: Any, start: Array) -> Array:
    """A step towards the root of a convex increasing function, which never passes it."""
    value, slope = jax.jvp(function, (start,), (jnp.ones_like(start),))
    return lax.stop_gradient(jnp.where((value > 0) & (slope > 0), start - value / slope, start))


class LogitBeta(LogConcave):
    """The law of t = log(b X / (a (1 - X))), for a beta variable X of concentrations a and b."""

    def __init__(self, a: Array, b: Array) -> None:
        self.a, self.b = a, b = jnp.broadcast_arrays(a, b)
        self.total = a + b
        self.p, self.q = a / self.total, b / self.total
        remainders = stirling_remainder(jnp.stack([self.total, a, b]))
        self.log_peak = 0.5 * log(self.p * b / (2 * math.pi)) + (
            remainders[0] - remainders[1] - remainders[2]
        )
        self.split = LogGamma.split_for(a) - LogGamma.split_for(b)

    def shares(self, t: Array) -> tuple[Array, Array]:
        """X and 1 - X."""
        shrunk = jnp.exp(jnp.where(t > 0, -t, t))
        left, right = self.p * jnp.where(t > 0, 1, shrunk), self.q * jnp.where(t > 0, shrunk, 1)
        return left / (left + right), right / (left + right)

    def log_density(self, t: Array) -> Array:
        return self.log_peak - self.total * _bend(t, self.p, self.q)

    def log_density_slope(self, t: Array) -> Array:
        x, y = self.shares(t)
        return jnp.where(t > 0, self.b * x, -self.a * y) * jnp.expm1(jnp.where(t > 0, -t, t))

    def split_point(self) -> Array:
        sides = jnp.array([False, True]).reshape(2, *(1,) * self.split.ndim)
        lower, upper = self.mass(sides)
        return jnp.where(lower < upper, lower, -upper)

    def mills_ratio(self, t: Array, upper: Array, rule: Rule) -> Array:
        # The upper tail is the lower one of 1 - X. One integration by parts raises a by 1.
        x, y = self.shares(t)
        x, y, a = jnp.where(upper, y, x), jnp.where(upper, x, y), jnp.where(upper, self.b, self.a)
        rate = jnp.where(upper, -1, 1) * self.log_density_slope(t) + y
        power, drop = self.total + 1, rule.drop

        def fall(s: Array) -> Array:
            return rate * s + power * _bend(s, y, x)

        reach = jnp.fmin(drop / abs(rate), _bend_reach(drop / power, y, x))
        reach = _newton_from_above(lambda s: fall(s) - drop, lax.stop_gradient(reach))
        return (1 + self.total * x * rule.integrate(lambda s: -fall(s), reach)) / a

    def reach(self, drop: Array, upper: Array) -> Array:
        p, q = jnp.where(upper, self.p, self.q), jnp.where(upper, self.q, self.p)
        height = drop / self.total + _bend(self.split, self.p, self.q)
        far = _newton_from_above(lambda s: _bend(s, p, q) - height, _bend_reach(height, p, q))
        return jnp.where(upper, far - self.split, far + self.split)

    def asymptote(self, upper: Array) -> tuple[Array, Array]:
        a = jnp.where(upper, self.b, self.a)
        return 1 / a, a * (exact_rule().drop + 2 + log1p(a))


def _edge(power: Array, at_one: Array) -> Array:
    """The log at 0 of a density that is like x^(power - 1) there."""
    return jnp.where(power == 1, at_one, jnp.where(power < 1, jnp.inf, -jnp.inf))


def _thinned(concentrations: Array, factor: Any) -> Array:
    """Smaller concentrations along the first axis, which stay at 1 or above if they were."""
    return jnp.maximum(concentrations / factor**2, jnp.minimum(concentrations, 1))


def _grown(concentrations: Array, step: Array) -> Array:
    """A step along the first axis. Growing all at once changes the law little, so goes further."""
    shares = concentrations / concentrations.sum(axis=0)
    together = jnp.sum(jnp.sqrt(shares) * step, axis=0) * 0.7 / math.sqrt(len(step) - 1)
    return concentrations * jnp.exp(step * lax.rsqrt(1 + concentrations) + together)


@pytree
class Beta(FittedFamily):
    """The beta law, whose mean is `concentration1 / (concentration1 + concentration0)`.

    A draw that would round to 0 or 1 becomes the nearest float between them.
    """

    concentration1: Array
    concentration0: Array
    _constraints = {"concentration1": POSITIVE, "concentration0": POSITIVE}
    _law = LogitBeta

    def __init__(self, concentration1: Parameter, concentration0: Parameter) -> None:
        self._set(concentration1=concentration1, concentration0=concentration0)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _shape_parameters(self) -> tuple[Array, ...]:
        return self.concentration1, self.concentration0

    def _from_coordinate(self, t: Array) -> Array:
        a, b = self._shape_parameters()
        odds_against = b / a * jnp.exp(jnp.minimum(-t, math.log(limits().max)))
        return clip_value(1 / (1 + odds_against), limits().tiny, 1 - limits().epsneg)

    def _coordinate(self, x: Array) -> Array:
        a, b = self._shape_parameters()
        return log_ratio(x, (1 - x) * (a / b), x - (1 - x) * (a / b))

    def _log_pdf(self, x: Array) -> Array:
        a, b = self._shape_parameters()
        at_zero, at_one = x < limits().tiny, x == 1
        x = jnp.where(at_zero | at_one, 0.5, x)
        inside = LogitBeta(a, b).log_density(self._coordinate(x)) - log(x * (1 - x))
        return jnp.where(at_zero, _edge(a, log(b)), jnp.where(at_one, _edge(b, log(a)), inside))

    def _moments(self) -> tuple[Any, Any]:
        a, b = self._shape_parameters()
        return a / (a + b), a / (a + b) * (b / (a + b) / (a + b + 1))

    @property
    def _has_hard_end(self) -> bool:
        return False  # `_underflows` covers both ends, with no quantile to fit.

    def _underflows(self) -> list[Underflow]:
        a, b = self._shape_parameters()
        mean, gap = a / (a + b), limits().epsneg
        near_zero = (1 - mean) * ((a + b + 1) * limits().tiny) ** a
        near_one = mean * ((a + b + 1) * gap) ** b
        return [underflow_at_zero(near_zero, mean), underflow(near_one, 1 - gap, 1 - 8 * gap, mean)]

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        a, b = (_thinned(c, self._widening(factor, floor)) for c in self._shape_parameters())
        return replace(self, concentration1=a, concentration0=b)

    def _units(self) -> dict[str, Any]:
        return {name: lax.rsqrt(1 + getattr(self, name)) for name in self._constraints}

    def _moved(self, step: Self, frozen: Self) -> Self:
        if (
            any(frozen._shape_parameters())
            or self.concentration1.shape != self.concentration0.shape
        ):
            return super()._moved(step, frozen)
        a, b = _grown(*(jnp.stack(d._shape_parameters()) for d in (self, step)))
        return replace(self, concentration1=a, concentration0=b)


@pytree
class F(FittedFamily):
    """Fisher's F law: that of (V1 / df1) / (V2 / df2), for independent chi-squares."""

    df1: Array
    df2: Array
    _constraints = {"df1": POSITIVE, "df2": POSITIVE}
    _law = LogitBeta

    def __init__(self, df1: Parameter, df2: Parameter) -> None:
        self._set(df1=df1, df2=df2)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _shape_parameters(self) -> tuple[Array, ...]:
        return self.df1 / 2, self.df2 / 2

    def _from_coordinate(self, t: Array) -> Array:
        return clip_value(jnp.exp(t), limits().tiny, limits().max)

    def _coordinate(self, x: Array) -> Array:
        return log(x)

    def _log_pdf(self, x: Array) -> Array:
        at_zero = x < limits().tiny
        t = log(jnp.where(at_zero, 1, x))
        inside = LogitBeta(*self._shape_parameters()).log_density(t) - t
        return jnp.where(at_zero, _edge(self.df1 / 2, jnp.zeros(())), inside)

    def _moments(self) -> tuple[Any, Any]:
        m, n = self.df1, self.df2
        mean = n / jnp.where(n > 2, n - 2, 1)
        variance = 2 * mean * mean * ((m + n - 2) / m) / jnp.where(n > 4, n - 4, 1)
        return jnp.where(n > 2, mean, jnp.inf), jnp.where(n > 4, variance, jnp.inf)

    def _underflows(self) -> list[Underflow]:
        return [underflow_at_zero(limits().tiny ** (self.df1 / 2), self._centre())]

    def _centre(self) -> Array:
        return jnp.ones(self.event_shape)

    def _spread(self) -> Array:
        return jnp.sqrt(2 / self.df1 + 2 / self.df2)

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        return replace(self, df1=_thinned(self.df1, factor), df2=_thinned(self.df2, factor))


@pytree
class Dirichlet(Distribution):
    """The Dirichlet law of positive vectors that add up to 1."""

    concentration: Array
    _constraints = {"concentration": POSITIVE}
    _entry = ("simplex",)

    def __init__(self, concentration: Parameter) -> None:
        self._set(concentration=concentration)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.concentration.shape

    @property
    def mean(self) -> Array:
        """The mean of each entry."""
        return self.concentration / self.concentration.sum()

    @property
    def variance(self) -> Array:
        """The variance of each entry."""
        return self.mean * (1 - self.mean) / (self.concentration.sum() + 1)

    def _check_shapes(self) -> None:
        if self.concentration.ndim != 1 or self.concentration.size < 2:
            raise ValueError(
                "Dirichlet: `concentration` must be a vector of at least two entries; got shape "
                f"{self.concentration.shape}. For a batch of distributions, use jax.vmap."
            )

    def _support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _sampler(self, count: int) -> BatchFunction:
        gammas = assemble(Gamma, concentration=self.concentration, rate=jnp.ones(()))
        coordinates, log_means = gammas._coordinate_sampler(count), log(self.mean)[:, None, None]

        def sample(points: Array) -> Array:
            # In logs, since with small concentrations all the gammas may underflow at once.
            logs = own_kernel(lambda: coordinates(points) + log_means)
            top = reduce_entries(lax.max, jnp.max, lax.stop_gradient(logs), (0,))
            sizes = own_kernel(lambda: jnp.exp(logs - top))
            return clip_value(sizes / sum_first(sizes), limits().tiny, 1)

        return sample

    def _density(self) -> BatchFunction:
        # Independent gammas with the same means, given that they add up to 1.
        total = self.concentration.sum()
        parts = assemble(Gamma, concentration=self.concentration, rate=total)._density()
        log_at_one = LogGamma(total).log_peak
        tolerance = math.sqrt(limits().eps)

        def log_density(x: Array) -> Array:
            sums = sum_entries(x)
            on_simplex = abs(sums - 1) <= tolerance
            log_pdf = parts(x / jnp.where(on_simplex, sums, 1)) - log_at_one
            return jnp.where(on_simplex, log_pdf, -jnp.inf)

        return log_density

    def _underflows(self) -> list[Underflow]:
        found = underflow_at_zero(limits().tiny ** self.concentration, self.mean)
        largest = jnp.argmax(self.concentration)
        drawn, nearby = (x.at[largest].add(1 - x.sum()) for x in (found.drawn, found.nearby))
        return [Underflow(found.mass, drawn, nearby)]

    def _centre(self) -> Array:
        return self.mean

    def _spread(self) -> Array:
        return jnp.sqrt(self.variance)

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        return replace(self, concentration=_thinned(self.concentration, factor))

    def _moved(self, step: Self, frozen: Self) -> Self:
        return replace(self, concentration=_grown(self.concentration, step.concentration))
