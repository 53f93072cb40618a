"""A mixture with a map for each mode that a sample shows, or several where one cannot follow it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._numerics.weights import normalised
from ..._proposals.autoregression import Autoregression
from . import constants as c
from .gradients import Probes, dealt
from .maps import Fit, fit_map, fit_normal, fit_to_probes, normal_map, sharpened
from .modes import label_modes, nearest_labels, pooled_covariance
from .peaks import Peak
from .sample import Sample


class Mixture(NamedTuple):
    maps: list[Autoregression]
    masses: HostArray
    modes: HostArray
    """The number of the mode that each map belongs to."""
    dropped: float
    """The mass of the modes that there was no room for."""
    is_sharp: list[bool]
    """Whether each map was fitted to gradients."""

    @property
    def is_split(self) -> bool:
        """Whether some mode has several maps."""
        return len(self.maps) > self.modes.max() + 1

    @property
    def sharp_maps(self) -> list[Autoregression]:
        return list(itertools.compress(self.maps, self.is_sharp))

    def shares(self, equal: float) -> HostArray:
        """By mass, but for the part `equal`, which all modes get alike."""
        totals = np.bincount(self.modes, self.masses)
        return self.masses * (1 - equal + equal / len(totals) / totals[self.modes])

    def log_densities(self, z: HostArray) -> HostArray:
        return np.array([map_.log_main_density(z) for map_ in self.maps])


class Effort(NamedTuple):
    """What a fit tries, besides a map for each mode."""

    has_quantiles: bool
    may_split: bool
    probes: Probes | None = None
    earlier: Sequence[Autoregression] = ()
    """Maps that were fitted to gradients before."""


def fit_mixture(sample: Sample, peaks: list[Peak], effort: Effort) -> Mixture:
    has_quantiles, may_split, probes, earlier = effort
    sample = sample.thinned(max(c.FIT_POINTS, c.POINTS_A_PEAK * len(sample.z) * len(peaks)))
    labels = label_modes(sample, peaks)
    masses = _masses(sample, labels, peaks)
    order = np.argsort(-masses)
    order = order[masses[order] > masses.max() * np.exp(-c.NEGLIGIBLE_LOG_MASS)]
    kept, dropped = order[: c.MOST_COMPONENTS], masses[order[c.MOST_COMPONENTS :]].sum()
    pooled = pooled_covariance(sample.z, labels, sample.weights) if len(order) > 1 else None

    parts = [sample.part(labels == label)[0] for label in kept]
    owners = None if probes is None else nearest_labels(probes.z, sample.z, labels)

    def fitted(own: Sample, label: int) -> Fit:
        peak = peaks[label] if label < len(peaks) else None
        fit = _fit_mode(own, peak, pooled, has_quantiles)
        return (
            fit if probes is None else sharpened(fit, own, probes.picked(owners == label), earlier)
        )

    fits = list(map(fitted, parts, kept))

    room = c.MOST_COMPONENTS // len(kept) if may_split else 1
    pieces = [
        (map_, masses[kept[number]] * share, number, fit.is_sharp and map_ is fit.map)
        for number, (fit, own) in enumerate(zip(fits, parts, strict=True))
        for map_, share in _pieces(own, fit, has_quantiles, room)
    ]
    maps, shares, modes, is_sharp = zip(*pieces, strict=True)
    return Mixture(
        list(maps), np.array(shares) / sum(shares), np.array(modes), float(dropped), list(is_sharp)
    )


def _masses(sample: Sample, labels: HostArray, peaks: list[Peak]) -> HostArray:
    """Laplace's masses count as a few more points for each peak, so that none is lost by chance."""
    masses = np.bincount(labels, sample.weights, len(peaks))
    if peaks:
        guesses = normalised(np.array([peak.log_mass for peak in peaks]))
        masses[: len(peaks)] += guesses * c.PEAK_POINTS * (len(peaks) - 1) / sample.size
    return masses / masses.sum()


