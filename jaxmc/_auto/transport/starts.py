"""Where the maps start: the peaks and the ridges that ascents find."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.control_flow import entry, stack
from ..._numerics.weights import log_sum_exp
from ..state import State
from ..tuner import constants as tuner
from ..tuner.gaussians import marginal_scales, standard_gaussian
from ..tuner.history import SampleHistory
from ..tuner.objective import Objective
from . import constants as c
from .landscape import Slopes, along_boundary, find_design_points, heights_of
from .peaks import Ascents, Climb, Landscape, Peak, ascend, find_peaks
from .refine import Starts
from .ridges import Patch, explains, trace_ridges


def ascend_to_peaks(
    objective: Objective,
    state: State,
    slopes: Slopes,
    left: Callable[[], int],
    random: np.random.Generator,
) -> Ascents:
    """`left` gives the number of evaluations that it may still take."""
    if objective.is_normalised and objective.has_whole_values and not objective.is_tail:
        return Ascents([], [])
    history, logs = state.history, state.history.log_masses(objective)
    log_mass, hits = float(log_sum_exp(logs)), history.z[:, history.is_search & (logs > -np.inf)]
    has_scale = np.broadcast_to(objective.has_scale, objective.dimension)
    scale, widest = np.where(has_scale, [[1], [c.WIDEST_PEAK]], [[c.UNKNOWN_SCALE], [np.inf]])

    def draw_starts(count: int) -> HostArray:
        # Among a tail's safe draws, the margin with the smallest unit hides all the others.
        if objective.is_tail and hits.shape[1] >= c.FIRST_ASCENTS:
            return hits[:, random.integers(hits.shape[1], size=count)].astype(float)
        z = scale[:, None] * random.standard_normal((len(scale), count))
        is_fenced = not objective.is_tail and 2 * hits.shape[1] < history.is_search.sum()
        if is_fenced:
            affordable = max(left() // (c.SLICE_STEPS * len(z)), 1)
            return _inside_support(objective, history, z[:, :affordable], random)
        return z

    landscape = Landscape(slopes.measure, scale, widest, draw_starts)
    climb: Climb = functools.partial(ascend, landscape)
    if objective.is_tail:
        # A normal tail's log is about -index^2 / 2 - 2.
        index = min(math.sqrt(max(-2 * log_mass - 4, 0)), tuner.FARTHEST)
        boundary = slopes, float(objective.threshold), index
        landscape = landscape._replace(measure=along_boundary(*boundary).measure)
        climb = functools.partial(find_design_points, *boundary)
    ascents = find_peaks(landscape, climb, lambda: left() // slopes.cost)
    # The end of a funnel is a peak too, but has no mass beside what the tuner saw.
    masses = [peak.log_mass for peak in ascents.peaks]
    least = max([log_mass, *masses]) - c.NEGLIGIBLE_LOG_MASS
    return ascents.only([index for index in np.argsort(masses)[::-1] if masses[index] > least])


def _inside_support(
    objective: Objective, history: SampleHistory, aims: HostArray, random: np.random.Generator
) -> HostArray:
    """Starts that spread over a support which few plain draws would hit.

    From the heaviest draw, each coordinate in turn goes towards its aim, and falls back while it
    meets no mass. That is the shrinking of slice sampling (Neal, 2003).
    """
    z = np.zeros_like(aims) + history.z[:, np.argmax(history.log_masses(objective)), None]
    for row, aim in enumerate(aims):
        own = np.arange(len(aim))
        for _ in range(c.SLICE_STEPS):
            trial = z[:, own]
            trial[row] = aim
            is_in = heights_of(objective, history, objective.evaluate(trial)) > -np.inf
            z[row, own[is_in]] = aim[is_in]
            own, aim = own[~is_in], aim[~is_in]
            aim = z[row, own] + random.random(len(own)) * (aim - z[row, own])
            if not len(own):
                break
    return z


def follow_ridges(
    objective: Objective, state: State, slopes: Slopes, ascents: Ascents, evaluations: int
) -> tuple[list[Patch], Ascents]:
    """The patches on any thin ridges; and the ascents without the false peaks on those."""
    # Hessians from differences of differences would be mostly rounding.
    if objective.is_tail or slopes.cost > 1 or objective.dimension > c.MOST_BENT:
        return [], ascents
    history = state.history
    heaviest = history.z[:, np.argmax(history.log_masses(objective))]
    starts = np.array([heaviest, *ascents.ends], float)
    patches = trace_ridges(slopes, starts, evaluations)
    peaks = enumerate(ascents.peaks)
    return patches, ascents.only(
        [
            i
            for i, peak in peaks
            if ascents.visits[i] >= c.SUMMIT_VISITS or not explains(patches, peak)
        ]
    )


def gather_starts(
    objective: Objective, state: State, ascents: Ascents, ridges: list[Patch]
) -> Starts:
    """Along a score of unknown scale, the broad law spans the peaks and modes that have mass."""
    modes = state.modes
    known = [
        Peak(entry(modes.gaussian, i), modes.log_mass[i]) for i in np.flatnonzero(modes.is_active)
    ]
    patches = [patch.as_peak() for patch in ridges]
    # Where ascents find nothing, as for a bool f, the tuner's modes part a ring or a shell.
    peaks = ascents.peaks or list(known) * (objective.is_normalised and not patches)
    known += ascents.peaks + patches
    least = max(peak.log_mass for peak in known) - c.NEGLIGIBLE_LOG_MASS
    gaussians = stack([peak.gaussian for peak in known if peak.log_mass >= least])
    reach = c.SCALE_MARGIN * marginal_scales(gaussians)
    low, high = (gaussians.loc - reach).min(axis=0), (gaussians.loc + reach).max(axis=0)
    broad = standard_gaussian(objective.dimension)._replace(
        loc=np.where(objective.has_scale, 0, (low + high) / 2),
        scale=np.where(objective.has_scale, 1, (high - low) / 2),
    )
    return Starts(broad, state.choice.proposal, peaks[: c.MOST_COMPONENTS], patches)
