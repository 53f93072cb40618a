"""Short runs on Sobol points, which say what variance a final run would have."""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray, xp
from ..._controls.surrogate_control import SurrogateControl
from ..._streams.stream import split_stream
from ..tuner.history import sobol_points
from ..tuner.objective import Objective
from ..tuner.trials import sobol_share, sobol_share_in_final_run
from . import constants as c


class TrialSize(NamedTuple):
    scrambles: int
    points: int

    @property
    def evaluations(self) -> int:
        return self.scrambles * self.points


class Draws(NamedTuple):
    """Normal scores from some proposal, and what f gave there."""

    z: HostArray
    log_sampling: HostArray
    terms: HostArray
    """f's values times the weights."""

    def residuals(self, control: SurrogateControl) -> HostArray:
        return self.terms - control.weighted(self.z, self.log_sampling)


def trial_size(n: int) -> TrialSize:
    points = 2 ** (max(n // c.TRIAL_PARTS, 1).bit_length() - 1)
    return TrialSize(c.SCRAMBLES[n >= c.SMALL_BUDGET], int(np.clip(points, *c.TRIAL_SIZES)))


def trial_points(stream: HostArray, dimension: int, size: TrialSize) -> HostArray:
    streams = (split_stream(stream, np.int32(index)) for index in range(size.scrambles))
    return np.concatenate([sobol_points(own, dimension, size.points) for own in streams], axis=1)


def evaluated(objective: Objective, z: HostArray, log_sampling: HostArray) -> Draws:
    told = objective.evaluate(z)
    return Draws(z, log_sampling, told.values * np.exp(told.log_target - log_sampling))


def relative_variance(terms: HostArray, units: HostArray) -> float:
    """That of one draw, averaged over f's values. `units` has the mean size of each."""
    return float((terms / units[:, None]).var(axis=1).mean())


def share_left(terms: HostArray, units: HostArray, size: TrialSize) -> HostArray:
    """The share of a trial's variance that its Sobol points left, as the tuner measures it."""
    relative = (terms / units[:, None]).reshape(len(terms), *size)
    return sobol_share(relative, xp.asarray(relative_variance(terms, units)))


def share_in_final_run(terms: HostArray, units: HostArray, size: TrialSize, final: int) -> float:
    return float(sobol_share_in_final_run(share_left(terms, units, size), size.points, final))
