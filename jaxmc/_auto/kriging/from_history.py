"""A surrogate from the tuner's own draws, for a run that would otherwise have a large error.

In dozens of dimensions a few thousand draws fit a proposal poorly, but may fit the score well.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._backend.arrays import HostArray
from ..._numerics.weights import normalised, resample
from ..tuner.history import SampleHistory
from ..tuner.objective import Objective
from ..tuner.trials import Trial
from . import constants as c
from .correction import Outcome, plan_checks
from .features import Data, Inputs
from .surrogate import first_memory, fit_surrogate


def training_size(dimension: int) -> int:
    return int(np.clip(c.TRAINING_A_DIMENSION * dimension, c.MOST_TRAINING, c.LARGEST_TRAINING))


def is_worth_learning(objective: Objective, trial: Trial, draws: int) -> bool:
    """For a final run of so many draws of that trial's proposal."""
    # So short a trial flatters Sobol points in many dimensions.
    least = objective.dimension / (objective.dimension + c.SOBOL_DIMENSIONS)
    variance = trial.variance * max(float(trial.sobol_share[0]), least) + trial.unseen
    is_rough = math.sqrt(variance / draws) > c.ERROR_WORTH_LEARNING
    return objective.is_tail and is_rough and objective.dimension <= c.MOST_LEARNT_INPUTS


def checks_from_history(
    objective: Objective,
    history: SampleHistory,
    setting: tuple[Inputs, Callable[[HostArray], HostArray]],
    evaluations: int,
    stream: HostArray,
) -> Outcome | None:
    """None unless the surrogate has the signs of the other draws right.

    The `setting` is the inputs, and a function that gives the gradients of the score.
    """
    (inputs, gradients_at), threshold = setting, float(objective.threshold)
    z, scores = np.asarray(history.z, float), np.asarray(history.told.scores)
    fails, masses = scores > threshold, normalised(history.log_masses(objective))
    roots: HostArray = np.sqrt(masses)
    if fails.sum() < c.FEWEST_FAILURES or not np.isfinite(scores).all():
        return None

    # Half are spread over all the rounds, and half are the failures that matter.
    count = training_size(len(z)) // 2
    spread = resample((abs(z).max(axis=0) < c.FARTHEST) * 1.0, count)
    index = np.unique(np.r_[spread, resample(roots, min(count, fails.sum() // 2))])
    data = Data(z[:, index], scores[index], gradients_at(z[:, index]))
    surrogate = fit_surrogate(data, inputs, threshold, first_memory(len(z)), tries_warps=True)
    surrogate = fit_surrogate(data, inputs, threshold, surrogate.memory, tries_warps=False)

    weights = np.exp(history.log_weights - history.log_weights[fails].max())
    weights[index] = 0
    is_wrong = (surrogate.process.mean(z) > 0) != fails
    if not weights @ is_wrong < c.MOST_WRONG * (weights @ fails):
        return None
    outcome = plan_checks(surrogate, stream, len(z), min(evaluations - len(index), c.MOST_CHECKS))
    # Its own proposal must cover all that the tuner saw.
    cells = np.exp(outcome.proposal._density()(history.z) + history.log_cells)
    is_covered = np.sum(masses * masses / cells, where=masses > 0) < c.LARGEST_VARIANCE
    if outcome.status or not is_covered:
        return None
    # Past the tables of the inputs the process knows nothing, and its residuals there mean nothing.
    checks = outcome.checks
    deviation = np.where(abs(checks.z).max(axis=0) > c.FARTHEST, np.inf, checks.deviation)
    return outcome._replace(checks=checks._replace(deviation=deviation))
