"""When the tuner's choice is not enough: ascents and a population find the mass to fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._numerics.weights import normalised
from ..._results.status import Status, status_from
from ..._streams.labels import Label
from ..._streams.stream import derive, split_stream
from ..tuner import constants as tuner
from ..tuner.candidates import PLAIN, Candidate
from ..tuner.choice import choose_best, is_out_of_reach
from ..tuner.gaussians import standard_gaussian
from ..tuner.history import SampleHistory
from ..tuner.lost_regions import misses_a_mirror_image, misses_a_region
from ..tuner.objective import Differentiator, Objective
from ..tuner.pipeline import State, Task
from ..tuner.shapes import SHAPES
from ..tuner.trials import Trial, try_candidates
from . import constants as c
from .finding import gather_leads, run_population, sample_from, survey_peaks, survey_ridges
from .landscape import slopes_of
from .maps import normal_map
from .mixture import Mixture
from .peaks import Survey
from .refine import Leads, components_of, refine
from .ridges import Ridges
from .sample import Sample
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

    def left(share: float = 1.0) -> int:
        return int(share * (last - allowance.spent()))

    slopes, basis = slopes_of(objective, state.history, differentiate), None
    survey, ridges = Survey([], []), Ridges([])
    if objective.is_tail and objective.dimension > c.MOST_BENT:
        most = int(c.SUBSPACE_BUDGET * allowance.evaluations)
        basis = active_subspace(state.history, slopes, most)
    if basis is not None:
        objective = restricted(objective, basis, random)
        leads = Leads(standard_gaussian(objective.dimension), None, [])
        known = state.history._replace(z=basis.T @ state.history.z)
    elif objective.dimension <= c.LARGEST_DIMENSION:
        survey = survey_peaks(objective, state, slopes, left(c.ASCENT_SHARE), random)
        ridges, survey = survey_ridges(objective, state, slopes, survey, left(c.RIDGE_SHARE))
        leads, known = gather_leads(objective, state, survey, ridges), state.history
    else:
        return state

    # A tail's mass has no slope but the target's.
    differentiate = None if objective.is_tail else differentiate
    population: Sample | None
    if ridges.is_whole:
        # The first round of refining draws far more from the patches, with exact weights.
        population = sample_from(leads.patches, 1, random)
    else:
        population = run_population(objective, known, differentiate, leads, left(), random)
    if population is None:
        return state
    own = split_stream(stream, _REFINE)
    mixture, history, misses_a_neck = refine(
        objective, differentiate, population, leads, left(), own
    )
    if not (history.log_masses(objective) > -np.inf).any():
        return state

    ours = _candidate(mixture, leads)
    rivals = {name: state.candidates[name] for name in (PLAIN, state.choice.name)}
    if basis is not None:
        rivals = {PLAIN: ours._replace(mode_shares=0 * ours.mode_shares)}
    own, sizes = split_stream(stream, _TRIALS), (size, task.budget.final.replicate_size)
    trials = try_candidates(objective, history, rivals | {POPULATION: ours}, own, size)
    choice = choose_best(objective, history, _on_equal_terms(trials), sizes)
    choice = choice if basis is None else embedded(choice, basis)
    state = state._replace(trials=trials, choice=choice, population_modes=mixture.modes.max() + 1)

    is_lost = mixture.dropped > objective.harmless_share or survey.rare_mass(1) > c.RARE_MASS
    is_lost |= misses_a_neck
    is_lost |= choice.name == POPULATION and _was_creeping(objective, history)
    is_lost |= _misses_a_region(task, state, bool(survey.peaks) or basis is not None)
    flags = {
        Status.LOST_REGION: is_lost,
        Status.OUT_OF_REACH: basis is None and is_out_of_reach(objective, history),
    }
    return state._replace(status=state.status & int(Status.OUT_OF_REACH) | status_from(flags))


def _candidate(mixture: Mixture, leads: Leads) -> Candidate:
    """The maps; and any patches, which hold the stretches of a ridge that the maps fit badly."""
    maps, shares = mixture.maps, mixture.shares(tuner.EQUAL_SHARE_IN_TRIALS)
    if leads.patches:
        patches = sorted(leads.patches, key=lambda patch: -patch.log_mass)[: c.FINAL_PATCHES]
        masses = normalised(np.array([patch.log_mass for patch in patches]))
        maps = [*maps, *(normal_map(patch.gaussian) for patch in patches)]
        shares = np.r_[(1 - c.FINAL_PATCH_SHARE) * shares, c.FINAL_PATCH_SHARE * masses]
    return Candidate(components_of(maps, leads.first), shares)


def _on_equal_terms(trials: dict[str, Trial]) -> dict[str, Trial]:
    """Without the tuner's favours; and without Sobol points' gain, which is noise if terms vary."""
    favours = {shape.name: shape.favour for shape in SHAPES}

    def plain(name: str, trial: Trial) -> Trial:
        shares = np.ones(2) if trial.variance > c.MEAN_VARIANCE else trial.sobol_share
        return trial._replace(variance=trial.variance * favours.get(name, 1), sobol_share=shares)

    return {name: trial if name == PLAIN else plain(name, trial) for name, trial in trials.items()}


def _was_creeping(objective: Objective, history: SampleHistory) -> bool:
    weights: HostArray = normalised(history.log_masses(objective))
    largest = np.quantile(weights, 1 - c.LUCKY_DRAWS / len(weights))
    weights = np.minimum(weights, largest)
    return bool(weights.sum() ** 2 < c.LEAST_EFFECTIVE * len(weights) * (weights @ weights))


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
