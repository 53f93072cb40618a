"""The one family in which `auto` states all its candidates, so that one program serves them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.precision import limits, matmul
from .._backend.pytrees import pytree
from .._backend.xla.batching import any_in_batch
from .._backend.xla.fusion import fusion_barrier
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._numerics.elementary import log
from .._numerics.splines import inverse_spline, spline
from .._streams.normals import standard_normal
from .._streams.stream import unfold

T = TypeVar("T")
PARTS = 3
"""Each component has a core, and two wider copies that defend it."""
# Shares are multiples of one over this power of two, which Sobol points divide exactly.
_SHARE_UNIT = 1024


class Gaussian(NamedTuple):
    """The law of loc + scale * (axes @ (stretch * Z))."""

    loc: Array
    scale: Array
    axes: Array | None
    """An orthogonal matrix; None in many dimensions, for the identity."""
    stretch: Array

    def whiten(self, z: Array) -> Array:
        y = (z - self.loc[:, None]) * (1 / self.scale[:, None])
        return (y if self.axes is None else matmul(self.axes.T, y)) * (1 / self.stretch[:, None])

    def colour(self, y: Array) -> Array:
        y = self.stretch[:, None] * y
        y = y if self.axes is None else matmul(self.axes, y)
        return self.loc[:, None] + self.scale[:, None] * y

    def log_volume(self) -> Array:
        return jnp.log(self.scale * self.stretch).sum()

    def deviations(self) -> Array:
        """How far a unit step in each whitened coordinate moves a draw."""
        if self.axes is None:
            return self.scale * self.stretch
        return self.stretch * jnp.linalg.norm(self.scale[:, None] * self.axes, axis=0)


class Component(NamedTuple):
    gaussian: Gaussian
    widths: Array
    """The widths of the wider copies in whitened coordinates, with shape (PARTS - 1, size)."""
    bend: Array | None = None
    """Of shape (2, size): the first coordinate moves by these multiples of y and of y^2 - 1."""
    knots: Array | None = None
    """The parameters of the main part's splines, on the first few coordinates."""

    def straightened(self, z: Array) -> Array:
        y = self.gaussian.whiten(z)
        return y if self.bend is None else y.at[0].add(-self._offset(y))

    def _offset(self, y: Array) -> Array:
        assert self.bend is not None
        return matmul(self.bend[0], y) + matmul(self.bend[1], y * y - 1)

    def log_normals(self, y: Array) -> Array:
        """The log density of each part in straightened coordinates, but for the splines."""
        widths = jnp.concatenate([jnp.ones_like(self.widths[:1]), self.widths])
        # The constant is rounded once, as in the target's density, so that it cancels in a weight.
        volumes = jnp.log(widths).sum(axis=1, keepdims=True) + len(y) / 2 * math.log(2 * math.pi)
        # As a product of matrices, this compiles and runs several times faster than as sums.
        return matmul(-0.5 / (widths * widths), y * y) - volumes

    def log_warp(self, y: Array) -> Array:
        """What the splines add to the core's log density."""
        assert self.knots is not None
        y = y[: self.knots.shape[1]]
        value, log_slope = spline(self.knots[..., None], y)
        return matmul(jnp.ones(len(y)), log_slope + (y - value) * (y + value) / 2)

    def log_parts(self, z: Array, shares: Array) -> Array:
        y, shares = self.straightened(z), shares[:, None]
        logs = self.log_normals(y) + (jnp.log(shares) - self.gaussian.log_volume())
        if self.knots is not None:
            logs = self._if_warped(lambda logs: logs.at[0].add(self.log_warp(y)), logs)
        return jnp.where(shares > 0, logs, -jnp.inf)

    def _if_warped(self, update: Callable[[Array], Array], x: Array) -> Array:
        """Splines take most of the time, and many components have blank ones."""
        return lax.cond(any_in_batch(self.knots != 0), update, lambda x: x, x)

    def draws(self, normals: Array, part: Array) -> Array:
        y, knots = normals, self.knots
        if knots is not None:
            count = knots.shape[1]
            warped = self._if_warped(lambda y: inverse_spline(knots[..., None], y), y[:count])
            y = y.at[:count].set(warped)
        for index, widths in enumerate(self.widths, 1):
            y = jnp.where(part == index, normals * widths[:, None], y)
        return self.gaussian.colour(y if self.bend is None else y.at[0].add(self._offset(y)))


