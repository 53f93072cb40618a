"""Choosing among the trials, and flagging what tuning could not reach."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jax import Array

from ..._backend.arrays import xp
from ..._backend.precision import limits
from ..._backend.pytrees import choose
from ..._controls.mixture_control import MixtureControl
from ..._numerics.weights import normalised
from . import constants as c
from .candidates import PLAIN
from .history import SampleHistory
from .objective import Objective
from .shapes import SHAPES
from .trials import Trial, main_parts, sobol_share_in_final_run

# Gains are kept in the range of a float32.
_LARGEST_VARIANCE = 1e20


class Choice(NamedTuple):
    proposal: Any
    """A `WarpedMixture`, or one `InSubspace`."""
    controls: tuple[MixtureControl, ...]
    gains: dict[str, Array]
    """For each candidate, the variance of crude sampling over its own."""

    @property
    def name(self) -> str:
        """That of the chosen candidate, outside a trace."""
        return max(self.gains, key=lambda name: float(self.gains[name]))


def choose_best(
    objective: Objective,
    history: SampleHistory,
    trials: Mapping[str, Trial],
    sizes: tuple[int, int],
) -> Choice:
    """`sizes` are those of one scramble: in a trial, and in the final run."""
    gains = predicted_gains(trials, *sizes, favours_plain=objective.is_normalised)
    best, most = trials[PLAIN], gains[PLAIN]
    for name, trial in trials.items():
        best, most = choose(gains[name] > most, (trial, gains[name]), (best, most))
    if not objective.is_normalised:
        return Choice(best.proposal, (), gains)

    log_units = history.log_units()
    log_size = xp.clip(log_units.min(), math.log(limits().tiny) / 2, 0)
    mains = choose(_is_defended(best), main_parts(best.proposal), best.proposal)
    coefficient = best.coefficient * xp.exp(log_units - log_size)
    return Choice(best.proposal, (MixtureControl(mains, xp.exp(log_size), coefficient),), gains)


def _is_defended(trial: Trial) -> Array:
    """Whether it draws from the modes and their copies, and not from one plain law."""
    return trial.proposal.shares[:-1].any()


def crude_variance(trials: Mapping[str, Trial]) -> Array:
    variance = trials[PLAIN].variance + trials[PLAIN].unseen + float(limits().eps) ** 2
    return xp.minimum(variance, _LARGEST_VARIANCE)


def predicted_gains(
    trials: Mapping[str, Trial], trial_size: int, final_size: int, favours_plain: bool
) -> dict[str, Array]:
    """Crude sampling's variance over each candidate's, at the length of the final run."""
    rounding = float(limits().eps) ** 2
    crude = crude_variance(trials)

    def gain(trial: Trial) -> Array:
        sobol_share = sobol_share_in_final_run(trial.sobol_share, trial_size, final_size)
        variance = trial.variance * sobol_share + c.UNSEEN_WEIGHT * trial.unseen
        return crude / (xp.where(xp.isnan(variance), xp.inf, variance) + rounding)

    gains = {name: gain(trial) for name, trial in trials.items()}
    for name, trial in trials.items():
        gains[name] *= xp.where(favours_plain & ~_is_defended(trial), c.PLAIN_FAVOUR, 1)
    for shape in (shape for shape in SHAPES if shape.name in gains):
        gains[shape.name] *= xp.where(gains[shape.name] > gains[PLAIN], shape.favour, 1)
    return gains


def is_out_of_reach(objective: Objective, history: SampleHistory) -> Array:
    """Whether mass lies further out than the target's draws can follow."""
    is_beyond = (abs(history.z) > objective.largest_score).any(axis=0)
    return normalised(history.log_masses(objective)).sum(where=is_beyond) > objective.harmless_share
