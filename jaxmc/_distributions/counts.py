"""Families of counts, all drawn by exact inversion."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.arrays import is_traced, limits
from .._numerics.elementary import log, log_ratio
from .._numerics.pytrees import assemble, pytree, replace
from .._numerics.roots import search_rows
from .._numerics.xla import any_in_batch, own_kernel
from .base import BatchFunction, Distribution, Parameter, Requirement
from .beta import LogitBeta
from .chances import WithChance
from .constraints import NOT_NEGATIVE, POSITIVE, PROBABILITY, Constraint
from .gamma import LogGamma
from .scalar import ScalarFamily
from .univariate import ByPlainTails, both_log_tails

_DEEPEST = 44.4  # Minus the log of the stream's smallest tail.
_LARGEST_TABLE, _TABLE_NUMBERS = 2**16, 2**22
_WHOLE = Constraint(
    "a whole number, not negative", lambda n: (n >= 0) & (n % 1 == 0), is_bound=True
)


def _flattened(probs: Array, factor: Any) -> Array:
    """A probability moved towards 1/2."""
    yes, no = probs ** (1 / factor), (1 - probs) ** (1 / factor)
    return yes / (yes + no)


def _odds_unit(trials: Any, probs: Array) -> dict[str, Any]:
    return {"probs": lax.rsqrt(0.5 + trials * probs * (1 - probs))}


class CountFamily(ScalarFamily):
    """A law on 0, 1, 2, ... Its formulas see whole numbers only."""

    _entry = ("discrete", "count")

    @abc.abstractmethod
    def _log_pmf(self, k: Array) -> Array: ...

    @abc.abstractmethod
    def _log_tails_at(self, k: Array) -> tuple[Array, Array]: ...

    def _tail_scale(self) -> Any:
        """The c of Bernstein's bound: a tail of exp(-L) lies within sqrt(2 variance L) + c L."""
        return 1 / 3

    def _log_pdf(self, x: Array) -> Array:
        return jnp.where(x == jnp.floor(x), self._log_pmf(jnp.floor(x)), -jnp.inf)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._log_tails_at(jnp.floor(x))

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        with np.errstate(all="ignore"):
            mean, variance = self._moments()
            top = mean + (2 * _DEEPEST * variance) ** 0.5 + _DEEPEST * self._tail_scale()
        wording = f"such that draws fit int{limits().bits} (x64 allows more)"
        yield Requirement(
            next(reversed(self._constraints)), wording, top < 2.0 ** (limits().bits - 1)
        )

    def _window(self, depth: Any) -> tuple[Array, Array]:
        """Counts outside which each tail is less than exp(-depth)."""
        (mean, variance), (low, high) = self._moments(), self._support()
        reach = jnp.sqrt(2 * depth * variance) + 1
        first = jnp.maximum(jnp.floor(mean - reach - depth / 3), low)
        return first, jnp.minimum(jnp.ceil(mean + reach + depth * self._tail_scale()), high)

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        family, log_cdf, log_sf = lax.stop_gradient((self, log_cdf, log_sf))

        def is_reached(k: Array) -> Array:
            below, above = family._log_tails_anywhere(k)
            return jnp.where(log_cdf < log_sf, below >= log_cdf, above <= log_sf)

        first, last = family._window(-jnp.minimum(log_cdf, log_sf))
        return _first_reached(is_reached, first - 1, last)

    def _sampler(self, count: int) -> BatchFunction:
        """Search a table of both tails; where it skips counts, go on with the exact tails."""
        size = math.prod(self.event_shape)
        length = min(count // 8, _LARGEST_TABLE, _TABLE_NUMBERS // size)
        if length < 16:
            return super()._sampler(count)
        length = 1 << (length.bit_length() - 1)
        family = lax.stop_gradient(self)._with_batch_axes(2)
        shape = (*self.event_shape, 1, 1)
        first, last = (jnp.broadcast_to(end, shape) for end in family._window(_DEEPEST))
        stride = jnp.ceil((last - first + 1) / length)
        used = jnp.nan_to_num(jnp.max(jnp.ceil((last - first + 1) / stride)), nan=1)
        steps = jnp.ceil(jnp.log2(used) - 1e-6).astype(jnp.int32)
        table = _tabulate(family, first + stride - 1, stride, length, 1 << steps)
        rows = 2 * length * jnp.arange(size, dtype=jnp.int32).reshape(shape)

        def sample(points: Array) -> Array:
            point = own_kernel(self._by_entry, points)
            row = jnp.where(point < 0, rows + length, rows)
            below = first - 1 + stride * search_rows(table, row, length, point, steps).astype(float)

            def is_reached(k: Array) -> Array:
                cdf, sf = family._tails_anywhere(k)
                return jnp.where(point > 0, cdf, -sf) >= point

            above = jnp.minimum(below + stride, last)
            skips = any_in_batch(stride > 1)
            return lax.cond(skips, lambda: _first_reached(is_reached, below, above), lambda: above)

        return sample

    @property
    def _footprint(self) -> int:
        # The exact tails keep a row of quadrature nodes for each entry.
        return 4 * self._width


def _tabulate(family: CountFamily, first: Array, stride: Array, length: int, used: Array) -> Array:
    """For each entry, a row of the CDF and a row of minus the upper tail; filled up to `used`."""
    run = min(length, 256)

    def fill(index: Array, table: Array) -> Array:
        cdf, sf = family._tails_anywhere(first + stride * (index * run + jnp.arange(run)))
        rows = jnp.concatenate([cdf, -sf], axis=-2)
        return lax.dynamic_update_slice_in_dim(table, rows, index * run, axis=-1)

    empty = jnp.full((*first.shape[:-2], 2, length), jnp.inf, float)
    return lax.fori_loop(0, -(-used // run), fill, empty).ravel()


def _first_reached(is_reached: Callable[[Array], Array], below: Array, above: Array) -> Array:
    """The smallest whole number above `below` that passes a monotone test, which `above` does."""

    def middle(bracket: Any) -> tuple[Array, Array]:
        k = jnp.floor(bracket[0] / 2 + bracket[1] / 2)
        return k, (bracket[0] < k) & (k < bracket[1])

    def halve(bracket: Any) -> tuple[Array, Array]:
        k, is_open = middle(bracket)
        reached = is_reached(k)
        return jnp.where(is_open & ~reached, k, bracket[0]), jnp.where(
            is_open & reached, k, bracket[1]
        )

    bracket = tuple(jnp.broadcast_arrays(below, above))
    return lax.while_loop(lambda bracket: middle(bracket)[1].any(), halve, bracket)[1]


def _at_least_tiny(x: Array) -> Array:
    return jnp.maximum(x, limits().tiny * 2.0**32)


@pytree
class Bernoulli(ByPlainTails, WithChance):
    """1 with probability `probs`, and otherwise 0. `logits` gives the log of the odds instead."""

    probs: Array
    _excess: Array | None
    _constraints = {"probs": PROBABILITY}
    _entry = ("discrete", "index")

    def __init__(self, probs: Parameter | None = None, *, logits: Parameter | None = None) -> None:
        self._set_chance(probs, logits)

    def _support(self) -> tuple[Any, Any]:
        return jnp.where(self._rest > 0, 0.0, 1.0), jnp.where(self.probs > 0, 1.0, 0.0)

    def _outcomes(self) -> tuple[Array, Array]:
        if self.probs.size > 16:
            return super()._outcomes()
        bits = jnp.arange(2**self.probs.size)[:, None] >> jnp.arange(self.probs.size) & 1
        chances = jnp.where(bits, self.probs.ravel(), self._rest.ravel()).prod(axis=1)
        return bits.reshape(-1, *self.event_shape).astype(float), chances

    def _quantile(self, point: Array) -> Array:
        return jnp.where(point < 0, -point < self.probs, point > self._rest).astype(float)

    def _log_pdf(self, x: Array) -> Array:
        log_pmf = jnp.where(x == 1, self._log_probs(x == 1), self._log_rest(x != 1))
        return jnp.where((x == 0) | (x == 1), log_pmf, -jnp.inf)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._rest + 0 * x, self.probs + 0 * x

    def _moments(self) -> tuple[Any, Any]:
        return self.probs, self.probs * self._rest

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        return replace(self, probs=_flattened(self.probs, factor))

    def _units(self) -> dict[str, Any]:
        return _odds_unit(1, self.probs)


@pytree
class Poisson(CountFamily):
    """The Poisson law with mean `rate`."""

    rate: Array
    _constraints = {"rate": NOT_NEGATIVE}

    def __init__(self, rate: Parameter) -> None:
        self._set(rate=rate)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, jnp.where(self.rate > 0, jnp.inf, 0.0)

    def _waiting_time(self, k: Array) -> tuple[LogGamma, Array]:
        """The law of the time of event k + 1, and the place of `rate` in it."""
        rate = _at_least_tiny(self.rate)
        return LogGamma(k + 1), log_ratio(rate, k + 1, (rate - k) - 1)

    def _log_pmf(self, k: Array) -> Array:
        law, t = self._waiting_time(k)
        return jnp.where(k == 0, -self.rate, law.log_density(t) - log(_at_least_tiny(self.rate)))

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        law, t = self._waiting_time(k)
        return law.log_tails(t)[::-1]

    def _moments(self) -> tuple[Any, Any]:
        return self.rate, self.rate

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        excess = jnp.maximum(self._widening(factor, floor) ** 2 - 1, 1e-3)
        count = _at_least_tiny(self.rate / excess)
        return assemble(
            NegativeBinomial, total_count=count, probs=excess / (1 + excess), _excess=None
        )

    def _units(self) -> dict[str, Any]:
        return {"rate": lax.rsqrt(1 + self.rate)}


def _beta_at(a: Array, b: Array, law: WithChance, gap: Array) -> tuple[LogitBeta, Array]:
    """The beta law, and the place of `probs` in it. `gap` is probs b - (1 - probs) a."""
    return LogitBeta(a, b), log_ratio(
        _at_least_tiny(law.probs) * b, _at_least_tiny(law._rest) * a, gap
    )


@pytree
class Binomial(CountFamily, WithChance):
    """The number of successes in `total_count` trials, each with probability `probs`.

    `logits` gives the log of the odds instead.
    """

    total_count: Array
    probs: Array
    _excess: Array | None
    _constraints = {"total_count": _WHOLE, "probs": PROBABILITY}

    def __init__(
        self,
        total_count: Parameter,
        probs: Parameter | None = None,
        *,
        logits: Parameter | None = None,
    ) -> None:
        self._set_chance(probs, logits, total_count=total_count)

    def _support(self) -> tuple[Any, Any]:
        n = self.total_count
        return jnp.where(self._rest > 0, 0.0, n), jnp.where(self.probs > 0, n, 0.0)

    def _outcomes(self) -> tuple[Array, Array]:
        if self.event_shape or is_traced(self.total_count):
            return super()._outcomes()
        counts = jnp.arange(int(self.total_count) + 1, dtype=float)
        return counts, jnp.exp(self._density()(counts))

    def _mean_above(self, k: Array) -> Array:
        if self._excess is None:
            return self.probs * self.total_count - k
        n = self.total_count
        return jnp.where(self.probs > 0.5, (n - k) - self._rest * n, self.probs * n - k)

    def _log_pmf(self, k: Array) -> Array:
        n, p = self.total_count, self.probs
        law, t = _beta_at(k + 1, n - k + 1, self, self._mean_above(k) + (2 * p - 1))
        inner = law.log_density(t) - log(_at_least_tiny(p * self._rest)) - log(n + 1)
        none, every = n * self._log_rest(self._rest > 0), n * self._log_probs(p > 0)
        return jnp.where(k == 0, none, jnp.where(k == n, every, inner))

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        failures = jnp.maximum(self.total_count - k, 1)
        law, t = _beta_at(k + 1, failures, self, self._mean_above(k) - self._rest)
        return law.log_tails(t)[::-1]

    def _moments(self) -> tuple[Any, Any]:
        return self.total_count * self.probs, self.total_count * self.probs * self._rest

    def _units(self) -> dict[str, Any]:
        return _odds_unit(self.total_count, self.probs)


@pytree
class NegativeBinomial(CountFamily, WithChance):
    """The number of successes, each with probability `probs`, before `total_count` failures.

    The mean is `total_count * probs / (1 - probs)`, as in NumPyro. SciPy, NumPy and R count the
    other outcome: their p is `1 - probs`. `total_count` need not be whole. `logits` gives the log
    of the odds instead.
    """

    total_count: Array
    probs: Array
    _excess: Array | None
    _constraints = {"total_count": POSITIVE, "probs": PROBABILITY}

    def __init__(
        self,
        total_count: Parameter,
        probs: Parameter | None = None,
        *,
        logits: Parameter | None = None,
    ) -> None:
        self._set_chance(probs, logits, total_count=total_count)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, jnp.where(self.probs > 0, jnp.inf, 0.0)

    def _tail_scale(self) -> Any:
        return 1 / self._rest

    def _beta(self, k: Array) -> tuple[LogitBeta, Array]:
        r, p = self.total_count, self.probs
        return _beta_at(k + 1, r, self, p * r - self._rest * (k + 1))

    def _log_pmf(self, k: Array) -> Array:
        law, t = self._beta(k)
        inner = law.log_density(t) - log(_at_least_tiny(self.probs)) - log(k + self.total_count)
        return jnp.where(k == 0, self.total_count * self._log_rest(), inner)

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        law, t = self._beta(k)
        return law.log_tails(t)[::-1]

    def _moments(self) -> tuple[Any, Any]:
        mean = self.total_count * self.probs / self._rest
        return mean, mean / self._rest

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        rest = self._rest / jnp.minimum(self._widening(factor, floor) ** 2, 100)
        count = _at_least_tiny(self._moments()[0] * rest / _at_least_tiny(1 - rest))
        return replace(self, total_count=count, probs=1 - rest)

    def _units(self) -> dict[str, Any]:
        unit = 0.7 * lax.rsqrt(1 + self.total_count * self.probs)
        return {"total_count": unit, "probs": unit}


@pytree
class Geometric(CountFamily, WithChance):
    """The number of failures before the first success, which has probability `probs`.

    It starts at 0, as in NumPyro and R. SciPy and NumPy count the success too. `logits` gives the
    log of the odds instead.
    """

    probs: Array
    _excess: Array | None
    _constraints = {"probs": PROBABILITY}

    def __init__(self, probs: Parameter | None = None, *, logits: Parameter | None = None) -> None:
        self._set_chance(probs, logits)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, jnp.where(self._rest > 0, jnp.inf, 0.0)

    def _tail_scale(self) -> Any:
        return 1 / self.probs

    def _log_pmf(self, k: Array) -> Array:
        return k * self._log_rest(k > 0) + self._log_probs()

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        return both_log_tails((k + 1) * self._log_rest(), upper=True)

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        trials = jnp.ceil(log_sf * (1 / lax.stop_gradient(self._log_rest())))
        return jnp.where(trials > 1, trials - 1, 0)

    def _sampler(self, count: int) -> BatchFunction:
        return ScalarFamily._sampler(self, count)

    def _moments(self) -> tuple[Any, Any]:
        mean = self._rest / self.probs
        return mean, mean / self.probs

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        return replace(self, probs=self.probs / factor)
