"""Whether the tuner's choice is enough, and what a further search may spend."""

from ..._results.status import Status
from ..tuner.budget import final_run
from ..tuner.choice import crude_variance
from ..tuner.objective import Objective
from ..tuner.pipeline import State
from ..tuner.shapes import SHAPES
from . import constants as c


def affordable_evaluations(n: int, spent: int) -> int:
    """Those that the search may take of `n`; 0 if they would be too few."""
    left = n - spent - final_run(int(c.FINAL_SHARE * n)).draws
    return min(left, c.MOST_EVALUATIONS) if left >= c.FEWEST_EVALUATIONS else 0


def is_needed(objective: Objective, state: State) -> bool:
    if objective.has_noise or state.choice.proposal.is_tilted:
        return False
    found, trial = int(state.modes_found), state.trials[state.choice.name]
    is_poor = not trial.variance + trial.unseen < c.POOR_VARIANCE
    if objective.dimension > c.LARGEST_DIMENSION:
        return objective.is_tail and (is_poor or not found)
    if state.status & Status.LOST_REGION:
        return True
    if not objective.is_normalised:
        # Even for a normal posterior, the noise of the fit adds this much.
        noise = min(c.FIT_NOISE * objective.dimension**2 / len(state.history.labels), 1)
        is_close = trial.weight_variance + trial.unseen < c.EVIDENCE_VARIANCE + noise
        return found >= c.EVIDENCE_MODES or not is_close

    # In many dimensions the tuner often makes several modes of one.
    is_small = objective.dimension <= c.MOST_BENT
    is_full = found == len(state.modes.is_active)
    if objective.is_tail:
        return is_poor or not found or (is_small and is_full)
    is_rough = found > 0 and _relative_variance(state) > c.MEAN_VARIANCE
    return is_small and (is_rough or is_full or found >= c.MEAN_MODES)


def _relative_variance(state: State) -> float:
    """That of one final draw under the tuner's choice, as its trial predicts it."""
    name = state.choice.name
    favour = next((shape.favour for shape in SHAPES if shape.name == name), 1)
    return float(favour * crude_variance(state.trials) / state.choice.gains[name])
