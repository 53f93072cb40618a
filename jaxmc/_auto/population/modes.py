"""Parting a sample into its modes: the connected parts of a graph of near neighbours."""

import math

import numpy as np

from ..._backend.arrays import HostArray
from . import constants as c
from .sample import Sample

# Rescaling by a part's own spread may show further gaps in it.
_DEEPEST = 3


def label_modes(sample: Sample) -> HostArray:
    """The number of each point's mode."""
    z, count = sample.z, len(sample.weights)
    chosen = np.unique(np.linspace(0, count - 1, c.GRAPH_POINTS).astype(int))
    labels = _with_strays_joined(z[:, chosen], _parts(z[:, chosen], 0))
    if len(chosen) == count or not labels.any():
        return labels if len(chosen) == count else np.zeros(count, int)
    # The others join their nearest point, unless they show a mode that the chosen ones missed.
    blocks = np.array_split(z, math.ceil(count / 512), axis=1)
    nearest = [_squared_distances(block, z[:, chosen]).argmin(axis=1) for block in blocks]
    return labels[np.concatenate(nearest)]


def pooled_covariance(z: HostArray, labels: HostArray) -> HostArray:
    """That of the points about the means of their own modes."""
    counts = np.bincount(labels)
    means = np.array([np.bincount(labels, row) for row in z]) / np.maximum(counts, 1)
    gaps = z - means[:, labels]
    cov = gaps @ gaps.T / max(len(labels) - len(counts), 1)
    return cov + np.diag(cov.diagonal() * len(z) / len(labels) ** 1.5 + 1e-30)


def _squared_distances(first: HostArray, second: HostArray) -> HostArray:
    centre = second.mean(axis=1, keepdims=True)
    first, second = first - centre, second - centre
    squares = (-2 * first).T @ second
    squares += (second * second).sum(axis=0)
    squares += (first * first).sum(axis=0)[:, None]
    return squares


def _parts(z: HostArray, depth: int) -> HostArray:
    from scipy import sparse  # SciPy is slow to import.

    count = z.shape[1]
    if count <= c.NEIGHBOURS + 1:
        return np.zeros(count, int)
    points = z / np.maximum(z.std(axis=1, keepdims=True), 1e-300) if depth else z
    squares = _squared_distances(points, points)
    neighbours = np.argpartition(squares, c.NEIGHBOURS, axis=1)[:, : c.NEIGHBOURS + 1]
    lengths = np.take_along_axis(squares, neighbours, axis=1)
    near = np.sort(lengths, axis=1)[:, c.NEIGHBOURS // 2]
    # In many dimensions all distances are alike, so a smaller ratio shows a gap.
    longest = (1 + (c.LONGEST_EDGE - 1) / math.sqrt(len(z) / 2)) ** 2
    rows, columns = np.nonzero(lengths <= longest * np.minimum(near[:, None], near[neighbours]))
    graph = sparse.coo_array((np.ones(len(rows)), (rows, neighbours[rows, columns])), (count,) * 2)
    found, labels = sparse.csgraph.connected_components(graph, directed=False)
    is_whole = np.bincount(labels).max() > count - c.SMALLEST_GROUP
    if depth == _DEEPEST or (depth and is_whole):
        return labels
    for part in range(found):
        members = np.flatnonzero(labels == part)
        inner = _parts(z[:, members], depth + 1)
        labels[members[inner > 0]] = labels.max() + inner[inner > 0]
    return labels


def _with_strays_joined(z: HostArray, labels: HostArray) -> HostArray:
    """A small part belongs to the tail of a large one, unless it lies far outside it."""
    counts = np.bincount(labels)
    is_large = counts[labels] >= c.SMALLEST_GROUP
    if not is_large.any():
        return np.zeros_like(labels)
    large, pooled = labels[is_large], pooled_covariance(z[:, is_large], labels[is_large])
    for part in np.flatnonzero((counts > 0) & (counts < c.SMALLEST_GROUP)):
        centre = z[:, labels == part].mean(axis=1, keepdims=True)
        nearest = large[np.square(z[:, is_large] - centre).sum(axis=0).argmin()]
        own = z[:, is_large][:, large == nearest]
        gaps, gap = (x - own.mean(axis=1, keepdims=True) for x in (own, centre))
        cov = (gaps @ gaps.T + len(z) * pooled) / (own.shape[1] + len(z))
        distance = math.sqrt(abs((gap * np.linalg.solve(cov, gap)).sum()))
        if distance < math.sqrt(len(z)) + c.APART:
            labels = np.where(labels == part, nearest, labels)
    return np.unique(labels, return_inverse=True)[1]
