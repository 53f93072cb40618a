"""The search for peaks and ridges, the maps that are fitted from there, and their trial."""

import numpy as np

from ..._backend.arrays import HostArray
from ..._numerics.weights import normalised, tempered_weights
from ..._results.status import Status, status_from
from ..._streams.labels import Label
from ..._streams.stream import derive, split_stream
from ..state import State, Task
from ..tuner import constants as tuner
from ..tuner.candidates import PLAIN, TRANSPORT_MAPS, Candidate
from ..tuner.choice import choose_best, is_out_of_reach
from ..tuner.explore import Search, explore
from ..tuner.gaussians import standard_gaussian
from ..tuner.history import SampleHistory
from ..tuner.lost_regions import misses_a_mirror_image, misses_a_region
from ..tuner.objective import Objective
from ..tuner.trials import Trial, try_candidates
from . import constants as c
from .landscape import slopes_of
from .maps import normal_map
from .mixture import MapMixture
from .peaks import Ascents
from .refine import Starts, components_of, refine
from .starts import ascend_to_peaks, follow_ridges, gather_starts
from .subspace import active_subspace, embedded, restricted

_ASCENTS, _REFINING, _TRIALS, _IN_SUBSPACE, _CHECK = range(5)


def has_another_peak(task: Task, state: State, evaluations: int) -> bool:
    """Whether a few ascents find two. The tuner may fit one perfectly, and never see the rest."""
    (objective, _, oracle), end = task, task.oracle.spent + evaluations
    slopes = slopes_of(
        objective, state.history, oracle.differentiate if oracle.has_gradients else None
    )
    random = np.random.default_rng(np.asarray(split_stream(_stream(task), _CHECK)))
    peaks = ascend_to_peaks(objective, state, slopes, lambda: end - oracle.spent, random).peaks
    locs = state.modes.gaussian.loc[state.modes.is_active].T
    gaps = (np.square(x.gaussian.whiten(locs)).sum(axis=0).min() for x in peaks)
    return len(peaks) > 1 or any(gap > (len(locs) ** 0.5 + c.APART) ** 2 for gap in gaps)


def _stream(task: Task) -> HostArray:
    return derive(task.stream, Label.TRANSPORT_MAPS)


def _fit_weights(objective: Objective, history: SampleHistory) -> HostArray:
    return tempered_weights(history.log_masses(objective), c.FEWEST_TO_BEND)


