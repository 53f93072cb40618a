"""Setting up the ascents and the population for an objective, from what the tuner has seen."""

import math
from collections.abc import Sequence

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.control_flow import entry, stack
from ..._numerics.weights import log_sum_exp, normalised, tempered_weights
from ..._streams.normals import log_standard_normal
from ..tuner import constants as tuner
from ..tuner.gaussians import marginal_scales, standard_gaussian
from ..tuner.history import SampleHistory
from ..tuner.objective import Differentiator, Objective
from ..tuner.pipeline import State
from . import constants as c
from .ladder import Temperatures, Thresholds, climb
from .landscape import Slopes, along_boundary, heights_of
from .moves import Particles
from .peaks import Landscape, Peak, Survey, find_peaks
from .refine import Leads
from .ridges import Ridges, trace_ridges
from .sample import Sample, sample_of


def survey_peaks(
    objective: Objective,
    state: State,
    slopes: Slopes,
    evaluations: int,
    random: np.random.Generator,
) -> Survey:
    history, starts = state.history, None
    log_mass = float(log_sum_exp(history.log_masses(objective)))
    if objective.is_tail:
        # A normal tail's log is about -index^2 / 2 - 2.
        index = min(math.sqrt(max(-2 * log_mass - 4, 0)), tuner.FARTHEST)
        slopes = along_boundary(slopes, float(objective.threshold), index)
        # Among the safe draws, the margin with the smallest unit hides all the others.
        hits = history.z[:, history.is_search & (history.told.values[0] != 0)].astype(float)
        starts = hits if hits.shape[1] >= c.FIRST_ASCENTS else None
    elif objective.is_normalised and objective.has_whole_values:
        return Survey([], [])
    has_scale = np.broadcast_to(objective.has_scale, objective.dimension)
    scale = np.where(has_scale, 1.0, c.UNKNOWN_SCALE)
    widest = np.where(has_scale, c.WIDEST_PEAK, np.inf)
    survey = find_peaks(Landscape(*slopes, scale, widest, starts), evaluations, random)
    # The end of a funnel is a peak too, but has no mass beside what the tuner saw.
    masses = [peak.log_mass for peak in survey.peaks]
    least = max([log_mass, *masses]) - c.NEGLIGIBLE_LOG_MASS
    return survey.only([index for index in np.argsort(masses)[::-1] if masses[index] > least])


def survey_ridges(
    objective: Objective, state: State, slopes: Slopes, survey: Survey, evaluations: int
) -> tuple[Ridges, Survey]:
    """Any thin ridges; and the survey without the false peaks that its ascents saw on them."""
    # Hessians from differences of differences would be mostly rounding.
    if objective.is_tail or slopes.cost > 1 or objective.dimension > c.MOST_BENT:
        return Ridges([]), survey
    history = state.history
    heaviest = history.z[:, np.argmax(history.log_masses(objective))]
    starts = np.array([heaviest, *survey.ends], float)
    ridges = trace_ridges(slopes, starts, evaluations)
    peaks = enumerate(survey.peaks)
    return ridges, survey.only([i for i, peak in peaks if not ridges.explain(peak)])


def gather_leads(objective: Objective, state: State, survey: Survey, ridges: Ridges) -> Leads:
    """Along a score of unknown scale, the first law spans the peaks and modes that have mass."""
    modes = state.modes
    known = [
        Peak(entry(modes.gaussian, i), modes.log_mass[i]) for i in np.flatnonzero(modes.is_active)
    ]
    patches = [patch.as_peak() for patch in ridges.patches]
    known += survey.peaks + patches
    least = max(peak.log_mass for peak in known) - c.NEGLIGIBLE_LOG_MASS
    gaussians = stack([peak.gaussian for peak in known if peak.log_mass >= least])
    reach = c.SCALE_MARGIN * marginal_scales(gaussians)
    low, high = (gaussians.loc - reach).min(axis=0), (gaussians.loc + reach).max(axis=0)
    first = standard_gaussian(objective.dimension)._replace(
        loc=np.where(objective.has_scale, 0, (low + high) / 2),
        scale=np.where(objective.has_scale, 1, (high - low) / 2),
    )
    return Leads(first, state.choice.proposal, survey.peaks[: c.MOST_COMPONENTS], patches)


def run_population(
    objective: Objective,
    history: SampleHistory,
    differentiate: Differentiator | None,
    leads: Leads,
    evaluations: int,
    random: np.random.Generator,
) -> Sample | None:
    """The particles at the top of the ladder. If they do not get there, the best that is known."""
    first = leads.first

    def evaluate(z: HostArray) -> Particles:
        if objective.is_tail:
            return Particles(z, objective.evaluate(z).scores, None)
        told, slopes = differentiate(z) if differentiate else (objective.evaluate(z), None)
        y = first.whiten(z)
        heights = heights_of(objective, history, told) - log_standard_normal(y)
        return Particles(z, heights, None if slopes is None else slopes + y / first.scale[:, None])

    ladder = (
        Thresholds(first, leads.peaks, float(objective.threshold))
        if objective.is_tail
        else Temperatures(first, leads.peaks)
    )
    count = int(np.clip(evaluations // c.SWEEPS, c.FEWEST_PARTICLES, c.MOST_PARTICLES))
    found = climb(ladder, evaluate, (count, int(c.LADDER_SHARE * evaluations)), random)
    if found is not None:
        return found
    if leads.peaks:
        return sample_from(leads.peaks, count, random)
    weights = tempered_weights(history.log_masses(objective), 4 * objective.dimension)
    return sample_of(history.z, weights) if weights.any() else None


def sample_from(peaks: Sequence[Peak], count: int, random: np.random.Generator) -> Sample:
    """So many draws from the normal law of each, weighted by its mass."""
    noise = random.standard_normal((len(peaks), len(peaks[0].gaussian.loc), count))
    draws = [peak.gaussian.colour(y) for peak, y in zip(peaks, noise, strict=True)]
    masses = normalised(np.array([peak.log_mass for peak in peaks]))
    return sample_of(np.concatenate(draws, axis=1), np.repeat(masses, count))