def _fit_mode(
    sample: Sample, peak: Peak | None, pooled: HostArray | None, has_quantiles: bool
) -> Fit:
    """One with few points takes the normal law of its peak, or the other modes' covariance."""
    dimension = len(sample.z)
    is_small = sample.size < c.DRAWS_A_DIMENSION * dimension
    if peak is not None and is_small:
        laplace = normal_map(peak.gaussian)
        guess = Fit(laplace, laplace.log_main_density(sample.z), 0)
        if sample.size < c.DRAWS_TO_REFIT * dimension:
            return guess
        return max(guess, fit_map(sample, has_quantiles, pooled), key=lambda fit: fit.merit(sample))
    is_small &= dimension <= c.MOST_BENT or sample.size < c.SMALLEST_GROUP
    return fit_map(sample, has_quantiles, pooled if is_small else None)


def further_sharpened(mixture: Mixture, probes: Probes) -> Mixture:
    """With each map that was fitted to gradients fitted again to these. The rest stays."""
    maps = [
        fit_to_probes(map_, own)[0] if is_sharp and own.are_enough else map_
        for map_, is_sharp, own in zip(
            mixture.maps, mixture.is_sharp, dealt(probes, mixture.maps), strict=True
        )
    ]
    return mixture._replace(maps=maps)


def _pieces(
    sample: Sample, whole: Fit, has_quantiles: bool, room: int
) -> list[tuple[Autoregression, float]]:
    """The map of one mode; or, if two halves fit it better, their pieces. Each has its share."""
    fewest = max(c.FEWEST_TO_SPLIT, c.DRAWS_A_DIMENSION * min(len(sample.z), c.MOST_BENT))
    shares = _halves(sample) if room > 1 and sample.size >= fewest else None
    if shares is None:
        return [(whole.map, 1.0)]
    halves = [sample.part(share) for share in shares]
    fits = [fit_map(half, has_quantiles) for half, _ in halves]
    logs = [
        np.log(x[1]) + f.map.log_main_density(sample.z) for x, f in zip(halves, fits, strict=True)
    ]
    together = Fit(whole.map, np.logaddexp(*logs), sum(fit.penalty for fit in fits))
    gain = c.SHARP_SPLIT_GAIN if whole.is_sharp else c.SPLIT_GAIN
    if not together.merit(sample) > whole.merit(sample) + gain:
        return [(whole.map, 1.0)]
    return [
        (map_, mass * share)
        for (half, mass), fit in zip(halves, fits, strict=True)
        for map_, share in _pieces(half, fit, has_quantiles, room // 2)
    ]


def _halves(sample: Sample) -> HostArray | None:
    """The shares of two normal laws in each point, after the best of a few starts.

    In many dimensions they are fitted along the longest few, since a gap would be lost among all.
    """
    z, weights, size = sample
    y = fit_normal(sample).whiten(z)
    if len(y) > c.MOST_BENT:
        y = y[np.argsort(-fit_normal(sample).stretch)[: c.MOST_BENT // 4]]
    squares = (y * y).sum(axis=0)
    # Two lumps make the fourth moment small along the line between them, and a stray one large.
    axes = np.linalg.eigh((y * (squares * weights)) @ y.T)[1]
    gaps = z - (z @ weights)[:, None]
    longest = np.linalg.eigh((gaps * weights) @ gaps.T)[1][:, -1]
    skew = (y * squares) @ weights
    sides = np.array([longest @ gaps, axes[:, 0] @ y, axes[:, -1] @ y, skew @ y]) > 0
    shares = np.stack([sides, ~sides], axis=1) * 1.0

    for _ in range(c.SPLIT_STEPS):
        own = shares * weights
        masses = own.sum(axis=-1) + 1e-300
        own /= masses[..., None]
        gaps = y - (own @ y.T)[..., None]
        covs = (gaps * own[..., None, :]) @ gaps.mT + np.eye(len(y)) * (1e-8 + len(y) / size**1.5)
        roots = np.linalg.cholesky(covs)
        logs = -np.square(np.linalg.inv(roots) @ gaps).sum(axis=-2) / 2
        logs += (np.log(masses) - np.log(roots.diagonal(0, -2, -1)).sum(axis=-1))[..., None]
        totals = np.logaddexp(logs[:, 0], logs[:, 1])
        shares = np.exp(logs - totals[:, None])

    is_usable = masses.min(axis=1) * size > 2 * len(y) + 4
    merits = np.where(is_usable, totals @ weights, -np.inf)
    return shares[np.argmax(merits)] if merits.max() > -np.inf else None
