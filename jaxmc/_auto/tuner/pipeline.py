"""The tuner as a list of stages. Each takes the task and the state, and fills in more of the state.

To add a stage, give `State` a field for what it finds, and put it in `STAGES`. If it evaluates
anything, `budget.py` must count that.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array

from ..._backend.arrays import xp
from ..._proposals.warped_mixture import WarpedMixture
from ..._results.status import Status, status_from
from ..._streams.labels import Label
from ..._streams.stream import derive, split_stream
from .budget import Budget
from .candidates import Candidate, fit_candidates
from .choice import Choice, choose_best, is_out_of_reach
from .cut_sets import CUT_SETS, Cuts, cut_proposal, find_cuts, misses_cuts, with_cuts
from .explore import explore
from .gradients import Directions, design_point, important_directions
from .history import SampleHistory, sobol_points, with_more_draws
from .lost_regions import misses_a_region
from .modes import Modes
from .objective import Objective
from .trials import Trial, try_candidates

_NOT_YET: Any = None


class Task(NamedTuple):
    objective: Objective
    budget: Budget
    stream: Array


class State(NamedTuple):
    """What the stages have found so far. A field is None until its stage has run."""

    history: SampleHistory = _NOT_YET
    modes: Modes = _NOT_YET
    sampled: WarpedMixture = _NOT_YET
    """The density of the exploration's draws."""
    directions: Directions = _NOT_YET
    candidates: dict[str, Candidate] = _NOT_YET
    cuts: Cuts | None = None
    trials: dict[str, Trial] = _NOT_YET
    choice: Choice = _NOT_YET
    design_point: Array | None = None
    """In normal scores, for a tail probability."""
    status: Array = _NOT_YET
    population_modes: Array | None = None
    """How many modes a population showed, if one was run."""

    @property
    def modes_found(self) -> Array:
        """Or the cut sets, if those were chosen."""
        found = (self.modes.is_active & (self.modes.log_mass > -xp.inf)).sum()
        if self.choice is None:
            return found
        proposal = self.choice.proposal
        return xp.where(proposal.is_tilted, proposal.shares[:-1].any(axis=1).sum(), found)


def find_modes(task: Task, state: State) -> State:
    stream = derive(task.stream, Label.EXPLORATION)
    history, modes, sampled = explore(task.objective, stream, task.budget.tuning.search)
    return state._replace(history=history, modes=modes, sampled=sampled)


def find_directions(task: Task, state: State) -> State:
    count = task.budget.tuning.gradients
    directions = important_directions(task.objective, state.history, state.modes, count)
    return state._replace(directions=directions)


def shape_candidates(task: Task, state: State) -> State:
    candidates = fit_candidates(task.objective, state.history, state.modes, state.directions)
    return state._replace(candidates=candidates)


def add_cut_sets(task: Task, state: State) -> State:
    objective, search = task.objective, task.budget.tuning.cuts
    if search is None:
        return state
    stream = derive(task.stream, Label.CUT_SETS)
    cuts = find_cuts(objective, state.history, stream, search)
    points = sobol_points(split_stream(stream, search.rounds), objective.dimension, search.weighed)
    proposal = cut_proposal(objective, cuts.found)
    candidates = with_cuts(objective, state.candidates, cuts.found)
    history = with_more_draws(state.history, objective, proposal, state.sampled, points)
    return state._replace(history=history, candidates=candidates, cuts=cuts)


def run_trials(task: Task, state: State) -> State:
    stream, size = derive(task.stream, Label.TRIALS), task.budget.tuning.trial_size
    trials = try_candidates(task.objective, state.history, state.candidates, stream, size)
    return state._replace(trials=trials)


def make_choice(task: Task, state: State) -> State:
    sizes = task.budget.tuning.trial_size, task.budget.final.replicate_size
    return state._replace(choice=choose_best(task.objective, state.history, state.trials, sizes))


def find_design_point(task: Task, state: State) -> State:
    if not task.objective.is_tail or task.objective.has_noise:
        return state
    steps = task.budget.tuning.design_steps
    point = design_point(task.objective, state.history, state.modes, steps)
    return state._replace(design_point=point)


def set_flags(task: Task, state: State) -> State:
    objective, history, proposal = task.objective, state.history, state.choice.proposal
    sizes = task.budget.final.draws, task.budget.tuning.checks
    is_lost = misses_a_region(objective, history, state.modes, proposal, *sizes)
    if state.cuts is not None:
        variance = state.trials[CUT_SETS].variance
        are_left = misses_cuts(objective, state.cuts, history, variance, sizes[0])
        is_lost = xp.where(proposal.is_tilted, are_left, is_lost)
    flags = {
        Status.NOTHING_SEEN: state.modes_found == 0,
        Status.OUT_OF_REACH: is_out_of_reach(objective, history),
        Status.LOST_REGION: is_lost,
    }
    return state._replace(status=status_from(flags))


STAGES: tuple[Callable[[Task, State], State], ...] = (
    find_modes,
    find_directions,
    shape_candidates,
    add_cut_sets,
    run_trials,
    make_choice,
    find_design_point,
    set_flags,
)


def run_stages(task: Task, stages: Sequence[Callable[[Task, State], State]] = STAGES) -> State:
    state = State()
    for stage in stages:
        state = stage(task, state)
    return state
