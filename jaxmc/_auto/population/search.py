"""When the tuner's choice is not enough: a population climbs to the mass, and a map is fitted."""

import math
from collections.abc import Callable

import numpy as np

from ..._backend.arrays import HostArray
from ..._numerics.weights import normalised
from ..._results.status import Status, status_from
from ..._streams.labels import Label
from ..._streams.normals import log_standard_normal
from ..._streams.stream import derive, split_stream
from ..tuner import constants as tuner
from ..tuner.budget import final_run
from ..tuner.candidates import PLAIN, Candidate
from ..tuner.choice import choose_best, crude_variance
from ..tuner.gaussians import marginal_scales
from ..tuner.objective import Differentiator, Objective
from ..tuner.pipeline import State, Task, set_flags
from ..tuner.trials import try_candidates
from . import constants as c
from .ladder import Climb, Ladder, Temperatures, Thresholds, climb
from .moves import Particles
from .refine import components_of, refine
from .sample import sample_of

POPULATION = "autoregressive maps"
"""Its name among the gains."""
_CLIMB, _REFINE, _TRIALS = range(3)


def affordable_evaluations(n: int, spent: int) -> int:
    """Those that the search may take of `n`; 0 if they would be too few."""
    left = n - spent - final_run(int(c.FINAL_SHARE * n)).draws
    return min(left, c.MOST_EVALUATIONS) if left >= c.FEWEST_EVALUATIONS else 0


def chosen_name(state: State) -> str:
    return max(state.choice.gains, key=lambda name: state.choice.gains[name])


def relative_variance(state: State) -> float:
    """That of one final draw under the tuner's choice, as its trial predicts it."""
    return float(crude_variance(state.trials) / state.choice.gains[chosen_name(state)])


def is_needed(objective: Objective, state: State) -> bool:
    found, trial = state.modes_found, state.trials[chosen_name(state)]
    if objective.dimension > c.LARGEST_DIMENSION:
        return False
    if state.status & Status.LOST_REGION or found == len(state.modes.is_active):
        return True
    if objective.is_tail:
        return not found or trial.variance + trial.unseen > c.TAIL_VARIANCE
    if objective.is_normalised:
        return found >= c.MEAN_MODES or (found and relative_variance(state) > c.MEAN_VARIANCE)
    return (
        found >= c.EVIDENCE_MODES or not trial.weight_variance + trial.unseen < c.EVIDENCE_VARIANCE
    )


def with_population(
    task: Task,
    state: State,
    evaluations: int,
    differentiate: Differentiator | None,
    spent: Callable[[], int],
) -> State:
    """The tuner's state, with a new choice if the search gives a better one.

    It takes at most so many `evaluations`, and `spent` says how many the objective has made.
    """
    objective, stream = task.objective, derive(task.stream, Label.POPULATION)
    count = int(np.clip(evaluations // c.SWEEPS, c.FEWEST_PARTICLES, c.MOST_PARTICLES))
    last, ladder = (
        spent() + evaluations - _last_checks(task, evaluations),
        _ladder(objective, state),
    )
    random = np.random.default_rng(np.asarray(split_stream(stream, _CLIMB)))
    evaluate = _particle_function(objective, state, ladder, differentiate)
    found = climb(ladder, evaluate, count, int(c.LADDER_SHARE * evaluations), random)
    if found is None or not found.has_arrived:
        weights = normalised(state.history.log_masses(objective))
        if found is None and not weights.any():
            return state
        found = found or Climb(sample_of(state.history.z, weights), True)

    laws = ladder.scale, state.choice.proposal
    mixture, history = refine(
        objective, differentiate, found.sample, laws, last - spent(), split_stream(stream, _REFINE)
    )
    if not (history.log_masses(objective) > -np.inf).any():
        return state
    candidates = {name: state.candidates[name] for name in (PLAIN, chosen_name(state))}
    shares = mixture.shares(tuner.EQUAL_SHARE_IN_TRIALS)
    candidates[POPULATION] = Candidate(components_of(mixture, ladder.scale), shares)
    size = _trial_size(task, evaluations)
    trials = try_candidates(objective, history, candidates, split_stream(stream, _TRIALS), size)
    choice = choose_best(objective, history, trials, (size, task.budget.final.replicate_size))
    choice = choice._replace(gains=dict.fromkeys(state.choice.gains, 0.0) | choice.gains)
    if DEBUG:
        print(
            {
                k: (float(t.variance), float(t.weight_variance), float(t.unseen))
                for k, t in trials.items()
            },
            choice.gains,
        )

    state = set_flags(task, state._replace(trials=trials, choice=choice))
    status = state.status & ~int(Status.NOTHING_SEEN)
    status |= status_from({Status.LOST_REGION: mixture.dropped > objective.harmless_share})
    return state._replace(status=status, population_modes=int(mixture.modes.max()) + 1)


def _trial_size(task: Task, evaluations: int) -> int:
    affordable = 2 ** ((evaluations // (64 * tuner.TRIAL_REPLICATES)).bit_length() - 1)
    return max(min(task.budget.tuning.trial_size, affordable), tuner.SMALLEST_TRIAL)


def _last_checks(task: Task, evaluations: int) -> int:
    """The evaluations of three trials, and of the look for a lost region."""
    trials = 3 * tuner.TRIAL_REPLICATES * _trial_size(task, evaluations)
    return (
        trials + tuner.MIRRORED_DRAWS + task.budget.tuning.checks * (task.objective.dimension + 1)
    )


def _ladder(objective: Objective, state: State) -> Ladder:
    ones = np.ones(objective.dimension)
    if objective.is_tail:
        return Thresholds(ones, float(objective.threshold))
    gaussians, is_active = state.modes.gaussian, state.modes.is_active
    reach = (abs(gaussians.loc) + c.SCALE_MARGIN * marginal_scales(gaussians))[is_active].max(
        axis=0
    )
    return Temperatures(np.where(objective.has_scale, ones, np.fmax(reach, c.UNKNOWN_SCALE)))


def _particle_function(
    objective: Objective, state: State, ladder: Ladder, differentiate: Differentiator | None
) -> Callable[[HostArray], Particles]:
    scale = ladder.scale[:, None]

    def evaluate(z: HostArray) -> Particles:
        if objective.is_tail:
            return Particles(z, objective.evaluate(z).scores, None)
        told, slopes = differentiate(z) if differentiate else (objective.evaluate(z), None)
        heights = (
            state.history.log_sizes(objective, told.values)
            + told.log_target
            - log_standard_normal(z / scale)
        )
        return Particles(z, heights, None if slopes is None else slopes + z / scale**2)

    return evaluate


import os

DEBUG = os.environ.get("DBG")
