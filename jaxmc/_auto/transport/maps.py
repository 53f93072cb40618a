"""Fitting one autoregressive map to a sample: its frame, its conditionals and its quantiles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.control_flow import stack
from ..._backend.precision import limits
from ..._proposals.autoregression import NODES, Autoregression, Conditional
from ..._proposals.gaussian import Gaussian
from ..tuner.gaussians import fit_gaussian, standard_gaussian
from . import constants as c
from .conditionals import (
    Coordinates,
    blank_conditionals,
    causal_order,
    coordinates_of,
    fit_conditional,
    pair_gains,
    with_hubs_early,
)
from .gradients import GradientSample, conditionals_from_gradients
from .sample import Sample, quantiles_of

# A residual's quantiles are fitted at every one of the nodes, or at every third.
_NODE_STEPS = 3, 1


class MapFit(NamedTuple):
    map: Autoregression
    log_density: HostArray
    """At the sample's points."""
    penalty: float
    """How much the fit flatters the log likelihood of the whole sample."""
    uses_gradients: bool = False
    """Whether it was fitted to gradients."""

    def merit(self, sample: Sample) -> float:
        return float(sample.weights @ self.log_density - self.penalty / sample.size)


def normal_map(gaussian: Gaussian) -> Autoregression:
    size = len(gaussian.loc)
    count, width = min(size, c.MOST_BENT), np.array(1 + c.WIDENING / math.sqrt(size))
    flares = _flares(np.ones(size, bool))
    return Autoregression(
        gaussian, width, flares, blank_conditionals(count), np.tile(NODES, (count, 1))
    )


def _principal(gaussian: Gaussian) -> Gaussian:
    """The same law, along its principal axes."""
    assert gaussian.axes is not None
    axes, stretch, _ = np.linalg.svd(gaussian.scale[:, None] * gaussian.axes * gaussian.stretch)
    return Gaussian(gaussian.loc, np.ones_like(stretch), axes, stretch)


def _flares(is_leading: HostArray) -> HostArray:
    """The leading coordinates go far out, along a valley or into a funnel, and the rest follow."""
    count = is_leading.sum()
    rates = np.where(
        is_leading, c.FLARE / max(count, 4) ** 0.25, c.FLARE / 3 / len(is_leading) ** 0.25
    )
    return np.array([(1 + is_leading * c.LEADING_WIDENING / count) / rates, rates])


def fit_normal(sample: Sample, like: HostArray | None = None) -> Gaussian:
    """The covariance `like`, of a like mode, makes up for a sample that is too small."""
    z, weights, size = sample
    dimension, loc = len(z), z @ weights
    if like is None and dimension > c.MOST_BENT:
        # In many dimensions, most means and correlations would be noise.
        return fit_gaussian(z, weights, np.float64(size), standard_gaussian(dimension))
    gaps = z - loc[:, None]
    cov = (gaps * weights) @ gaps.T * size / max(size - 1, 1)
    if like is None:
        # Correlations are shrunk only while the sample is small, or a thin ridge would thicken.
        like = np.diag(cov.diagonal()) / max(size / dimension / 4, 1) ** 4
    elif size > 3:
        like = like * np.exp(np.log(cov.diagonal() / like.diagonal() + 1e-12).mean())
    cov = (size * cov + dimension * like) / (size + dimension)
    # No deviation is below the spacing of the floats that `f` will see.
    scale = np.maximum(
        np.sqrt(cov.diagonal()), 16 * limits().eps * abs(loc) + limits().tiny ** 0.25
    )
    variances, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    stretch = np.sqrt(np.maximum(variances[::-1], (16 * limits().eps) ** 2 + 1e-15))
    return Gaussian(loc, scale, axes[:, ::-1], stretch)


def fit_map(sample: Sample, like: HostArray | None = None) -> MapFit:
    """The best of a normal law and a bent one in each frame."""
    dimension, gaussian = len(sample.z), fit_normal(sample, like)
    fits = [_finished(sample, normal_map(gaussian))]
    if dimension > 1 and sample.size >= max(c.FEWEST_TO_BEND, 4 * min(dimension, c.MOST_BENT)):
        frames = _frames(gaussian)
        seen = [
            coordinates_of(sample._replace(z=x.whiten(sample.z)[: c.MOST_BENT])) for x in frames
        ]
        gains = list(map(pair_gains, seen))
        # A curve mostly lies along the first frame, and so does a skew.
        is_tried = [gains[0].any() or dimension <= c.MOST_BENT]
        # One strong curve is worth more than many weak ones.
        is_tried += [x.max() > max(y.max() for y in gains) * c.FRAME_SHARE for x in gains[1:]]
        for frame, coordinates, own, tries in zip(frames, seen, gains, is_tried, strict=True):
            # A turned frame is only nearly right, and so holds less far beyond the sample.
            doubt = 0 if frame is frames[0] else c.TURNED_DOUBT * sample.size
            for order in _orders(coordinates, own, frame is frames[0]) if tries else ():
                fit = _finished(sample, _bent(frame, coordinates, order))
                fits.append(fit._replace(penalty=fit.penalty + doubt))
    return max(fits, key=lambda fit: np.nan_to_num(fit.merit(sample), nan=-np.inf))


def _frames(gaussian: Gaussian) -> list[Gaussian]:
    """Along the scores, and along the principal axes."""
    identity, ones = np.eye(len(gaussian.loc)), np.ones_like(gaussian.loc)
    principal = _principal(gaussian)
    if len(ones) > c.MOST_BENT:
        # Only the first can bend, so those are the most unusual.
        return [principal.reordered(np.argsort(-abs(np.log(principal.stretch)), kind="stable"))]
    return [Gaussian(gaussian.loc, gaussian.scale, identity, ones), principal]


