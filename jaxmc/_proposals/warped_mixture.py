"""The one family in which `auto` states all its candidates, so that one program serves them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from .._backend.arrays import covering, put, stop_gradient, store, uses_numpy, xp
from .._backend.control_flow import either, entry, loop_where, update_if
from .._backend.precision import limits, matmul
from .._backend.pytrees import pytree
from .._backend.xla.batching import cannot_skip
from .._backend.xla.fusion import fusion_barrier
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._numerics.elementary import log
from .._numerics.splines import inverse_spline, spline
from .._streams.normals import standard_normal
from .._streams.stream import unfold
from .gaussian import Gaussian
from .tilts import Tilts

T = TypeVar("T")
PARTS = 3
"""Each component has a core, and two wider copies that defend it."""
# Shares are multiples of one over this power of two, which Sobol points divide exactly.
_SHARE_UNIT = 1024
# With more components, rounding up the smallest shares could take all of the largest.
_MOST_ON_COARSE_SHARES, _FINE_SHARE_UNIT = 25, 2**16
# In fewer dimensions, a rotation costs less than the test whether it is needed.
_FEWEST_TO_SKIP_A_ROTATION = 32


class Component(NamedTuple):
    gaussian: Gaussian
    widths: Array
    """The widths of the wider copies in whitened coordinates, with shape (PARTS - 1, size)."""
    bend: Array | None = None
    """Of shape (2, size): the first coordinate moves by these multiples of y and of y^2 - 1."""
    knots: Array | None = None
    """The parameters of the main part's splines, on the first few coordinates."""
    tilts: Tilts | None = None
    """Only for a component that is otherwise the standard normal law; or else blank."""

    def straightened(self, z: Array) -> Array:
        y = self.gaussian.whiten(z)
        return y if self.bend is None else store(y, 0, y[0] - self._offset(y))

    def _offset(self, y: Array) -> Array:
        assert self.bend is not None
        return matmul(self.bend[0], y) + matmul(self.bend[1], y * y - 1)

    def log_normals(self, y: Array) -> Array:
        """The log density of each part in straightened coordinates, but for the splines."""
        widths = xp.concatenate([xp.ones_like(self.widths[..., :1, :]), self.widths], axis=-2)
        # The constant is rounded once, as in the target's density, so that it cancels in a weight.
        constant = y.shape[-2] / 2 * math.log(2 * math.pi)
        volumes = xp.log(widths).sum(axis=-1, keepdims=True) + constant
        # As a product of matrices, this compiles and runs several times faster than as sums.
        return matmul(-0.5 / (widths * widths), y * y) - volumes

    def log_warp(self, y: Array) -> Array:
        """What the splines add to the core's log density."""
        assert self.knots is not None
        y = y[: self.knots.shape[1]]
        value, log_slope = spline(self.knots[..., None], y)
        return matmul(xp.ones(len(y), y.dtype), log_slope + (y - value) * (y + value) / 2)

    def log_parts(self, z: Array, shares: Array) -> Array:
        """The log of each part's share times its density. A stack must have no bend or splines."""
        y, shares = self._as_the_density_sees(z), shares[..., None]
        log_volume = self.gaussian.log_volume()[..., None, None]
        logs = self.log_normals(y) + (xp.log(shares) - log_volume)
        if self.knots is not None:
            logs = self._if_warped(lambda logs: store(logs, 0, logs[0] + self.log_warp(y)), logs)
        if self.tilts is not None:
            logs = logs + self.tilts.log_ratios(y)
        return xp.where(shares > 0, logs, -xp.inf)

    def _as_the_density_sees(self, z: Array) -> Array:
        """`straightened`. A rotation is slow if large, and is idle if the component is round."""
        gaussian = self.gaussian
        if gaussian.axes is None or len(z) < _FEWEST_TO_SKIP_A_ROTATION:
            return self.straightened(z)
        spreads = gaussian.scale, gaussian.stretch, self.widths
        differences = [x != x[..., :1] for x in spreads]
        differences += [x != 0 for x in (self.bend, self.knots) if x is not None]
        is_turned = (gaussian.axes.diagonal(0, -2, -1) != 1).any()
        is_rotated = cannot_skip(is_turned & xp.stack([x.any() for x in differences]).any())
        return either(is_rotated, self.straightened, gaussian._replace(axes=None).whiten, z)

    def _if_warped(self, update: Callable[[Array], Array], x: Array) -> Array:
        """Splines take most of the time, and many components have blank ones."""
        return update_if(cannot_skip(self.knots != 0), update, x)

    def draws(self, normals: Array, part: Array) -> Array:
        y, knots = normals, self.knots
        if knots is not None:
            count = knots.shape[1]
            warped = self._if_warped(lambda y: inverse_spline(knots[..., None], y), y[:count])
            y = put(y, slice(count), warped)
        for index, widths in enumerate(self.widths, 1):
            y = xp.where(part == index, normals * widths[:, None], y)
        if (tilts := self.tilts) is not None:
            own = xp.clip(part, 0, PARTS - 1)
            y = update_if(cannot_skip(tilts.log_odds != 0), lambda y: tilts.draws(y, own), y)
        return self.gaussian.colour(y if self.bend is None else store(y, 0, y[0] + self._offset(y)))


