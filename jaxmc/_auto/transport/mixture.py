"""A mixture with a map for each mode that a sample shows."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._numerics.weights import normalised
from ..._proposals.autoregression import Autoregression
from . import constants as c
from .gradients import GradientSample, dealt
from .maps import MapFit, fit_map, fit_to_probes, normal_map, refitted_to_gradients
from .modes import label_modes, nearest_labels, pooled_covariance
from .peaks import Peak
from .sample import Sample


class MapMixture(NamedTuple):
    maps: list[Autoregression]
    masses: HostArray
    labels: HostArray
    """The mode of each map. Those of the peaks come first."""
    dropped: float
    """The mass of the modes that there was no room for."""
    uses_gradients: list[bool]
    """Whether each map was fitted to gradients."""

    def shares(self, equal: float) -> HostArray:
        """By mass, but for the part `equal`, which all modes get alike."""
        return (1 - equal) * self.masses + equal / len(self.masses)


def fit_mixture(
    sample: Sample,
    peaks: Sequence[Peak],
    probes: GradientSample | None = None,
    last: MapMixture | None = None,
) -> MapMixture:
    sample = sample.thinned(max(c.FIT_POINTS, c.POINTS_A_PEAK * len(sample.z) * len(peaks)))
    logs = np.array([_log_density(sample.z, peak, i, last) for i, peak in enumerate(peaks)])
    labels = label_modes(sample, peaks, logs)
    masses = _masses(sample, labels, peaks)
    order = np.argsort(-masses)
    order = order[masses[order] > masses.max() * np.exp(-c.NEGLIGIBLE_LOG_MASS)]
    kept, dropped = order[: c.MOST_COMPONENTS], masses[order[c.MOST_COMPONENTS :]].sum()
    pooled = pooled_covariance(sample.z, labels, sample.weights) if len(order) > 1 else None
    owners = None if probes is None else nearest_labels(probes.z, sample.z, labels)
    earlier = list(itertools.compress(last.maps, last.uses_gradients)) if last else []

    def fitted(label: int) -> MapFit:
        own = sample.part(labels == label)
        fit = _fit_mode(own, peaks[label] if label < len(peaks) else None, pooled)
        if probes is None:
            return fit
        return refitted_to_gradients(fit, own, probes.picked(owners == label), earlier)

    fits = list(map(fitted, kept))
    maps, uses_gradients = [fit.map for fit in fits], [fit.uses_gradients for fit in fits]
    return MapMixture(maps, masses[kept] / masses[kept].sum(), kept, float(dropped), uses_gradients)


def _log_density(z: HostArray, peak: Peak, label: int, last: MapMixture | None) -> HostArray:
    """That of the peak's latest map, times its mass. Before the first fit it is Laplace's."""
    if last is None or label not in last.labels:
        log_mass = peak.log_mass if last is None else -c.NEGLIGIBLE_LOG_MASS
        return normal_map(peak.gaussian).log_main_density(z) + log_mass
    place = int(np.argmax(last.labels == label))
    return last.maps[place].log_main_density(z) + np.log(last.masses[place])


def _masses(sample: Sample, labels: HostArray, peaks: Sequence[Peak]) -> HostArray:
    """Laplace's masses count as a few more points for each peak, so that none is lost by chance."""
    masses = np.bincount(labels, sample.weights, len(peaks))
    if peaks:
        guesses = normalised(np.array([peak.log_mass for peak in peaks]))
        masses[: len(peaks)] += guesses * c.PEAK_POINTS * (len(peaks) - 1) / sample.size
    return masses / masses.sum()


def _fit_mode(sample: Sample, peak: Peak | None, pooled: HostArray | None) -> MapFit:
    """One with few points takes the normal law of its peak, or the other modes' covariance."""
    dimension = len(sample.z)
    is_small = sample.size < c.DRAWS_A_DIMENSION * dimension
    if peak is not None and is_small:
        laplace = normal_map(peak.gaussian)
        guess = MapFit(laplace, laplace.log_main_density(sample.z), 0)
        if sample.size < c.DRAWS_TO_REFIT * dimension:
            return guess
        return max(guess, fit_map(sample, pooled), key=lambda fit: fit.merit(sample))
    is_small &= dimension <= c.MOST_BENT or sample.size < c.SMALLEST_GROUP
    return fit_map(sample, pooled if is_small else None)


def with_new_gradients(mixture: MapMixture, probes: GradientSample) -> MapMixture:
    """With each map that was fitted to gradients fitted again to these. The rest stays."""
    parts = zip(mixture.maps, mixture.uses_gradients, dealt(probes, mixture.maps), strict=True)
    maps = [fit_to_probes(x, own)[0] if uses and own.are_enough else x for x, uses, own in parts]
    return mixture._replace(maps=maps)
