"""Parting a sample into its modes: the connected parts of a graph of near neighbours."""

import math
from collections.abc import Sequence

import numpy as np

from ..._backend.arrays import HostArray
from . import constants as c
from .peaks import Peak
from .sample import Sample

# Rescaling by a part's own spread may show further gaps in it.
_DEEPEST = 3


def label_modes(sample: Sample, peaks: Sequence[Peak], logs: HostArray) -> HostArray:
    """The number of each point's mode. The first numbers are the peaks'.

    A part of the graph that holds several peaks is dealt among them at random, by the log densities
    `logs` of their present maps. That is stochastic EM, which also parts two bands that cross.
    """
    # Points of no weight lie anywhere, and would join the modes.
    order = np.argsort(sample.weights)
    heavy = np.sort(order[np.cumsum(sample.weights[order]) > c.NEGLIGIBLE_MASS])
    known = Sample(sample.z[:, heavy], sample.weights[heavy], 1).thinned(c.GRAPH_POINTS).z
    parts = _with_strays_joined(known, _parts(known, 0))

    labels = nearest_labels(sample.z, known, parts)
    if not peaks:
        return labels
    gaussians = [peak.gaussian for peak in peaks]
    squares = np.array([np.square(x.whiten(sample.z)).sum(axis=0) for x in gaussians])
    nearest = np.argmax(logs + np.random.default_rng(0).gumbel(size=logs.shape), axis=0)
    # A part with no peak near it is a mode that the ascents missed.
    is_near = squares.min(axis=0) < (math.sqrt(len(sample.z)) + c.APART) ** 2
    has_peak = np.isin(
        labels,
        [*nearest_labels(np.array([x.loc for x in gaussians]).T, known, parts), *labels[is_near]],
    )
    return np.where(has_peak, nearest, len(peaks) + labels)


def nearest_labels(z: HostArray, known: HostArray, labels: HostArray) -> HostArray:
    """For each point, the label of the nearest of the `known` ones."""
    from scipy.cluster import vq  # SciPy is slow to import.

    if not z.size or labels.min() == labels.max():
        return np.full(z.shape[1], labels[0])
    return labels[vq.vq(z.T.astype(float), known.T, check_finite=False)[0]]


def pooled_covariance(z: HostArray, labels: HostArray, weights: HostArray) -> HostArray:
    """That of the points about the means of their own modes."""
    masses = np.bincount(labels, weights)
    means = np.array([np.bincount(labels, row * weights) for row in z]) / np.maximum(masses, 1e-300)
    gaps = z - means[:, labels]
    cov = (gaps * weights) @ gaps.T / weights.sum()
    return cov + np.diag(cov.diagonal() * len(z) / len(labels) ** 1.5 + 1e-30)


def _parts(z: HostArray, depth: int) -> HostArray:
    from scipy import sparse, spatial  # SciPy is slow to import.

    count = z.shape[1]
    if count <= c.NEIGHBOURS + 1:
        return np.zeros(count, int)
    points = z / np.maximum(z.std(axis=1, keepdims=True), 1e-300) if depth else z
    squares = spatial.distance.cdist(points.T, points.T, "sqeuclidean")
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
    large = labels[is_large]
    pooled = pooled_covariance(z[:, is_large], large, np.ones(len(large)))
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