@pytree
class WarpedMixture(Distribution):
    """A mixture of bent and warped normal laws. Components of share 0 cost nothing.

    The first coordinate of a point chooses a part, and what is left of it is used again. The shares
    are multiples of a power of two, so that Sobol points give each part exactly its share.
    """

    components: Any
    """A `Component` or an `Autoregression`, stacked along a first axis."""
    shares: Array
    """Of shape (components, PARTS)."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.components.gaussian.loc.shape[-1:]

    def __repr__(self) -> str:
        return f"WarpedMixture(in {self.event_shape[0]} dimensions)"

    @property
    def _footprint(self) -> int:
        return 2 * max(self._point_dimension, 4)

    @property
    def is_tilted(self) -> Array:
        tilts = getattr(self.components, "tilts", None)
        if tilts is None:
            return xp.asarray(False)
        return (tilts.log_odds.any(axis=2) & (self.shares > 0)).any()

    def _over_used(self, update: Callable[[T, Array, Component, Array], T], state: T) -> T:
        """Fold `update(state, index, component, its shares)` over the components with a share."""
        fixed = stop_gradient(self)

        def visit(index: Array, state: T) -> T:
            return update(state, index, entry(fixed.components, index), fixed.shares[index])

        return loop_where(fixed.shares > 0, visit, state)

    def fold(self, z: Array, update: Callable[[T, Array, Array], T], state: T) -> T:
        """Fold `update(state, index, logs)`, with the logs of its parts' shares times densities."""

        def with_logs(state: T, index: Array, component: Component, shares: Array) -> T:
            return update(state, index, fusion_barrier(component.log_parts, z, shares))

        return self._over_used(with_logs, state)

    def choose(self, point: Array) -> tuple[Array, Array]:
        """The part that each point picks, counted over all components, and what is left of it."""
        shares = stop_gradient(self.shares).ravel()
        ends = xp.cumsum(shares)
        turn, u = (point < 0).astype(point.dtype), xp.minimum(unfold(point), 1 - limits().epsneg)
        options = {} if uses_numpy() else {"method": "scan_unrolled"}
        index = xp.searchsorted(ends, u, side="right", **options)
        share, end = shares[index], ends[index] - turn
        below, above = (point - (end - share)) / share, (end - point) / share
        least = limits().eps * abs(point) / 2
        tail = xp.clip(xp.minimum(below, above), least, 0.5 - limits().epsneg / 2)
        return index, xp.where(below < above, tail, -tail)

    def _sampler(self, count: int) -> BatchFunction:
        def sample(points: Array) -> Array:
            flat = fusion_barrier(lambda: points).reshape(len(points), -1)
            picked, first = fusion_barrier(self.choose, flat[0])
            normals = fusion_barrier(standard_normal, put(flat, 0, first))

            def add(z: Array, index: Array, component: Component, _: Array) -> Array:
                part = picked - PARTS * index
                is_own = (part >= 0) & (part < PARTS)
                own = slice(None), covering(is_own)
                draws = component.draws(normals[own], part[own[1]])
                return store(z, own, xp.where(is_own[own[1]], draws, z[own]))

            z = self._over_used(add, xp.zeros_like(normals))
            return z.reshape(points.shape)

        return sample

    def _density(self) -> BatchFunction:
        def add(total: Array, _: Array, logs: Array) -> Array:
            return log_sum([total, *logs])

        return lambda z: self.fold(z, add, xp.full(z.shape[-1], -xp.inf, z.dtype))


def log_sum(logs: Any) -> Array:
    """The log of the sum of exponentials, for a short sequence of arrays."""
    top = stop_gradient(functools.reduce(xp.maximum, logs, limits().min))
    return top + log(functools.reduce(xp.add, (xp.exp(x - top) for x in logs)))


def in_units(shares: Array) -> Array:
    """Shares that add up to 1 in multiples of the unit. None that was positive becomes 0."""
    unit = _SHARE_UNIT if len(shares) <= _MOST_ON_COARSE_SHARES else _FINE_SHARE_UNIT
    counts = xp.where(shares > 0, xp.maximum(xp.round(shares / shares.sum() * unit), 1), 0)
    largest = np.arange(shares.size).reshape(shares.shape) == xp.argmax(counts)
    return (counts + largest * (unit - counts.sum())) / unit