def with_transport_maps(task: Task, state: State, evaluations: int) -> State:
    """The tuner's state, with a new choice if the maps give a better one."""
    (objective, _, oracle), stream = task, _stream(task)
    random = np.random.default_rng(np.asarray(split_stream(stream, _ASCENTS)))
    size = _trial_size(state, evaluations)
    checks = tuner.MIRRORED_DRAWS + state.budget.tuning.checks * (objective.dimension + 1)
    last = oracle.spent + evaluations - 3 * tuner.TRIAL_REPLICATES * size - checks

    def left(share: float = 1.0) -> int:
        return int(share * (last - oracle.spent))

    differentiate = oracle.differentiate if oracle.has_gradients else None
    slopes, basis = slopes_of(objective, state.history, differentiate), None
    ascents, explored = Ascents([], []), state.history
    if objective.is_tail and objective.dimension > c.MOST_BENT:
        weights, most = _fit_weights(objective, explored), left(c.SUBSPACE_BUDGET)
        basis = active_subspace(objective, explored, weights, slopes, most, random)
    if basis is not None:
        objective = restricted(objective, basis, random)
        batch = (
            max(left(c.SUBSPACE_BUDGET) // tuner.MOST_ROUNDS // tuner.BATCH_UNIT, 1)
            * tuner.BATCH_UNIT
        )
        search = Search(tuner.MOST_ROUNDS, batch, tuner.FEWEST_MODES)
        explored = explore(objective, split_stream(stream, _IN_SUBSPACE), search)[0]
        starts = Starts(standard_gaussian(objective.dimension))
    elif objective.dimension <= c.LARGEST_DIMENSION:
        end = oracle.spent + left(c.ASCENT_SHARE)
        ascents = ascend_to_peaks(objective, state, slopes, lambda: end - oracle.spent, random)
        if objective.is_tail and objective.dimension > c.MOST_BENT and not ascents.peaks:
            # With neither design points nor gradients, so large a fit is noisier than the tuner's.
            return state
        patches, ascents = follow_ridges(objective, state, slopes, ascents, left(c.RIDGE_SHARE))
        starts = gather_starts(objective, state, ascents, patches)
    else:
        return state
    z, weights = explored.z, _fit_weights(objective, explored)

    # A tail's mass has no slope but the target's.
    inputs = objective, None if objective.is_tail else differentiate, starts, (z, weights)
    own = split_stream(stream, _REFINING)
    refined = refine(*inputs, left(), own, lambda: oracle.is_late)
    if refined is None or not (refined.history.log_masses(objective) > -np.inf).any():
        return state

    mixture, history, misses_a_neck = refined
    ours = _candidate(mixture, starts)
    tuned = max(state.trials, key=state.choice.gains.__getitem__)
    rivals = {name: state.candidates[name] for name in (PLAIN, tuned)}
    if basis is not None:
        rivals = {PLAIN: ours._replace(mode_shares=0 * ours.mode_shares)}
    own, sizes = split_stream(stream, _TRIALS), (size, state.budget.final.replicate_size)
    trials = try_candidates(objective, history, rivals | {TRANSPORT_MAPS: ours}, own, size)
    choice = choose_best(objective, history, _on_equal_terms(trials), sizes, bonus=1)
    choice = choice if basis is None else embedded(choice, basis)
    state = state._replace(trials=trials, choice=choice, modes_found=len(mixture.maps))

    is_lost = mixture.dropped > objective.harmless_share or ascents.rare_mass(1) > c.RARE_MASS
    is_lost |= ascents.are_too_few and not objective.is_normalised
    is_lost |= misses_a_neck or (choice.name == TRANSPORT_MAPS and _has_low_ess(objective, history))
    is_lost |= _misses_a_region(task.objective, state, bool(ascents.peaks) or basis is not None)
    flags = {
        Status.LOST_REGION: is_lost,
        Status.OUT_OF_REACH: basis is None and is_out_of_reach(objective, history),
    }
    return state._replace(status=state.status & int(Status.OUT_OF_REACH) | status_from(flags))


def _candidate(mixture: MapMixture, starts: Starts) -> Candidate:
    """The maps; and any patches, which hold the stretches of a ridge that the maps fit badly."""
    maps, shares = mixture.maps, mixture.shares(tuner.EQUAL_SHARE_IN_TRIALS)
    if starts.patches:
        patches = sorted(starts.patches, key=lambda patch: -patch.log_mass)[: c.FINAL_PATCHES]
        masses = normalised(np.array([patch.log_mass for patch in patches]))
        maps = [*maps, *(normal_map(patch.gaussian) for patch in patches)]
        shares = np.r_[(1 - c.FINAL_PATCH_SHARE) * shares, c.FINAL_PATCH_SHARE * masses]
    return Candidate(components_of(maps, starts.broad), shares)


def _on_equal_terms(trials: dict[str, Trial]) -> dict[str, Trial]:
    """Without the gain of Sobol points, which is only noise where the terms vary widely."""

    def level(name: str, trial: Trial) -> Trial:
        is_noise = name != PLAIN and trial.variance > c.MEAN_VARIANCE
        return trial._replace(sobol_shares=np.maximum(trial.sobol_shares, float(is_noise)))

    return {name: level(name, trial) for name, trial in trials.items()}


def _has_low_ess(objective: Objective, history: SampleHistory) -> bool:
    """If so, the maps were still moving towards mass that they have not reached."""
    weights: HostArray = normalised(history.log_masses(objective))
    largest = np.quantile(weights, 1 - c.LUCKY_DRAWS / len(weights))
    weights = np.minimum(weights, largest)
    return bool(weights.sum() ** 2 < c.LEAST_EFFECTIVE * len(weights) * (weights @ weights))


def _misses_a_region(objective: Objective, state: State, has_followed_slopes: bool) -> bool:
    """The tuner's guesses from a tangent plane count only if no ascent has found a peak."""
    budget, proposal = state.budget, state.choice.proposal
    if has_followed_slopes and state.choice.name == TRANSPORT_MAPS:
        return bool(misses_a_mirror_image(objective, state.history, proposal, budget.final.draws))
    sizes = budget.final.draws, budget.tuning.checks
    return bool(misses_a_region(objective, state.history, state.modes, proposal, *sizes))


def _trial_size(state: State, evaluations: int) -> int:
    affordable = int(c.TRIAL_SHARE * evaluations) // (3 * tuner.TRIAL_REPLICATES)
    size = min(state.budget.tuning.trial_size, 2 ** (affordable.bit_length() - 1))
    return max(size, tuner.SMALLEST_TRIAL)
