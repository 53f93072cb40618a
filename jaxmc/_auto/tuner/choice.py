"""Choosing among the trials, and flagging what tuning could not reach."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._backend.arrays import uses_numpy, xp
from ..._backend.precision import limits
from ..._backend.pytrees import choose
from ..._controls.mixture_control import MixtureControl
from ..._numerics.elementary import log
from ..._numerics.weights import log_sum_exp, normalised
from . import constants as c
from .candidates import PLAIN
from .history import SampleHistory
from .objective import Objective
from .shapes import ROTATED
from .trials import Trial, main_parts, sobol_share_in_final_run

# Gains are kept in the range of a float32.
_LARGEST_VARIANCE = 1e20


class Split(NamedTuple):
    """A second final run, on plain points for the values that a proposal would only harm.

    A trace must make it in any case. If no value prefers plain points, it has the chosen proposal.
    """

    proposal: Any
    controls: tuple
    prefers_plain: Array


class Choice(NamedTuple):
    proposal: Any
    """A law of the normal scores. None stands for the standard normal one."""
    controls: tuple
    gains: dict[str, Any]
    """For each candidate, the variance of crude sampling over its own."""
    split: Split | None = None

    @property
    def name(self) -> str:
        """That of the chosen candidate, outside a trace."""
        return max(self.gains, key=lambda name: float(self.gains[name]))


def choose_best(
    objective: Objective,
    history: SampleHistory,
    trials: Mapping[str, Trial],
    sizes: tuple[int, int],
    bonus: float = c.ROTATED_BONUS,
) -> Choice:
    """`sizes` are those of one scramble: in a trial, and in the final run."""

    def predicted(trial: Trial, unseen: Array) -> Array:
        """For each value, the variance that a draw of the final run would seem to have."""
        variances = trial.variances * sobol_share_in_final_run(trial.sobol_shares, *sizes)
        variances = variances + c.UNSEEN_WEIGHT * unseen + float(limits().eps) ** 2
        is_plain = objective.is_normalised & ~_is_defended(trial)
        return xp.where(xp.isnan(variances), xp.inf, variances) / xp.where(
            is_plain, plain_bonus(sizes[1]), 1
        )

    # A plain trial may see nothing of a rare value, but the history has.
    crude, plain = crude_variance(trials), trials[PLAIN]
    may_split = objective.is_normalised and objective.outputs > 1
    on_plain = predicted(plain, _unseen_by_value(plain, history) if may_split else plain.unseen)

    def gain(trial: Trial) -> Array:
        own = predicted(trial, trial.unseen)
        if may_split:
            own = xp.where((on_plain < own).any(), c.SPLIT_COST * xp.minimum(on_plain, own), own)
        return crude / own.mean()

    gains = {name: gain(trial) for name, trial in trials.items()} | {PLAIN: crude / on_plain.mean()}
    if ROTATED in gains:
        gains[ROTATED] *= xp.where(gains[ROTATED] > gains[PLAIN], bonus, 1)
    best, most = plain, gains[PLAIN]
    for name, trial in trials.items():
        best, most = choose(gains[name] > most, (trial, gains[name]), (best, most))
    if not objective.is_normalised:
        return Choice(best.proposal, (), gains)

    choice = Choice(*_with_control(best, history), gains)
    if not may_split:
        return choice
    prefers_plain = (on_plain < predicted(best, best.unseen)) | (most == gains[PLAIN])
    if uses_numpy() and (prefers_plain.all() or not prefers_plain.any()):
        return choice
    prefers_plain &= ~prefers_plain.all()
    first = choose(prefers_plain.any(), plain, best)
    return choice._replace(split=Split(*_with_control(first, history), prefers_plain))


def plain_bonus(points: int) -> float:
    """How much more plain points gain than a trial predicts, in a scramble of this size."""
    return float(np.clip(math.sqrt(points / c.BONUS_POINTS), *c.PLAIN_BONUS))


def _unseen_by_value(plain: Trial, history: SampleHistory) -> Array:
    logs = 2 * (log(abs(history.observed.values)) - history.log_units()[:, None])
    expected = xp.exp(log_sum_exp(logs + history.log_weights))
    return xp.maximum(expected - c.UNSEEN_MARGIN * (plain.variances + 1), 0)


def _with_control(trial: Trial, history: SampleHistory) -> tuple[Any, tuple]:
    log_units = history.log_units()
    log_size = xp.clip(log_units.min(), math.log(limits().tiny) / 2, 0)
    mains = choose(_is_defended(trial), main_parts(trial.proposal), trial.proposal)
    coefficient = trial.coefficient * xp.exp(log_units - log_size)
    return trial.proposal, (MixtureControl(mains, xp.exp(log_size), coefficient),)


def _is_defended(trial: Trial) -> Array:
    """Whether it draws from the modes and their copies, and not from one plain law."""
    return trial.proposal.shares[:-1].any()


def crude_variance(trials: Mapping[str, Trial]) -> Array:
    variance = trials[PLAIN].variance + trials[PLAIN].unseen + float(limits().eps) ** 2
    return xp.minimum(variance, _LARGEST_VARIANCE)


def is_out_of_reach(objective: Objective, history: SampleHistory) -> Array:
    """Whether mass lies further out than the target's draws can follow."""
    margin = 0 if objective.is_tail or objective.has_whole_values else c.REACH_MARGIN
    is_beyond = (abs(history.z) > objective.largest_score - margin).any(axis=0)
    return normalised(history.log_masses(objective)).sum(where=is_beyond) > objective.harmless_share
