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

    def part(self, shares: HostArray) -> tuple["Sample", float]:
        """The sample of one mode, given its share in each point; and its mass."""
        weights = self.weights * shares
        kept = weights > 1e-4 * self.weights
        mass = float(weights[kept].sum())
        own = weights[kept] / mass
        if not kept.any():
            return Sample(self.z[:, :1], np.ones(1), 0), 0
        # The points of a light mode are worth as much as the others.
        size = self.size * (self.weights @ self.weights) / (own @ own)
        return Sample(self.z[:, kept], own, max(min(size, shares[kept].sum()), 1)), mass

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


def sample_of(z: HostArray, weights: HostArray, worth: float = 1.0) -> Sample:
    """Equal points become one. `worth` is the share of the effective size that is independent."""
    keys = np.cos(np.arange(len(z))) @ z
    kept = weights > 0
    _, first, copies = np.unique(keys[kept], return_index=True, return_inverse=True)
    weights = np.bincount(copies, weights[kept]) / weights.sum()
    return Sample(
        np.asarray(z[:, kept][:, first], float), weights, max(worth / (weights @ weights), 1)
    )


def joined(first: Sample, second: Sample) -> Sample:
    """Two samples of one law, weighed by their sizes."""
    size = first.size + second.size
    weights = np.concatenate([x.weights * x.size / size for x in (first, second)])
    return Sample(np.concatenate([first.z, second.z], axis=1), weights, size)


def quantiles_of(x: HostArray, weights: HostArray, levels: HostArray) -> HostArray:
    order = np.argsort(x)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, x[order])
