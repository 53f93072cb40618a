"""Short runs on Sobol points, which say what variance a final run would have."""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.precision import limits
from ..._controls.surrogate_control import SurrogateControl
from ..._streams.stream import split_stream
from ..tuner.history import sobol_points
from ..tuner.objective import Objective
from ..tuner.trials import sobol_share_in_final_run, sobol_shares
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
    observed = objective.evaluate(z)
    return Draws(z, log_sampling, observed.values * np.exp(observed.log_target - log_sampling))


def relative_variances(terms: HostArray, units: HostArray) -> HostArray:
    """That of one draw, for each of f's values. `units` has the mean size of each."""
    return (terms / units[:, None]).var(axis=1)


def shares_left(terms: HostArray, size: TrialSize) -> HostArray:
    """The shares of a trial's variances that its Sobol points left, as the tuner measures them."""
    terms = terms / np.maximum(abs(terms).max(axis=1, keepdims=True), limits().tiny)
    return sobol_shares(terms.reshape(len(terms), *size), terms.var(axis=1))


def shares_in_final_run(terms: HostArray, size: TrialSize, final: int) -> HostArray:
    return sobol_share_in_final_run(shares_left(terms, size), size.points, final)
