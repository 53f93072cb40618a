"""What the process sees of a point, and how the score is warped before it is fitted."""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray, xp
from . import constants as c

WARPS = 3
_TINY = 1e-30


class TrainingSet(NamedTuple):
    """The evaluations. The last axis counts them."""

    z: HostArray
    scores: HostArray
    gradients: HostArray
    """In normal scores. All 0 if the score has none."""


class Inputs(NamedTuple):
    """Each input as a function of its own normal score. Many scores are simple in those."""

    table: HostArray
    """Standardised, with the axes (input, node)."""

    def __call__(self, z: HostArray) -> HostArray:
        low, high, share = self._cell(z)
        return low + share * (high - low)

    def slopes(self, z: HostArray) -> HostArray:
        low, high, _ = self._cell(z)
        return (high - low) / (2 * c.FARTHEST / (c.TABLE_NODES - 1))

    def _cell(self, z: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        place = np.clip((z / c.FARTHEST + 1) / 2, 0, 1) * (c.TABLE_NODES - 1)
        cell = np.minimum(place.astype(int), c.TABLE_NODES - 2)
        index = cell + c.TABLE_NODES * np.arange(len(z))[:, None]
        return self.table.take(index), self.table.take(index + 1), place - cell


def table_nodes() -> HostArray:
    return np.linspace(-c.FARTHEST, c.FARTHEST, c.TABLE_NODES)


def standard_inputs(arguments: HostArray, dimension: int) -> Inputs:
    """`arguments` are the draws at which every normal score is one of `table_nodes`."""
    x = np.nan_to_num(arguments.reshape(-1, c.TABLE_NODES), posinf=0, neginf=0)
    if len(x) != dimension:
        return Inputs(np.zeros((dimension, c.TABLE_NODES)))
    low, centre, high = x[:, np.searchsorted(table_nodes(), [-2, 0, 2]), None].transpose(1, 0, 2)
    scale = np.where(high != low, abs(high - low) / 4, np.inf)
    return Inputs(np.clip((x - centre) / scale, -c.LARGEST_INPUT, c.LARGEST_INPUT))


class Warp(NamedTuple):
    """A rising map of the score that is 0 at the threshold: linear near `centre`, then a log."""

    threshold: HostArray
    centre: HostArray
    scale: HostArray

    def __call__(self, scores: HostArray) -> HostArray:
        level, values = (
            xp.arcsinh((x - self.centre) / self.scale) for x in (self.threshold, scores)
        )
        return values - level

    def slopes(self, scores: HostArray) -> HostArray:
        return 1 / np.hypot(self.scale, scores - self.centre)


def warp_of(kind: int, scores: HostArray, threshold: float) -> Warp:
    """As good as none; one that tames large values; or a stronger one, the log if it can be."""
    gaps = abs(scores - threshold)
    largest = max(gaps.max(), _TINY)
    if kind == 0:
        return Warp(threshold, threshold, 1e4 * largest)
    if kind == 1 or scores.min() <= 0 or threshold <= 0:
        # Later points crowd the boundary, and say nothing of the score's usual size.
        usual = np.median(gaps[: max(len(gaps) // 4, 8)])
        return Warp(threshold, threshold, max(usual / (1 if kind == 1 else 10), _TINY))
    return Warp(threshold, 0.0, 1e-3 * min(scores.min(), threshold))


def usable(data: TrainingSet, threshold: float) -> TrainingSet:
    """Without NaN scores, and with infinite ones at the ends of the finite range."""
    z, scores, gradients = (x[..., ~np.isnan(data.scores)] for x in data)
    if not len(scores):
        return usable(data._replace(scores=np.full(len(data.scores), -np.inf)), threshold)
    finite = scores[np.isfinite(scores)]
    reach = abs(finite - threshold).max(initial=0) or 1 + abs(threshold)
    scores = np.clip(scores, threshold - reach, threshold + reach)
    fails, ties, lower = scores > threshold, scores == threshold, scores[scores < threshold]
    if ties.any():
        # The lower steps of a count fall too, or the ties would be a ditch among them.
        safe = ~fails if 2 * len(np.unique(lower)) < len(lower) else ties
        scores[safe] -= (
            _depths(z[:, safe], z[:, fails], scores[fails] - threshold) if fails.any() else reach
        )
    return TrainingSet(z, scores, np.where(np.isfinite(gradients).all(axis=0), gradients, 0))


def _depths(safe: HostArray, failures: HostArray, heights: HostArray) -> HostArray:
    """How far to lower scores that equal the threshold, as those of max(x, 0) do.

    They are safe, and the process could not tell their sign. So they fall as the failures rise.
    """
    from scipy.spatial import distance  # SciPy is slow to import.

    gaps = np.maximum(distance.cdist(safe.T, failures.T), _TINY)
    return np.quantile(heights / gaps.min(axis=0), 0.9) * gaps.min(axis=1)


def additive_fit(z: HostArray, gradients: HostArray, inputs: Inputs) -> HostArray:
    """The multiples of each z, z^2 / 2 and input whose sum has the nearest gradients.

    A few gradients fix them in any dimension, where values would have to outnumber them.
    """
    has_one = gradients.any(axis=0)
    slopes = np.stack([np.ones_like(z), z, inputs.slopes(z)], axis=-1)[:, has_one]
    if not has_one.any():
        return np.zeros((3, len(z)))
    return (np.linalg.pinv(slopes, 1e-6) @ gradients[:, has_one, None])[..., 0].T


def principal_directions(gradients: HostArray) -> HostArray:
    largest = np.maximum(abs(gradients).max(axis=0), 1e-300)
    unit = gradients / largest / np.maximum(np.linalg.norm(gradients / largest, axis=0), 1)
    count = min(c.DIRECTIONS, len(unit))
    return np.linalg.svd(unit, full_matrices=unit.shape[1] < count)[0][:, :count]


class Features(NamedTuple):
    inputs: Inputs
    additive: HostArray
    directions: HostArray

    def __call__(self, z: HostArray) -> "Described":
        x, squares = self.inputs(z), z * z
        additive = self.additive[0] @ z + self.additive[1] @ squares / 2 + self.additive[2] @ x
        blocks = np.ones_like(z[:1]), z, squares - 1, x, additive[None]
        return Described(blocks, (z, x), np.concatenate([z, self.directions.T @ z]))


class Described(NamedTuple):
    linear: tuple[HostArray, ...]
    """The trend has a multiple of each row of these."""
    quadratic: tuple[HostArray, ...]
    """And of the product of any two rows of one of these."""
    places: HostArray
    """The coordinates in which the rest is stationary."""
