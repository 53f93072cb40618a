"""When the tuner's choice is not enough: ascents and a population find the mass to fit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.control_flow import entry, stack
from ..._numerics.weights import log_sum_exp, normalised, tempered_weights
from ..._results.status import Status, status_from
from ..._streams.labels import Label
from ..._streams.normals import log_standard_normal
from ..._streams.stream import derive, split_stream
from ..tuner import constants as tuner
from ..tuner.candidates import PLAIN, Candidate
from ..tuner.choice import choose_best, is_out_of_reach
from ..tuner.gaussians import marginal_scales, standard_gaussian
from ..tuner.history import SampleHistory
from ..tuner.lost_regions import misses_a_mirror_image, misses_a_region
from ..tuner.objective import Differentiator, Objective
from ..tuner.pipeline import State, Task
from ..tuner.shapes import SHAPES
from ..tuner.trials import Trial, try_candidates
from . import constants as c
from .ladder import Temperatures, Thresholds, climb
from .landscape import Slopes, along_boundary, heights_of, slopes_of
from .moves import Particles
from .peaks import Landscape, Peak, Survey, find_peaks
from .refine import Leads, components_of, refine
from .sample import Sample, sample_of
from .subspace import active_subspace, embedded, restricted

POPULATION = "autoregressive maps"
"""Its name among the gains."""
_CLIMB, _REFINE, _TRIALS = range(3)


class Allowance(NamedTuple):
    evaluations: int
    """The most that the search may take."""
    spent: Callable[[], int]
    """How many the objective has made so far."""


def with_population(
    task: Task, state: State, differentiate: Differentiator | None, allowance: Allowance
) -> State:
    """The tuner's state, with a new choice if the search gives a better one."""
    objective, stream = task.objective, derive(task.stream, Label.POPULATION)
    random = np.random.default_rng(np.asarray(split_stream(stream, _CLIMB)))
    size = _trial_size(task, allowance.evaluations)
    last = allowance.spent() + allowance.evaluations - _last_checks(task, size)
    slopes, basis = slopes_of(objective, state.history, differentiate), None
    if objective.is_tail and objective.dimension > c.MOST_BENT:
        basis = active_subspace(
            state.history, slopes, int(c.SUBSPACE_BUDGET * allowance.evaluations)
        )

    survey, candidates = (
        Survey([], []),
        {name: state.candidates[name] for name in (PLAIN, state.choice.name)},
    )
    if basis is not None:
        objective = restricted(objective, basis, random)
        leads = Leads(standard_gaussian(objective.dimension), None, [])
        known = state.history._replace(z=basis.T @ state.history.z)
    elif objective.dimension <= c.LARGEST_DIMENSION:
        survey = _survey(
            objective, state, slopes, int(c.ASCENT_SHARE * (last - allowance.spent())), random
        )
        leads, known = _leads(objective, state, survey), state.history
    else:
        return state

    differentiate = None if objective.is_tail else differentiate
    population = _population(
        objective, known, differentiate, leads, last - allowance.spent(), random
    )
    if population is None:
        return state
    own = split_stream(stream, _REFINE)
    mixture, history = refine(
        objective, differentiate, population, leads, last - allowance.spent(), own
    )
    if not (history.log_masses(objective) > -np.inf).any():
        return state

    ours = Candidate(
        components_of(mixture.maps, leads.first), mixture.shares(tuner.EQUAL_SHARE_IN_TRIALS)
    )
    if basis is not None:
        candidates = {PLAIN: ours._replace(mode_shares=0 * ours.mode_shares)}
    trials = try_candidates(
        objective, history, candidates | {POPULATION: ours}, split_stream(stream, _TRIALS), size
    )
    choice = choose_best(
        objective, history, _on_equal_terms(trials), (size, task.budget.final.replicate_size)
    )

    choice = choice if basis is None else embedded(choice, basis)
    state = state._replace(trials=trials, choice=choice, population_modes=mixture.modes.max() + 1)
    is_lost = mixture.dropped > objective.harmless_share or survey.rare_mass(1) > c.RARE_MASS
    is_lost |= _misses_a_region(
        task, state, has_followed_slopes=bool(survey.peaks) or basis is not None
    )
    flags = {
        Status.LOST_REGION: is_lost,
        Status.OUT_OF_REACH: is_out_of_reach(objective, history) if basis is None else False,
    }
    return state._replace(status=state.status & int(Status.OUT_OF_REACH) | status_from(flags))


