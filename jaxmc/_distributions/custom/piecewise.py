"""A density whose logarithm is linear on each of many cells."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import pytree
from ..._numerics.elementary import log, log1p, step_towards
from ..._numerics.roots import search_rows
from ..abilities.float_limits import coarseness
from ..abilities.tuning import ONE_SIGMA_TAIL
from ..base.drawable import Bound, Truth
from ..base.univariate import ByPlainTails

# A smaller tilt is raised to this one, so that no formula divides 0 by 0.
_FLAT = 1e-12


def log_mean_exp(tilt: Array) -> Array:
    """The log of the mean of exp(tilt * s) for s from 0 to 1."""
    size = jnp.maximum(abs(tilt), _FLAT)
    return jnp.maximum(tilt, 0) + log(-jnp.expm1(-size) / size)


def share_before(s: Array, tilt: Array) -> Array:
    """The share of a cell's mass in its first part s, if its log density rises by `tilt`."""
    size = jnp.maximum(abs(tilt), _FLAT)
    return jnp.exp(jnp.maximum(tilt, 0) * (s - 1)) * jnp.expm1(-size * s) / jnp.expm1(-size)


def _place_of(share: Array, tilt: Array) -> Array:
    """The inverse of `share_before`."""
    tilt = jnp.where(abs(tilt) < _FLAT, _FLAT, tilt)
    steep = tilt > 30
    gentle = log1p(jnp.maximum(share * jnp.expm1(jnp.where(steep, 1, tilt)), limits().epsneg - 1))
    return jnp.where(steep, tilt + log(share + jnp.exp(-tilt) + limits().tiny), gentle) / tilt


def search_grid(low: Array, high: Array) -> Array:
    """Increasing places inside (low, high): evenly spread, and at all scales about the ends."""
    bounded = high - low < jnp.inf
    left = jnp.where(low > -jnp.inf, low, jnp.minimum(high, 0))
    right = jnp.where(high < jnp.inf, high, jnp.maximum(low, 0))
    away = np.concatenate([np.geomspace(1e-30, 1e30, 512), np.geomspace(10, 1e6, 1024)])
    inward = jnp.where(bounded, (high - low) * np.geomspace(1e-30, 0.5, len(away)), away)
    even = (np.arange(1024) + 0.5) / 1024
    first = jnp.where(low > -jnp.inf, low, right - 32)
    last = jnp.where(high < jnp.inf, high, left + 32)
    places = jnp.concatenate([left + inward, right - inward, first + (last - first) * even])
    return jnp.sort(jnp.clip(places, step_towards(low, high), step_towards(high, low)))


class PiecewiseExponential(ByPlainTails):
    """Subclasses hold the table as `_knots`, `_shares` and `_tilts`."""

    _knots: Array
    _shares: Array
    """The mass of each cell."""
    _tilts: Array
    """The rise of the log density across each cell."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    def _support(self) -> tuple[Bound, Bound]:
        return self._knots[0], self._knots[-1]

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return False

    def _coarseness(self) -> Array:
        low, high = PiecewiseExponential._quantile(
            self, jnp.array([ONE_SIGMA_TAIL, -ONE_SIGMA_TAIL])
        )
        return coarseness(abs(low + high) / (high - low))

    def _sums(self) -> tuple[Array, Array]:
        """The mass before each knot, and after it."""
        before, after = jnp.cumsum(self._shares), lax.cumsum(self._shares, reverse=True)
        return jnp.pad(before, (1, 0)), jnp.pad(after, (0, 1))

    def _cell_of(self, x: Array) -> tuple[Array, Array, Array]:
        """The cell, its width, and how far across it x lies."""
        cell = search_rows(self._knots[1:], jnp.int32(0), len(self._shares), x)
        width = jnp.maximum(self._knots[cell + 1] - self._knots[cell], limits().tiny)
        return cell, width, (x - self._knots[cell]) / width

    def _log_pdf(self, x: Array) -> Array:
        cell, width, s = self._cell_of(x)
        share, tilt = self._shares[cell], self._tilts[cell]
        log_pdf = log(jnp.where(share > 0, share, 1)) - log(width) + tilt * s - log_mean_exp(tilt)
        return jnp.where(share > 0, log_pdf, -jnp.inf)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        (cell, _, s), (before, after) = self._cell_of(x), self._sums()
        share, tilt = self._shares[cell], self._tilts[cell]
        return before[cell] + share * share_before(s, tilt), after[cell + 1] + share * share_before(
            1 - s, -tilt
        )

    def _quantile(self, point: Array) -> Array:
        cells, (before, after), upper = len(self._shares), self._sums(), point < 0
        # Sums in a tree may differ by rounding across an empty cell.
        rows = jnp.where(self._shares > 0, jnp.stack([before[1:], -after[1:]]), -jnp.inf)
        table = lax.cummax(lax.stop_gradient(rows), axis=1).ravel()
        cell = search_rows(table, jnp.where(upper, cells, 0), cells, point)
        passed = jnp.where(upper, after[cell + 1], before[cell])
        share = clip_value(
            (abs(point) - passed) / jnp.maximum(self._shares[cell], limits().tiny), 0, 1
        )
        s = clip_value(_place_of(share, jnp.where(upper, -1, 1) * self._tilts[cell]), 0, 1)
        left, right = self._knots[cell], self._knots[cell + 1]
        x = jnp.where(upper, right - s * (right - left), left + s * (right - left))
        return clip_value(
            x, step_towards(*lax.stop_gradient((left, right))), lax.stop_gradient(right)
        )

    def _moments(self) -> tuple[Any, Any]:
        roots, weights = np.polynomial.legendre.leggauss(4)
        s = jnp.asarray(roots / 2 + 0.5, float)[:, None]
        x = self._knots[:-1] + s * jnp.diff(self._knots)
        masses = self._shares * jax.nn.softmax(self._tilts * s + np.log(weights)[:, None], axis=0)
        mean = jnp.sum(masses * x)
        return mean, jnp.sum(jnp.square(jnp.sqrt(masses) * (x - mean)))


@pytree
class Envelope(PiecewiseExponential):
    _knots: Array
    _shares: Array
    _tilts: Array
