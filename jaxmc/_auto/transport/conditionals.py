"""Fitting the shift and the scale of each coordinate, by forward selection among simple terms."""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.control_flow import entry
from ..._proposals.autoregression import LARGEST_LOG_SCALE, Conditional
from . import constants as c
from .sample import Sample, quantiles_of
from .terms import Candidates, Regression, as_terms, regress


class Coordinates(NamedTuple):
    """A whitened sample, with what every regression on it needs."""

    sample: Sample
    knots: HostArray
    """For each coordinate, its quantiles at `KNOT_LEVELS`."""
    curves: HostArray
    """For each, orthonormal functions of it under the weights: 1, itself, and a few that bend."""

    def reordered(self, order: HostArray) -> "Coordinates":
        sample = self.sample._replace(z=self.sample.z[order])
        return Coordinates(sample, self.knots[order], self.curves[order])


def coordinates_of(sample: Sample) -> Coordinates:
    u, weights, _ = sample
    knots = np.array([quantiles_of(row, weights, c.KNOT_LEVELS) for row in u])
    hinges = np.maximum(u[:, None] - knots[:, 1::2, None], 0)
    curves = np.concatenate([np.stack([np.ones_like(u), u, u * u], axis=1), hinges], axis=1)
    gram = (curves * weights) @ curves.mT
    gram += 1e-9 * np.eye(curves.shape[1]) * gram.max(axis=(1, 2), keepdims=True)
    return Coordinates(sample, knots, np.linalg.inv(np.linalg.cholesky(gram)) @ curves)


def curve_gains(curves: HostArray, residuals: HostArray, weights: HostArray) -> HostArray:
    """What the curves of one coordinate add to the log likelihood of each row of `residuals`.

    They explain its mean, and then its size. The gain is that of one draw.
    """
    weighted = (curves * weights).T
    left = residuals - (residuals @ weighted) @ curves
    # The floor keeps the logs of small residuals from drowning the others.
    logs = np.log(abs(left) + 0.03 * (abs(left) @ weights)[:, None] + 1e-300)
    log_scales = (logs @ weighted)[:, 1:] @ curves[1:]
    left *= np.exp(-np.clip(log_scales, -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE))
    return np.log((residuals * residuals) @ weights / ((left * left) @ weights + 1e-300)) / 2


def pair_gains(coordinates: Coordinates) -> HostArray:
    """At [i, j], what the curves of i tell of j, past all that is linear; or 0 if that is noise."""
    u, weights, size = coordinates.sample
    residuals = _precision(coordinates.sample) @ u
    gains = np.array([curve_gains(curves, residuals, weights) for curves in coordinates.curves])
    np.fill_diagonal(gains, 0)
    return np.maximum(np.nan_to_num(gains) - 2 * c.TERM_PENALTY / size, 0)


def causal_order(coordinates: Coordinates, gains: HostArray) -> HostArray:
    """An order in which each coordinate is simple, given the earlier ones.

    Along a valley b = a^2, a tells b and b does not tell a. So a comes first. Where no curve
    decides, one that is tied to many others does, as a mean is to the members of its group.
    """
    ties = _ties(_precision(coordinates.sample)).sum(axis=0)
    leads = np.where(gains > c.MINOR_GAIN * gains.max(axis=0), np.maximum(gains - gains.T, 0), 0)
    order, left = [], list(range(len(gains)))
    while left:
        among = leads[np.ix_(left, left)]
        order.append(left.pop(np.lexsort((-ties[left], -among.sum(axis=1), among.sum(axis=0)))[0]))
    return np.array(order)


def with_hubs_early(sample: Sample, order: HostArray) -> HostArray:
    """The order, with the coordinates that are tied to many others moved up behind its first.

    In a funnel the wide part hides how closely a group follows its mean. So each draw counts less
    by its squared distance, as in Tyler's (1987) estimate of scatter.
    """
    u, precision = sample.z, _precision(sample)
    for _ in range(c.SCATTER_STEPS):
        weights = sample.weights / ((u * (precision @ u)).sum(axis=0) + 1e-12)
        precision = _precision(sample._replace(weights=weights / weights.sum()))
    ties = _ties(precision)
    totals = ties.sum(axis=0)
    is_hub = totals > c.HUB_TIES * np.maximum(ties.max(axis=0), np.median(totals))
    ranks = np.where(is_hub, totals, 0)
    ranks[order[0]] = np.inf
    return order[np.argsort(-ranks[order], kind="stable")]


