"""Weighted points, which is what every fit here is made from."""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray


class Sample(NamedTuple):
    z: HostArray
    """Of shape (dimension, points)."""
    weights: HostArray
    """They add up to 1."""
    size: float
    """How many independent points it is worth."""

    def part(self, is_own: HostArray) -> "Sample":
        """The sample of one mode."""
        if not is_own.any():
            return Sample(self.z[:, :1], np.ones(1), 0)
        own = self.weights[is_own] / self.weights[is_own].sum()
        # The points of a light mode are worth as much as the others.
        size = self.size * (self.weights @ self.weights) / (own @ own)
        return Sample(self.z[:, is_own], own, max(min(size, len(own)), 1))

    def thinned(self, count: int) -> "Sample":
        """About `count` points. The heavy ones are all kept."""
        if len(self.weights) <= count:
            return self
        # Roots favour light points, where the tails and the light modes are.
        roots = np.sqrt(self.weights)
        chances = np.minimum(count * (self.weights + roots / roots.sum()) / 2, 1)
        kept = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        weights = self.weights[kept] / chances[kept]
        weights /= weights.sum()
        size = self.size * (self.weights @ self.weights) / (weights @ weights)
        return Sample(self.z[:, kept], weights, size)


def sample_of(z: HostArray, weights: HostArray) -> Sample:
    own = weights[weights > 0] / weights.sum()
    return Sample(np.asarray(z[:, weights > 0], float), own, 1 / (own @ own))


def joined(first: Sample, second: Sample) -> Sample:
    """Two samples of one law, weighed by their sizes."""
    size = first.size + second.size
    weights = np.concatenate([x.weights * x.size / size for x in (first, second)])
    return Sample(np.concatenate([first.z, second.z], axis=1), weights, size)


def quantiles_of(x: HostArray, weights: HostArray, levels: HostArray) -> HostArray:
    order = np.argsort(x)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, x[order])
