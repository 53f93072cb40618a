"""A normal law by its axes, on which the components of `auto`'s proposals are built."""

from typing import NamedTuple

from jax import Array

from .._backend.arrays import xp
from .._backend.precision import matmul


class Gaussian(NamedTuple):
    """The law of loc + scale * (axes @ (stretch * Z)). The arrays may share leading axes."""

    loc: Array
    scale: Array
    axes: Array | None
    """An orthogonal matrix; None in many dimensions, for the identity."""
    stretch: Array

    def whiten(self, z: Array) -> Array:
        gaps = z - self.loc[..., None]
        if self.axes is None:
            return gaps * (1 / (self.scale * self.stretch))[..., None]
        return matmul(self.axes.mT / self.stretch[..., None] / self.scale[..., None, :], gaps)

    def colour(self, y: Array) -> Array:
        if self.axes is None:
            return self.loc[..., None] + (self.scale * self.stretch)[..., None] * y
        root = self.scale[..., None] * self.axes * self.stretch[..., None, :]
        return self.loc[..., None] + matmul(root, y)

    def reordered(self, order: Array) -> "Gaussian":
        """The same law, with its whitened coordinates in another order."""
        assert self.axes is not None
        return self._replace(axes=self.axes[:, order], stretch=self.stretch[order])

    def log_volume(self) -> Array:
        return xp.log(self.scale * self.stretch).sum(axis=-1)

    def deviations(self) -> Array:
        """How far a unit step in each whitened coordinate moves a draw."""
        if self.axes is None:
            return self.scale * self.stretch
        return self.stretch * xp.linalg.norm(self.scale[..., None] * self.axes, axis=-2)
