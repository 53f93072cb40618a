"""The method of a direct call, as a list of stages. A traced call runs only the tuner's."""

import numpy as np

from .._distributions.abilities.jumps import draws_jump
from .._results.status import Status
from .._streams.labels import Label
from .._streams.stream import derive
from .kriging.run import learn_after_tuning
from .oracle import Oracle, budget_for
from .state import Stage, State, Task
from .surrogate import constants as s
from .surrogate.screening import is_worth_screening, screen
from .transport.decision import evaluations_for_maps, evaluations_to_check, is_needed
from .transport.search import has_another_peak, with_transport_maps
from .tuner.candidates import PLAIN, SURROGATE
from .tuner.choice import Choice, crude_variance
from .tuner.constants import FEWEST_TO_TUNE
from .tuner.stages import TUNER


def try_plain_points(task: Task, state: State) -> State:
    """A pilot asks whether plain Sobol points are enough, alone or with a surrogate of `f`."""
    oracle = task.oracle
    if not is_worth_screening(task.objective, oracle.n):
        return state
    found = screen(task.objective, derive(task.stream, Label.SCREENING), oracle.n, _bounded(oracle))
    if not 0 < found.plain_variances.mean() < np.inf:
        return state._replace(is_settled=found.is_easy)
    gains = {PLAIN: s.PAYS * found.crude_variance / found.plain_variances.mean()}
    state = state._replace(screening=found, choice=Choice(None, (), gains))
    # If f may jump or kink and yet looks smooth, then the pilot has missed a part of it.
    is_settled = found.is_easy or (task.objective.is_smooth and found.surrogate_pays(s.DECISIVE))
    return _with_surrogate(state, found.crude_variance)._replace(is_settled=is_settled)


def share_out_budget(task: Task, state: State) -> State:
    oracle = task.oracle
    if oracle.n < FEWEST_TO_TUNE or oracle.spent > oracle.n // 2:
        return state._replace(is_settled=True)
    others = oracle.spent + evaluations_to_check(oracle)
    return state._replace(budget=budget_for(oracle.problem, oracle.n, others))


def fit_transport_maps(task: Task, state: State) -> State:
    """For mass that is curved or has many peaks, which the tuner's normal laws fit badly."""
    try:
        if not is_needed(task.objective, state):
            check = evaluations_to_check(task.oracle)
            if not (check and has_another_peak(task, state, check)):
                return state
            state = state._replace(status=state.status | int(Status.LOST_REGION))
        most = evaluations_for_maps(task.oracle, state)
        return with_transport_maps(task, state, most) if most else state
    except np.linalg.LinAlgError:
        # A fit met numbers beyond a float's range. The tuner's choice is all that is left.
        return state._replace(status=state.status | int(Status.LOST_REGION))


def reconsider_surrogate(task: Task, state: State) -> State:
    """It knows nothing of any outliers that the tuner has found since."""
    if state.modes.has_level.any() or (state.cuts is not None and state.cuts.found.any()):
        return state
    return _with_surrogate(state, float(crude_variance(state.trials)))


STAGES: tuple[Stage, ...] = (
    try_plain_points,
    share_out_budget,
    *TUNER,
    learn_after_tuning,
    fit_transport_maps,
    reconsider_surrogate,
)


def _with_surrogate(state: State, crude_variance: float) -> State:
    """With its gain, and with the surrogate itself if that is the highest."""
    choice, screening = state.choice, state.screening
    if screening is None or screening.surrogate is None:
        return state
    proposal, control, variances = screening.surrogate
    gain = min(crude_variance / variances.mean(), s.LARGEST_GAIN) * screening.surrogate_pays(1)
    if gain > max(choice.gains.values()):
        choice = Choice(proposal, (control,), choice.gains)
    return state._replace(choice=choice._replace(gains=choice.gains | {SURROGATE: gain}))


def _bounded(oracle: Oracle) -> bool:
    """Whether the draws are continuous, and have all but stopped far out in every normal score."""
    if draws_jump(oracle.problem.sampler.target):
        return False
    z = np.ones((oracle.objective.dimension, 1)) * np.array([-8, -5, -1, 1, 5, 8])
    steps = abs(np.diff(oracle.arguments(z)))
    return bool((steps[..., 0] + steps[..., 4] <= steps[..., 2] / 100).all())
