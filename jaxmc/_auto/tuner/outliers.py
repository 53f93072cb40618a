"""Rare values of f that lie far above its ordinary ones, as the loss from a failure does.

The wide search hits them, but in many dimensions their weights are too small to move any fit. So
they get a mode of their own, which follows only the draws above a level, as a tail's modes do.
"""

import math

from jax import Array

from ..._backend.arrays import xp
from ..._backend.control_flow import update_if
from ..._backend.precision import matmul
from ..._numerics.weights import effective_size, normalised
from . import constants as c
from .history import SampleHistory
from .modes import Modes, new_mode
from .objective import Evaluations, Objective


def outlier_level(log_sizes: Array, log_masses: Array) -> Array:
    """The log size that parts poorly sampled outliers from well sampled ordinary draws, or inf."""
    usual = (normalised(log_masses) * log_sizes).sum(where=log_masses > -xp.inf)
    steps = (log_sizes - usual) / math.log(c.OUTLIER_FACTOR)
    # Where f merely grows, the draws thin out on the way up.
    has_gap = 2 * (steps > 1).sum() > (steps > 1 / 2).sum()
    ordinary, outlying = (
        effective_size(normalised(xp.where(side, log_masses, -xp.inf))) * side.any()
        for side in (steps <= 1, steps > 1)
    )
    stand_apart = has_gap & (outlying < c.FEWEST_TO_SPLIT) & (ordinary > c.FEWEST_TO_SPLIT)
    return xp.where(stand_apart, usual + math.log(c.OUTLIER_FACTOR), xp.inf)


def with_outlier_mode(
    objective: Objective, history: SampleHistory, modes: Modes, may_start: Array
) -> tuple[SampleHistory, Modes]:
    """With a mode for any outliers, and with all of those labelled as such a mode's."""
    sizes = history.log_sizes(objective)
    level = outlier_level(sizes, history.log_masses(objective))
    starts = may_start & (level < xp.inf) & ~modes.has_level.any()
    mode = new_mode(xp.zeros(objective.dimension))._replace(level=level)
    starts &= ~modes.is_active[modes.free_slot]
    modes = update_if(starts, lambda modes: modes.with_mode(modes.free_slot, mode), modes)

    slot = xp.argmax(modes.has_level)
    is_stray = modes.has_level[slot] & (sizes > modes.level[slot])
    is_stray &= ~modes.has_level[history.labels]
    return history._replace(labels=xp.where(is_stray, slot, history.labels).astype(xp.int32)), modes


def misses_outliers(objective: Objective, modes: Modes) -> Array:
    """Whether there are some, and the search ended before it had reached their likeliest place."""
    is_reached = (modes.has_level & ~modes.is_moving).any() | objective.is_tail
    return modes.has_level.any() & ~is_reached


def rare_part(objective: Objective, history: SampleHistory) -> tuple[Objective, SampleHistory]:
    """The same problem, with only the outliers of each value that is seldom 0."""
    is_ordinary = (
        matmul(1.0 * (history.observed.values != 0), normalised(history.log_weights)) > 1 / 2
    )
    least = (c.OUTLIER_FACTOR * xp.exp(history.log_units()) * is_ordinary)[:, None]

    def kept(observed: Evaluations) -> Evaluations:
        return observed._replace(values=xp.where(abs(observed.values) > least, observed.values, 0))

    rare = objective._replace(evaluate=lambda z: kept(objective.evaluate(z)))
    return rare, history._replace(observed=kept(history.observed))
