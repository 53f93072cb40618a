"""The tuner's stages, which run on NumPy and within a trace alike.

A stage that evaluates anything must have its share in `budget.py`.
"""

from ..._backend.arrays import xp
from ..._results.status import Status, status_from
from ..._streams.labels import Label
from ..._streams.stream import derive, split_stream
from ..state import Stage, State, Task
from .candidates import CUT_SETS, fit_candidates
from .choice import choose_best, is_out_of_reach
from .cut_sets import cut_proposal, find_cuts, misses_cuts, with_cuts
from .explore import explore
from .gradients import design_point, important_directions
from .history import draw_from, sobol_points, with_more_draws
from .lost_regions import has_narrow_peaks, misses_a_region
from .outliers import misses_outliers, rare_part
from .trials import try_candidates


def find_modes(task: Task, state: State) -> State:
    stream = derive(task.stream, Label.EXPLORATION)
    history, modes, sampled = explore(task.objective, stream, state.budget.tuning.search)
    return state._replace(history=history, modes=modes, sampled=sampled)


def find_directions(task: Task, state: State) -> State:
    count = state.budget.tuning.gradients
    directions = important_directions(task.objective, state.history, state.modes, count)
    return state._replace(directions=directions)


def shape_candidates(task: Task, state: State) -> State:
    candidates = fit_candidates(task.objective, state.history, state.modes, state.directions)
    return state._replace(candidates=candidates)


def add_cut_sets(task: Task, state: State) -> State:
    objective, search = task.objective, state.budget.tuning.cuts
    if search is None:
        return state
    stream = derive(task.stream, Label.CUT_SETS)
    cuts = find_cuts(*rare_part(objective, state.history), stream, search)
    points = sobol_points(split_stream(stream, search.rounds), objective.dimension, search.weighed)
    proposal = cut_proposal(objective, cuts.found)
    candidates, z = with_cuts(objective, state.candidates, cuts.found), draw_from(proposal, points)
    earlier = state.sampled._density()(z)
    history = with_more_draws(state.history, proposal, z, objective.evaluate(z), earlier)
    return state._replace(history=history, candidates=candidates, cuts=cuts)


def run_trials(task: Task, state: State) -> State:
    stream, size = derive(task.stream, Label.TRIALS), state.budget.tuning.trial_size
    trials = try_candidates(task.objective, state.history, state.candidates, stream, size)
    sizes = size, state.budget.final.replicate_size
    choice = choose_best(task.objective, state.history, trials, sizes)
    modes = (state.modes.is_active & (state.modes.log_mass > -xp.inf)).sum()
    cuts = choice.proposal.shares[:-1].any(axis=1).sum()
    found = xp.where(choice.proposal.is_tilted, cuts, modes)
    return state._replace(trials=trials, choice=choice, modes_found=found)


def find_design_point(task: Task, state: State) -> State:
    if not task.objective.is_tail or task.objective.has_noise:
        return state
    steps = state.budget.tuning.design_steps
    point = design_point(task.objective, state.history, state.modes, steps)
    return state._replace(design_point=point)


def set_flags(task: Task, state: State) -> State:
    objective, history, proposal = task.objective, state.history, state.choice.proposal
    sizes = state.budget.final.draws, state.budget.tuning.checks
    is_lost = misses_a_region(objective, history, state.modes, proposal, *sizes)
    if not objective.is_normalised:
        is_lost |= has_narrow_peaks(history, state.modes)
    is_lost |= misses_outliers(objective, state.modes)
    if state.cuts is not None:
        variance = state.trials[CUT_SETS].variance
        are_left = misses_cuts(*rare_part(objective, history), state.cuts, variance, sizes[0])
        is_lost = xp.where(proposal.is_tilted, are_left, is_lost)
    flags = {
        Status.NOTHING_SEEN: state.modes_found == 0,
        Status.OUT_OF_REACH: is_out_of_reach(objective, history),
        Status.LOST_REGION: is_lost,
    }
    return state._replace(status=status_from(flags))


TUNER: tuple[Stage, ...] = (
    find_modes,
    find_directions,
    shape_candidates,
    add_cut_sets,
    run_trials,
    find_design_point,
    set_flags,
)
