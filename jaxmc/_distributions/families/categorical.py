"""The law of a choice among finitely many values."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import as_real, is_traced
from ..._backend.arrays import take_in_bounds
from ..._backend.precision import limits
from ..._backend.pytrees import pytree, replace, static
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_first
from ..._numerics.elementary import log
from ..._numerics.roots import search_rows
from ..._streams.stream import unfold
from ..._tracing.form import Entry, Form
from ..base.constraints import WEIGHTS, shift_weights
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.parameters import Parameter
from ..base.univariate import ByPlainTails

# One point picks among this many entries, to about 1e-4 of each share in float32.
_LONGEST_ROW = 4096
# Up to this many entries, comparing with each one is faster than a search, since it vectorises.
_MOST_COMPARISONS = 16


@pytree
class Categorical(ByPlainTails):
    """Index k, or `values[k]`, with a probability proportional to `probs[k]`.

    A draw takes logarithmic time, and an entry of probability 0 is never drawn.

    Args:
        probs: A vector of weights, which need not add up to 1.
        values: One number or one array for each entry. Without it, a draw is the index.
        logits: The logs of the weights, in place of `probs`.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Categorical([1, 3], values=[0, 100]).mean)
        75.0
    """

    probs: Array
    values: Array | None
    _whole: bool = static()
    _constraints = {"probs": WEIGHTS}

    def __init__(
        self,
        probs: Parameter | None = None,
        values: Parameter | None = None,
        *,
        logits: Parameter | None = None,
    ) -> None:
        if (probs is None) == (logits is None):
            raise TypeError("Categorical: give either `probs` or `logits`.")
        table, whole = None, True
        if values is not None:
            table = as_real(values, "values")
            given = jnp.asarray(values) if is_traced(values) else np.asarray(values)
            whole = not jnp.issubdtype(given.dtype, jnp.floating)
            if not is_traced(values) and (
                not np.isfinite(table).all() or whole and (table != given).any()
            ):
                raise ValueError(
                    f"Categorical: `values` must be finite, and whole ones exact in {table.dtype}. "
                    "Leave them out, and use the drawn index to look them up."
                )
        vars(self).update(values=None if table is None else jnp.asarray(table), _whole=whole)
        self._set(probs=_softmax(logits) if probs is None else probs)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return () if self.values is None else self.values.shape[1:]

    def _check_shapes(self) -> None:
        if self.probs.ndim != 1 or not 0 < self.probs.size <= 2 ** (limits().nmant + 1):
            raise ValueError(
                f"Categorical: `probs` must be a vector, "
                f"of at most 2^{limits().nmant + 1} entries; "
                f"got shape {self.probs.shape}. For a batch of distributions, use jax.vmap."
            )
        if self.values is not None and self.values.shape[:1] != self.probs.shape:
            raise ValueError(
                f"Categorical: `values` must have one entry for each of the {self.probs.size} "
                f"probabilities along its first axis; got shape {self.values.shape}."
            )

    @property
    def _form(self) -> Form:
        kind = "index" if self.values is None else "count" if self._whole else "real"
        return Form((Entry(self.event_shape, "discrete", kind),))

    @property
    def _shares(self) -> Array:
        return self.probs / jnp.sum(self.probs)

    @property
    def _values(self) -> Array:
        return jnp.arange(len(self.probs), dtype=float) if self.values is None else self.values

    @property
    def _point_dimension(self) -> int:
        return 1 if len(self.probs) <= _LONGEST_ROW else 2

    @property
    def _footprint(self) -> int:
        return max(self._point_dimension, math.prod(self.event_shape))

    def _support(self) -> tuple[Bound, Bound]:
        possible = (self.probs > 0).reshape(-1, *(1,) * len(self.event_shape))
        lowest = jnp.where(possible, self._values, jnp.inf).min(0)
        return lowest, jnp.where(possible, self._values, -jnp.inf).max(0)

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return False

    def _sampler(self, count: int) -> BatchFunction:
        """Pick a row of entries and then one in it, each with a point of its own."""
        size = len(self.probs)
        length = size if self._point_dimension == 1 else math.isqrt(size - 1) + 1
        shares = jnp.pad(lax.stop_gradient(self._shares), (0, -size % length)).reshape(-1, length)
        in_row = _chooser(shares)
        among_rows = _chooser(shares.sum(axis=1)[None]) if self._point_dimension == 2 else None

        def sample(points: Array) -> Array:
            row = among_rows(points[0], jnp.int32(0)) if among_rows else jnp.int32(0)
            index = row * length + in_row(points[-1], row)
            if self.values is None:
                return index.astype(float)
            return jnp.moveaxis(self.values[index], (0, 1), (-2, -1))

        return sample

    def _outcomes(self) -> tuple[Array, Array]:
        return self._values, self._shares

    def _in_order(self) -> tuple[Array, Array]:
        """The values in increasing order, and their shares."""
        if self.values is None:
            return self._values, self._shares
        if self.event_shape:
            raise TypeError("A Categorical with array values has no CDF. Draw its index instead.")
        order = jnp.argsort(self.values)
        return self.values[order], self._shares[order]

    def _density(self) -> BatchFunction:
        if self.event_shape:
            within_draw = tuple(range(1, 1 + len(self.event_shape)))

            def mass(x: Array) -> Array:
                return jnp.sum(self._shares, where=jnp.all(self._values == x, axis=within_draw))

            batch_size = max(1, 2**22 // self._values.size)
            return lambda x: _log_mass(lax.map(mass, jnp.moveaxis(x, -1, 0), batch_size=batch_size))
        values, shares = self._in_order()
        if self.values is not None:
            # Equal values pool their shares in the first of them.
            shares = lax.associative_scan(_add_ties, (values, shares), reverse=True)[1]

        def log_density(x: Array) -> Array:
            place = x.astype(jnp.int32) if self.values is None else jnp.searchsorted(values, x)
            place = jnp.clip(place, 0, len(values) - 1)
            return _log_mass(jnp.where(values[place] == x, take_in_bounds(shares, place), 0))

        return log_density

    def _log_pdf(self, x: Array) -> Array:
        return self._density()(x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        values, shares = self._in_order()
        reached = jnp.searchsorted(values, x, side="right")
        below, above = jnp.cumsum(shares), lax.cumsum(shares, reverse=True)
        return jnp.pad(below, (1, 0))[reached], jnp.pad(above, (0, 1))[reached]

    def _quantile(self, point: Array) -> Array:
        values, shares = self._in_order()
        rows = jnp.stack(
            [jnp.cumsum(shares), -jnp.pad(lax.cumsum(shares, reverse=True)[1:], (0, 1))]
        )
        # Sums in a tree may differ by rounding across an entry of probability 0.
        rows = lax.cummax(lax.stop_gradient(jnp.where(shares > 0, rows, -jnp.inf)), axis=1)
        row = jnp.where(point < 0, len(values), 0)
        return values[search_rows(rows.ravel(), row, len(values), point)]

    def _moments(self) -> tuple[Any, Any]:
        shares = self._shares.reshape(-1, *(1,) * len(self.event_shape))
        mean = sum_first(shares * self._values)
        return mean, sum_first(shares * jnp.square(self._values - mean))

    def _centre(self) -> Array:
        return self._moments()[0]

    def _spread(self) -> Array:
        return jnp.sqrt(jnp.maximum(self._moments()[1], limits().tiny))

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, probs=self._shares ** (1 / factor))

    def _stepped(self, step: Self, frozen: Self) -> Self:
        unit = lax.rsqrt(self._shares + 1 / len(self.probs))
        return replace(self, probs=shift_weights(self.probs, step.probs * jnp.minimum(unit, 3)))


def _softmax(logits: Any) -> Any:
    if is_traced(given := as_real(logits, "logits")):
        return jax.nn.softmax(given, axis=None)
    given = np.asarray(logits, np.float64)
    if not given.size or not np.isfinite(given.max()):
        raise ValueError(
            f"Categorical: `logits` must be finite or -inf, and not all -inf; got {logits}."
        )
    odds = np.exp(given - given.max())
    return odds / odds.sum()


def _add_ties(later: tuple[Array, Array], own: tuple[Array, Array]) -> tuple[Array, Array]:
    """For runs of sorted values: the first value, and the total share of those that equal it."""
    return own[0], own[1] + jnp.where(own[0] == later[0], later[1], 0)


def _log_mass(mass: Array) -> Array:
    return jnp.where(mass > 0, log(jnp.where(mass > 0, mass, 1)), -jnp.inf)


def _chooser(weights: Array) -> Any:
    """The map from a point and a row of `weights` to a place in that row.

    The smallest weights come first, where points have full relative precision.
    """
    length = weights.shape[1]
    order = jnp.argsort(weights, axis=1).astype(jnp.int32)
    sums = jnp.cumsum(jnp.take_along_axis(weights, order, axis=1), axis=1)
    table = (sums / jnp.maximum(sums[:, -1:], limits().tiny)).ravel()

    def choose(point: Array, row: Array) -> Array:
        if weights.size > _MOST_COMPARISONS:
            rank = search_rows(table, row * length, length, fusion_barrier(unfold, point))
            return order.ravel()[row * length + rank]
        u, chosen = unfold(point), jnp.full(point.shape, order[0, 0])
        for place in range(1, length):
            chosen = jnp.where(u > table[place - 1], order[0, place], chosen)
        return chosen

    return choose