def _ties(precision: HostArray) -> HostArray:
    """The squared partial correlation of each coordinate with each other one."""
    squares = precision * precision / np.outer(precision.diagonal(), precision.diagonal())
    np.fill_diagonal(squares, 0)
    return squares


def _precision(sample: Sample) -> HostArray:
    return np.linalg.inv((sample.z * sample.weights) @ sample.z.T + 1e-10 * np.eye(len(sample.z)))


def fit_conditional(coordinates: Coordinates, index: int) -> Conditional:
    """The law of one coordinate, given those before it."""
    u, weights, size = coordinates.sample
    linear = np.concatenate([np.ones_like(u[:1]), u[:index]])
    of_shift = regress(linear, None, u[index], weights, size, 0)
    gaps = u[index] - of_shift.fitted
    of_scale = Regression([], linear[:1], np.log([max(gaps * gaps @ weights, 1e-24)]) / 2)

    parents: list[int] = []
    for _ in range(c.PASSES):
        scales = np.exp(np.clip(of_scale.fitted, -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE))
        more = telling_parents(coordinates, index, gaps / scales)
        parents = list(dict.fromkeys(parents + more))[: 2 * c.MOST_PARENTS]
        if not parents:
            break
        candidates = Candidates(coordinates.knots, parents, u[:index])
        precisions, room = weights / (scales * scales), c.MOST_TERMS * 2 // 3
        of_shift = regress(linear, candidates.all, u[index], precisions, size, room)
        gaps = u[index] - of_shift.fitted

        # The floor keeps the logs of small gaps from drowning the others.
        logs = np.log(abs(gaps) + 0.1 * np.minimum(scales, abs(gaps).mean()) + 1e-300)
        rough = regress(linear[:1], candidates.simple, logs, weights, size, c.MOST_TERMS - room)
        of_scale = _likeliest_log_scale(rough, gaps, weights)
        if not of_scale.terms and len(more) < c.MOST_PARENTS:
            break
    return as_conditional(of_shift, of_scale, len(u))


def as_conditional(of_shift: Regression, of_scale: Regression, count: int) -> Conditional:
    """The fixed rows of both start with 1. `count` is the number of coordinates."""
    terms, first = of_shift.terms + of_scale.terms, len(of_shift.terms)
    linear, of_terms = np.split(of_shift.coefficients, [len(of_shift.coefficients) - first])
    coefficients = np.zeros((c.MOST_TERMS, 2))
    coefficients[:first, 0], coefficients[first : len(terms), 1] = (
        of_terms,
        of_scale.coefficients[1:],
    )
    slopes = np.pad(linear[1:], (0, count + 1 - len(linear)))
    return Conditional(
        np.array([linear[0], of_scale.coefficients[0]]), slopes, as_terms(terms), coefficients
    )


def blank_conditionals(count: int) -> Conditional:
    """The conditionals that leave `count` coordinates as they are."""
    one = Conditional(np.zeros(2), np.zeros(count), as_terms([]), np.zeros((c.MOST_TERMS, 2)))
    return entry(entry(one, None), np.zeros(count, int))


def telling_parents(coordinates: Coordinates, index: int, residuals: HostArray) -> list[int]:
    """The earlier coordinates whose curves best explain some residuals of this one."""
    _, weights, size = coordinates.sample
    gains = np.array(
        [curve_gains(x, residuals[None], weights)[0] for x in coordinates.curves[:index]]
    )
    best = np.argsort(-gains)[: c.MOST_PARENTS]
    return [int(parent) for parent in best if gains[parent] * size > 2 * c.TERM_PENALTY]


def _likeliest_log_scale(start: Regression, gaps: HostArray, weights: HostArray) -> Regression:
    """For normal `gaps`, by Fisher scoring."""
    features, fitted = start.features, start.coefficients.copy()
    project = np.linalg.pinv((features * weights) @ features.T, hermitian=True) @ (
        features * weights
    )
    for _ in range(c.SCALE_STEPS):
        squares = np.square(gaps * np.exp(np.minimum(-fitted @ features, 2 * LARGEST_LOG_SCALE)))
        level = max(squares @ weights, 1e-24)
        fitted[0] += np.log(level) / 2
        # A bound on each draw's pull keeps the steps from overshooting.
        pulls = np.minimum(squares / level, 16)
        fitted += project @ (pulls - pulls @ weights) / 2
    return start._replace(coefficients=fitted)
