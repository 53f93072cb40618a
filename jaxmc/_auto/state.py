"""What every stage of `auto` is given, and what it hands on to the next."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jax import Array

from .._proposals.warped_mixture import WarpedMixture
from .._results.estimate import Estimate
from .oracle import Oracle
from .surrogate.screening import Screening
from .tuner.budget import Budget
from .tuner.candidates import Candidate
from .tuner.choice import Choice
from .tuner.cut_sets import Cuts
from .tuner.gradients import Directions
from .tuner.history import SampleHistory
from .tuner.modes import Modes
from .tuner.objective import Objective
from .tuner.trials import Trial

_NOT_YET: Any = None


class Task(NamedTuple):
    objective: Objective
    stream: Array
    oracle: Oracle = _NOT_YET
    """The stages that a trace can run do without it."""


class State(NamedTuple):
    """What the stages have found so far. A field is None until its stage has run."""

    budget: Budget = _NOT_YET
    screening: Screening | None = None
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
    status: Any = 0
    modes_found: Any = 1
    """Or the number of cut sets or of maps, if those were chosen."""
    estimate: Estimate | None = None
    """The result itself, if it needs no final run."""
    is_settled: bool = False
    """Whether the later stages have nothing to add."""


Stage = Callable[[Task, State], State]


def run_stages(stages: Iterable[Stage], task: Task, state: State) -> State:
    for stage in stages:
        state = state if state.is_settled else stage(task, state)
    return state