def _on_equal_terms(trials: dict[str, Trial]) -> dict[str, Trial]:
    """Without the tuner's favours; and without Sobol points' gain, which is noise if terms vary."""
    favours = {shape.name: shape.favour for shape in SHAPES}

    def plain(name: str, trial: Trial) -> Trial:
        shares = np.ones(2) if trial.variance > c.MEAN_VARIANCE else trial.sobol_share
        return trial._replace(variance=trial.variance * favours.get(name, 1), sobol_share=shares)

    return {name: trial if name == PLAIN else plain(name, trial) for name, trial in trials.items()}


def _misses_a_region(task: Task, state: State, has_followed_slopes: bool) -> bool:
    """The tuner's guesses from a tangent plane count only if the search has followed none."""
    objective, budget, proposal = task.objective, task.budget, state.choice.proposal
    if has_followed_slopes and state.choice.name == POPULATION:
        return bool(misses_a_mirror_image(objective, state.history, proposal, budget.final.draws))
    sizes = budget.final.draws, budget.tuning.checks
    return bool(misses_a_region(objective, state.history, state.modes, proposal, *sizes))


def _trial_size(task: Task, evaluations: int) -> int:
    affordable = int(c.TRIAL_SHARE * evaluations) // (3 * tuner.TRIAL_REPLICATES)
    size = min(task.budget.tuning.trial_size, 2 ** (affordable.bit_length() - 1))
    return max(size, tuner.SMALLEST_TRIAL)


def _last_checks(task: Task, trial_size: int) -> int:
    """The evaluations of three trials, and of the look for a lost region."""
    tangents = task.budget.tuning.checks * (task.objective.dimension + 1)
    return 3 * tuner.TRIAL_REPLICATES * trial_size + tuner.MIRRORED_DRAWS + tangents


def _survey(
    objective: Objective,
    state: State,
    slopes: Slopes,
    evaluations: int,
    random: np.random.Generator,
) -> Survey:
    history, starts = state.history, None
    log_mass = float(log_sum_exp(history.log_masses(objective)))
    if objective.is_tail:
        index = min(math.sqrt(max(-2 * log_mass - 4, 0)), tuner.FARTHEST)
        slopes = along_boundary(slopes, float(objective.threshold), index)
        # Among the safe draws, the margin with the smallest unit hides all the others.
        hits = history.z[:, history.is_search & (history.told.values[0] != 0)].astype(float)
        starts = hits if hits.shape[1] >= c.FIRST_ASCENTS else None
    elif objective.is_normalised and objective.has_whole_values:
        return Survey([], [])
    has_scale = np.broadcast_to(objective.has_scale, objective.dimension)
    scale, widest = (
        np.where(has_scale, 1.0, c.UNKNOWN_SCALE),
        np.where(has_scale, c.WIDEST_PEAK, np.inf),
    )
    survey = find_peaks(Landscape(*slopes, scale, widest, starts), evaluations, random)
    # The end of a funnel is a peak too, but has no mass beside what the tuner saw.
    masses = [peak.log_mass for peak in survey.peaks]
    least = max([log_mass, *masses]) - c.NEGLIGIBLE_LOG_MASS
    kept = [index for index in np.argsort(masses)[::-1] if masses[index] > least]
    return Survey([survey.peaks[i] for i in kept], [survey.visits[i] for i in kept])


def _leads(objective: Objective, state: State, survey: Survey) -> Leads:
    """Along a score of unknown scale, the first law spans the peaks and modes that have mass."""
    modes = state.modes
    known = [
        Peak(entry(modes.gaussian, i), modes.log_mass[i]) for i in np.flatnonzero(modes.is_active)
    ]
    known += survey.peaks
    least = max(peak.log_mass for peak in known) - c.NEGLIGIBLE_LOG_MASS
    gaussians = stack([peak.gaussian for peak in known if peak.log_mass >= least])
    reach = c.SCALE_MARGIN * marginal_scales(gaussians)
    low, high = (gaussians.loc - reach).min(axis=0), (gaussians.loc + reach).max(axis=0)
    first = standard_gaussian(objective.dimension)._replace(
        loc=np.where(objective.has_scale, 0, (low + high) / 2),
        scale=np.where(objective.has_scale, 1, (high - low) / 2),
    )
    return Leads(first, state.choice.proposal, survey.peaks[: c.MOST_COMPONENTS])


def _population(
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
        noise = random.standard_normal((len(leads.peaks), objective.dimension, count))
        z = np.concatenate(
            [x.gaussian.colour(y) for x, y in zip(leads.peaks, noise, strict=True)], axis=1
        )
        return sample_of(
            z, np.repeat(normalised(np.array([x.log_mass for x in leads.peaks])), count)
        )
    weights = tempered_weights(history.log_masses(objective), 4 * objective.dimension)
    return sample_of(history.z, weights) if weights.any() else None