def _orders(coordinates: Coordinates, gains: HostArray, may_have_hubs: bool) -> list[HostArray]:
    order = causal_order(coordinates, gains)
    other = with_hubs_early(coordinates.sample, order) if may_have_hubs and gains.any() else order
    return [order] if (other == order).all() else [order, other]


def _bent(frame: Gaussian, coordinates: Coordinates, order: HostArray) -> Autoregression:
    size, coordinates = len(frame.loc), coordinates.reordered(order)
    conditionals = stack([fit_conditional(coordinates, index) for index in range(len(order))])
    found = normal_map(frame.reordered(np.r_[order, len(order) : size]))
    leaders = _leaders(conditionals)
    flares = _flares(np.isin(np.arange(size), leaders)) if leaders else found.flares
    return found._replace(conditionals=conditionals, flares=flares)


def _leaders(conditionals: Conditional) -> list[int]:
    """The coordinates that others bend with, but for minor ones. The strongest comes first."""
    sizes = abs(conditionals.coefficients) * np.exp(-conditionals.offsets[:, None, 1:] * [1, 0])
    strengths = np.bincount(
        conditionals.terms.parents[..., 0].ravel(), np.minimum(sizes, 1).sum(axis=-1).ravel()
    )
    order = np.argsort(-strengths)
    return order[strengths[order] > c.MINOR_GAIN * strengths.max()].tolist()


def refitted_to_gradients(
    fit: MapFit, sample: Sample, probes: GradientSample, earlier: Sequence[Autoregression]
) -> MapFit:
    """With conditionals that are fitted to gradients, unless those suit the sample worse.

    The nearest of the `earlier` such maps goes on too, since each fit reaches beyond the last.
    """
    if len(sample.z) > c.MOST_BENT or sample.size < c.FEWEST_TO_BEND or not probes.are_enough:
        return fit
    nearest = sorted(earlier, key=lambda x: -sample.weights @ x.log_main_density(sample.z))[:1]
    tries = [fit_to_probes(x, probes) for x in (fit.map, *nearest) if _leaders(x.conditionals)]
    for map_, _ in sorted(tries, key=lambda found: found[1]):
        found = _finished(sample, map_)
        # The sample did not choose these terms, so it does not flatter them.
        found = found._replace(penalty=min(found.penalty, fit.penalty), uses_gradients=True)
        if found.merit(sample) > fit.merit(sample) - c.GRADIENT_CREDIT:
            return found
    return fit


def fit_to_probes(map_: Autoregression, probes: GradientSample) -> tuple[Autoregression, float]:
    """And the share of their gradients that it does not explain."""
    conditionals, unexplained = conditionals_from_gradients(
        map_, probes, _leaders(map_.conditionals)
    )
    return map_._replace(conditionals=conditionals), unexplained


def is_unfollowed_funnel(map_: Autoregression, probes: GradientSample) -> bool:
    """Whether its volume varies widely, and it fits the gradients too badly to reach the neck."""
    if not (probes.are_enough and _leaders(map_.conditionals)):
        return False
    spread = np.cov(map_.residuals(probes.z)[1], aweights=probes.weights, bias=True) ** 0.5
    return bool(spread > c.FUNNEL_SPREAD and fit_to_probes(map_, probes)[1] > c.MOST_UNEXPLAINED)


def _finished(sample: Sample, map_: Autoregression) -> MapFit:
    dimension = len(sample.z)
    penalty = min(dimension, c.MOST_BENT) * (dimension + 3) / 2
    penalty += c.TERM_PENALTY / 2 * np.count_nonzero(map_.conditionals.coefficients)
    if sample.size >= 4 * c.TAIL_DRAWS:
        residuals = map_.residuals(sample.z)[0][: c.MOST_BENT]
        quantiles, counts = zip(*(_fit_quantiles(x, sample) for x in residuals), strict=True)
        map_, penalty = map_._replace(quantiles=np.array(quantiles)), penalty + sum(counts)
    return MapFit(map_, map_.log_main_density(sample.z), penalty)


def _fit_quantiles(x: HostArray, sample: Sample) -> tuple[HostArray, int]:
    """A residual's quantiles at `NODES`, and how many of them are its own."""
    from scipy import special  # SciPy is slow to import.

    nodes, (_, weights, size) = np.array(NODES), sample
    beyond = special.ndtr(-abs(nodes))
    known = np.flatnonzero(beyond * size >= c.TAIL_DRAWS)
    seen = quantiles_of(x, weights, special.ndtr(nodes))
    for end, side in ((known[0], -1), (known[-1], 1)):
        excess = np.maximum(side * (x - seen[end]), 0) @ weights / beyond[end]
        outer = side * nodes > side * nodes[end]
        growth = (beyond[end] / beyond[outer]) ** (1 / c.TAIL_INDEX) - 1
        seen[outer] = seen[end] + side * excess * (c.TAIL_INDEX - 1) * growth

    def merit(quantiles: HostArray) -> float:
        piece = np.searchsorted(quantiles[1:-1], x)
        slopes = (np.diff(nodes) / np.diff(quantiles))[piece]
        y = nodes[piece] + slopes * (x - quantiles[piece])
        return size * weights @ (np.log(slopes) - y * y / 2)

    best, count, most = nodes, 0, merit(nodes)
    for step in _NODE_STEPS:
        is_own = (np.arange(len(nodes)) - len(nodes) // 2) % step == 0
        is_own[: known[0] + 1] = is_own[known[-1] :] = True
        quantiles, own = np.interp(nodes, nodes[is_own], seen[is_own]), int(is_own[known].sum())
        if np.diff(quantiles).min() > 1e-4 and (found := merit(quantiles) - 1.5 * own) > most:
            best, count, most = quantiles, own, found
    return best, count