@pytree
class WarpedMixture(Distribution):
    """A mixture of bent and warped normal laws. Components of share 0 cost nothing.

    The first coordinate of a point chooses a part, and what is left of it is used again. The shares
    are multiples of 1 / 1024, so that Sobol points give each part exactly its share.
    """

    components: Component
    """Stacked along a first axis."""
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

    def _over_used(self, update: Callable[[T, Array, Component, Array], T], state: T) -> T:
        """Fold `update(state, index, component, its shares)` over the components with a share."""
        fixed = lax.stop_gradient(self)

        def visit(index: Array, state: T) -> T:
            def used(state: T) -> T:
                return update(
                    state,
                    index,
                    *jax.tree.map(lambda x: x[index], (fixed.components, fixed.shares)),
                )

            return lax.cond(any_in_batch(fixed.shares[index] > 0), used, lambda state: state, state)

        return lax.fori_loop(0, len(self.shares), visit, state)

    def fold(self, z: Array, update: Callable[[T, Array, Array], T], state: T) -> T:
        """Fold `update(state, index, logs)`, with the logs of its parts' shares times densities."""

        def with_logs(state: T, index: Array, component: Component, shares: Array) -> T:
            return update(state, index, fusion_barrier(component.log_parts, z, shares))

        return self._over_used(with_logs, state)

    def choose(self, point: Array) -> tuple[Array, Array]:
        """The part that each point picks, counted over all components, and what is left of it."""
        shares = lax.stop_gradient(self.shares).ravel()
        ends = jnp.cumsum(shares)
        turn, u = (point < 0).astype(point.dtype), jnp.minimum(unfold(point), 1 - limits().epsneg)
        index = jnp.searchsorted(ends, u, side="right", method="scan_unrolled")
        share, end = shares[index], ends[index] - turn
        below, above = (point - (end - share)) / share, (end - point) / share
        least = limits().eps * abs(point) / 2
        tail = jnp.clip(jnp.minimum(below, above), least, 0.5 - limits().epsneg / 2)
        return index, jnp.where(below < above, tail, -tail)

    def _sampler(self, count: int) -> BatchFunction:
        def sample(points: Array) -> Array:
            flat = fusion_barrier(lambda: points).reshape(len(points), -1)
            picked, first = fusion_barrier(self.choose, flat[0])
            normals = fusion_barrier(standard_normal, flat.at[0].set(first))

            def add(z: Array, index: Array, component: Component, _: Array) -> Array:
                part = picked - PARTS * index
                return jnp.where((part >= 0) & (part < PARTS), component.draws(normals, part), z)

            z = self._over_used(add, jnp.zeros_like(normals))
            return z.reshape(points.shape)

        return sample

    def _density(self) -> BatchFunction:
        def add(total: Array, _: Array, logs: Array) -> Array:
            return log_sum([total, *logs])

        return lambda z: self.fold(z, add, jnp.full(z.shape[-1], -jnp.inf, z.dtype))


def log_sum(logs: Any) -> Array:
    """The log of the sum of exponentials, for a short sequence of arrays."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, logs))
    top = jnp.where(top == -jnp.inf, 0, top)
    return top + log(sum(jnp.exp(x - top) for x in logs))


def in_units(shares: Array) -> Array:
    """Shares that add up to 1 in multiples of the unit. None that was positive becomes 0."""
    counts = jnp.where(
        shares > 0, jnp.maximum(jnp.round(shares / shares.sum() * _SHARE_UNIT), 1), 0
    )
    largest = np.arange(shares.size).reshape(shares.shape) == jnp.argmax(counts)
    return (counts + largest * (_SHARE_UNIT - counts.sum())) / _SHARE_UNIT
