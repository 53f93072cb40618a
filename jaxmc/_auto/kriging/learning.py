"""Choosing training points: where the sign is in doubt, and where nothing is known."""

import math
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray, xp
from ..._backend.precision import matmul
from ..._numerics.weights import log_sum_exp, resample, tempered_weights
from ..._streams.normals import standard_normal
from ..._streams.stream import split_stream, unfold
from ..tuner.explore import Search, explore
from ..tuner.history import sobol_points
from . import constants as c
from .process import Process
from .surrogate import as_objective, optimistic_score

# This many gradients look for a new mode, in each of the first two thirds of a search's rounds.
_NEW_MODES = 2
# The first points and the scouts are picked from this many candidates.
_SPREAD_POINTS = 1024


class Survey(NamedTuple):
    """Weighted points that cover wherever the surrogate may fail."""

    z: HostArray
    log_weights: HostArray
    mean: HostArray
    deviation: HostArray

    @property
    def log_probability(self) -> float:
        return float(log_sum_exp(xp.where(self.mean > 0, self.log_weights, -np.inf)))

    @property
    def log_doubts(self) -> HostArray:
        """Each point's weight times the chance that its sign is wrong."""
        from scipy import special  # SciPy is slow to import.

        return self.log_weights + special.log_ndtr(
            -abs(self.mean) / self.deviation / c.DOUBT_WIDENING
        )


def survey(process: Process, stream: HostArray, dimension: int) -> Survey:
    is_large = dimension > c.MANY_INPUTS
    rounds, batch = c.SHORT_SEARCH if is_large else (c.SEARCH_ROUNDS, c.SEARCH_BATCH)
    search = Search(rounds, batch, c.SEARCH_MODES, _NEW_MODES, rounds * 2 // 3)
    history = explore(as_objective(optimistic_score(process), dimension), stream, search)[0]
    mean = process.mean(history.z)
    assert history.observed.scores is not None
    deviation = np.maximum((history.observed.scores - mean) / c.OPTIMISM, math.sqrt(process.noise))
    return Survey(np.asarray(history.z, float), np.asarray(history.log_weights), mean, deviation)


def first_points(stream: HostArray, dimension: int, count: int) -> HostArray:
    """The origin, and points at all the distances at which failures may lie."""
    points = sobol_points(stream, dimension + 1, _SPREAD_POINTS)
    # Neighbours in the block are far apart in the sequence, whose start is the most even.
    points = (
        points.reshape(-1, 2, _SPREAD_POINTS // 2).transpose(0, 2, 1).reshape(dimension + 1, -1)
    )
    low, high = c.FIRST_DISTANCES
    distances = low + (high - low) * unfold(points[0, :count])
    z = _at_distance(standard_normal(points[1:, :count]), np.sqrt(distances**2 + dimension - 1))
    return z * (np.arange(count) > 0)


def next_points(
    process: Process, known: HostArray, fails: HostArray, stream: HostArray, count: int
) -> HostArray:
    """`fails` says which of the `known` points did."""
    from scipy import special

    scouts = round(c.SCOUTING_SHARE * count)
    found = survey(process, split_stream(stream, 0), len(known))
    index = np.clip(-special.ndtri_exp(min(found.log_probability, 0)), 1, c.FIRST_DISTANCES[1])
    inward = _inward_steps(process, known[:, fails], split_stream(stream, 1), index, scouts)
    doubtful = _most_telling(process, found, count - scouts - inward.shape[1])
    chosen = np.concatenate([inward, doubtful], axis=1)
    known = np.concatenate([known, chosen], axis=1)
    far = _scouts(known, split_stream(stream, 2), index, count - chosen.shape[1])
    return np.concatenate([far, chosen], axis=1)


def _inward_steps(
    process: Process, failures: HostArray, stream: HostArray, index: float, most: int
) -> HostArray:
    """A step towards the origin from each far failure that has no nearer one on its side.

    In several dimensions the process takes such a failure for a small pocket, with no mass.
    """
    dimension, radii = len(failures), np.linalg.norm(failures, axis=0)
    units = failures / np.maximum(radii, 1e-9)
    is_followed = (units.T @ units > c.SAME_SIDE) & (radii < radii[:, None])
    is_lead = ~is_followed.any(axis=1) & (radii > index + c.LEAD_MARGIN)
    is_lead &= dimension <= c.MANY_INPUTS
    leads = np.flatnonzero(is_lead)[np.argsort(radii[is_lead])][:most]
    steps = np.zeros((dimension, len(leads)))
    for place, lead in enumerate(leads):
        noise = standard_normal(
            sobol_points(split_stream(stream, place), dimension, _SPREAD_POINTS)
        )
        near = units[:, lead, None] + c.STEP_SPREAD * noise / math.sqrt(dimension)
        z = _at_distance(near, c.STEP_SHRINKING * radii[lead])
        steps[:, place] = z[:, np.argmax(optimistic_score(process)(z))]
    return steps


def _most_telling(process: Process, found: Survey, count: int) -> HostArray:
    """One by one, the points that would take the most variance from the doubtful ones."""
    is_in_reach = abs(found.z).max(axis=0) <= c.FARTHEST
    log_doubts: HostArray = np.where(is_in_reach, found.log_doubts, -np.inf)
    weights = tempered_weights(log_doubts, max(2 * count, c.CANDIDATES // 8))
    index, copies = np.unique(resample(weights, c.CANDIDATES), return_counts=True)
    covariance = process.covariance(found.z[:, index])
    worth = copies / covariance.diagonal()
    chosen: list[int] = []
    for _ in range(min(count, len(index))):
        variances = np.maximum(covariance.diagonal(), process.noise)
        gains = worth @ np.square(covariance) / variances
        gains[chosen] = -1
        chosen.append(best := int(np.argmax(gains)))
        covariance = covariance - np.outer(covariance[best], covariance[best] / variances[best])
    return found.z[:, index[chosen]]


def _scouts(known: HostArray, stream: HostArray, index: float, count: int) -> HostArray:
    """Points past the reliability `index`, each as far from all the others as can be.

    They do not ask the process, which may be sure of a region that it has never seen.
    """
    dimension, distance = len(known), index + c.SCOUTING_MARGIN
    factor = np.clip(math.sqrt(dimension / 2), 1, c.SCOUTING_FACTOR)
    radius = max(distance * factor, math.sqrt(distance**2 + dimension - 2))
    normals = standard_normal(sobol_points(stream, dimension, _SPREAD_POINTS))
    # In one dimension there are only two directions, so the distances must vary.
    z = _at_distance(normals, radius * np.linspace(0.8 if dimension > 1 else 0, 1, _SPREAD_POINTS))

    def squared_gaps(others: HostArray) -> HostArray:
        squares = (others * others).sum(axis=0)[:, None] + (z * z).sum(axis=0)
        return (squares - 2 * others.T @ z).min(axis=0)

    gaps, chosen = squared_gaps(known), []
    for _ in range(count):
        chosen.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, squared_gaps(z[:, chosen[-1:]]))
    return z[:, chosen]


def blind_share(known: HostArray, index: HostArray) -> HostArray:
    """The share of half-spaces at that distance which hold no known point. It is `xp` code."""
    normals = np.random.default_rng(0).standard_normal((_SPREAD_POINTS, len(known)))
    normals = xp.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True), float)
    return (matmul(normals, known).max(axis=1) < index).mean()


def _at_distance(normals: HostArray, distances: HostArray) -> HostArray:
    z = normals * distances / np.linalg.norm(normals, axis=0)
    return np.clip(z, -c.FARTHEST, c.FARTHEST)
