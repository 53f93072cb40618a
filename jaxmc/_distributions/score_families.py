"""Families of laws for normal scores. Each starts as the standard normal."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.arrays import as_count, matmul
from .._numerics.pytrees import pytree, replace
from .._numerics.xla import own_kernel
from .._points.normals import log_standard_normal, standard_normal
from .base import BatchFunction, Distribution
from .closed_form import Normal
from .constraints import POSITIVE, POSITIVE_BOUND, REAL
from .elliptical import MultivariateNormal
from .flows import identity_flow
from .mixture import Mixture

_SIZES = {"low_rank": 2, "mixture": 4, "spline": 16, "flow": 4}
_NAMES = ("shift", "diagonal", "low_rank", "full", "mixture", "spline", "flow")


def named_family(name: str, width: int, size: int | None) -> Distribution:
    if name not in _NAMES:
        raise ValueError(f"A proposal's name must be one of {_NAMES}; got {name!r}.")
    if size is not None and name not in _SIZES:
        raise ValueError(f"NormalScores: the family {name!r} has no `size`. Leave it out.")
    size = as_count(_SIZES.get(name, 1) if size is None else size, "size", 1 + (name == "spline"))
    zeros, ones = np.zeros(width), np.ones(width)
    if name == "shift":
        return Shifted(zeros, 1)
    if name == "diagonal":
        return Normal(zeros, ones)
    if name == "low_rank":
        rank = min(size, width)
        return LowRankNormal(
            *(jnp.asarray(x, float) for x in (zeros, ones, np.eye(width, rank), ones[:rank]))
        )
    if name == "spline" or (name == "flow" and width == 1):
        return identity_flow(Normal(zeros, ones), size if name == "spline" else _SIZES["spline"], 0)
    full = MultivariateNormal(zeros, np.eye(width))
    if name == "mixture":
        return Mixture([full] * size, np.ones(size) / size)
    return full if name == "full" else identity_flow(full, _SIZES["spline"] // 2, size)


@pytree
class Shifted(Normal):
    """A normal law whose scale is never tuned."""

    _constraints = {"loc": REAL, "scale": POSITIVE_BOUND}
    __init__ = Normal.__init__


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
            y = stretch(own_kernel(standard_normal, points).reshape(len(points), -1))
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

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        if floor is None:
            return replace(self, scale=self.scale * factor)
        scale = jnp.maximum(self.scale * factor, floor._spread())
        return replace(self, scale=scale, stretches=jnp.maximum(self.stretches, 1))

    def _moved(self, step: Self, frozen: Self) -> Self:
        # Turning a direction changes the law more, the more it is stretched or squeezed.
        turn = 1 / (1 + abs(self.stretches - 1 / self.stretches))
        return type(self)(
            self.loc + self.scale * self._stretcher(1)(step.loc[:, None])[:, 0],
            self.scale * jnp.exp(step.scale * math.sqrt(0.5)),
            self.directions + step.directions * turn,
            self.stretches * jnp.exp(step.stretches * math.sqrt(0.5)),
        )
