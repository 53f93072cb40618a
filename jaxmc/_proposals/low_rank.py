"""A normal law with a few stretched directions."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from .._backend.precision import matmul
from .._backend.pytrees import pytree, replace
from .._backend.xla.fusion import fusion_barrier
from .._distributions.abilities.tuning import spread_of
from .._distributions.base.constraints import POSITIVE, REAL
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._streams.normals import log_standard_normal, standard_normal


@pytree
class LowRankNormal(Distribution):
    """The law of loc + scale * Y, for a standard normal Y stretched along a few directions."""

    loc: Array
    scale: Array
    directions: Array
    """Their span and order count. They are made orthonormal before use."""
    stretches: Array
    _constraints = {"loc": REAL, "scale": POSITIVE, "directions": REAL, "stretches": POSITIVE}

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def _stretcher(self, power: int) -> BatchFunction:
        axes, extra = jnp.linalg.qr(self.directions)[0], self.stretches[:, None] ** power - 1
        return lambda y: y + matmul(axes, extra * matmul(axes.T, y))

    def _sampler(self, count: int) -> BatchFunction:
        stretch = self._stretcher(1)

        def sample(points: Array) -> Array:
            y = stretch(fusion_barrier(standard_normal, points).reshape(len(points), -1))
            return (self.loc[:, None] + self.scale[:, None] * y).reshape(points.shape)

        return sample

    def _density(self) -> BatchFunction:
        shrink = self._stretcher(-1)
        log_volume = jnp.log(self.scale).sum() + jnp.log(self.stretches).sum()
        loc, scale = self.loc[:, None], self.scale[:, None]
        return lambda z: log_standard_normal(shrink((z - loc) / scale)) - log_volume

    def _centre(self) -> Array:
        return self.loc

    def _spread(self) -> Array:
        return self.scale

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        if floor is None:
            return replace(self, scale=self.scale * factor)
        scale = jnp.maximum(self.scale * factor, spread_of(floor))
        return replace(self, scale=scale, stretches=jnp.maximum(self.stretches, 1))

    def _stepped(self, step: Self, frozen: Self) -> Self:
        # Turning a direction changes the law more, the more it is stretched or squeezed.
        turn = 1 / (1 + abs(self.stretches - 1 / self.stretches))
        return type(self)(
            self.loc + self.scale * self._stretcher(1)(step.loc[:, None])[:, 0],
            self.scale * jnp.exp(step.scale * math.sqrt(0.5)),
            self.directions + step.directions * turn,
            self.stretches * jnp.exp(step.stretches * math.sqrt(0.5)),
        )
