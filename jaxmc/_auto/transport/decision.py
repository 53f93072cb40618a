"""Whether the tuner's choice is enough, and what the transport maps may spend."""

from ..._results.status import Status
from ..oracle import Oracle
from ..state import State
from ..tuner.budget import final_run
from ..tuner.candidates import PLAIN
from ..tuner.choice import crude_variance, plain_bonus
from ..tuner.constants import ROTATED_BONUS
from ..tuner.objective import Objective
from ..tuner.outliers import misses_outliers
from ..tuner.shapes import ROTATED
from . import constants as c


def evaluations_for_maps(oracle: Oracle, state: State) -> int:
    """0 if they would be too few."""
    share = c.FINAL_SHARE if state.choice.split is None else c.SPLIT_FINAL_SHARE
    left = 0 if oracle.is_late else oracle.left - final_run(int(share * oracle.n)).draws
    return min(left, c.MOST_EVALUATIONS) if left >= c.FEWEST_EVALUATIONS else 0


def evaluations_to_check(oracle: Oracle) -> int:
    """Those that may look for a second peak of a posterior."""
    objective = oracle.objective
    is_checked = (
        not (objective.is_normalised or objective.has_noise)
        and objective.dimension <= c.LARGEST_DIMENSION
    )
    return is_checked * min(int(c.CHECK_SHARE * oracle.n), c.MOST_TO_CHECK)


def is_needed(objective: Objective, state: State) -> bool:
    if objective.has_noise or state.choice.proposal.is_tilted:
        return False
    # Ascents and maps would follow the ordinary draws alone.
    if misses_outliers(objective, state.modes):
        return False
    name = max(state.trials, key=state.choice.gains.__getitem__)
    found, trial = int(state.modes_found), state.trials[name]
    is_poor = not trial.variance + trial.unseen < c.POOR_VARIANCE
    if objective.dimension > c.LARGEST_DIMENSION:
        return objective.is_tail and (is_poor or not found)
    if state.status & Status.LOST_REGION:
        return True
    if not objective.is_normalised:
        # Even for a normal posterior, the noise of the fit adds this much.
        noise = min(c.FIT_NOISE * objective.dimension**2 / len(state.history.labels), 1)
        is_close = trial.variances[-1] + trial.unseen < c.EVIDENCE_VARIANCE + noise
        return found >= c.EVIDENCE_MODES or not is_close

    # In many dimensions the tuner often makes several modes of one.
    is_small = objective.dimension <= c.MOST_BENT
    is_full = found == len(state.modes.is_active)
    if objective.is_tail:
        return is_poor or not found or (is_small and is_full)
    for_length = plain_bonus(state.budget.final.replicate_size) / plain_bonus(0)
    bonus = {ROTATED: ROTATED_BONUS, PLAIN: for_length}.get(name, 1)
    is_rough = bonus * crude_variance(state.trials) / state.choice.gains[name] > c.MEAN_VARIANCE
    return is_small and bool((found and is_rough) or is_full or found >= c.MEAN_MODES)
