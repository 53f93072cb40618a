"""A pilot that asks whether plain Sobol points are enough, and whether a surrogate makes f easy."""

import math
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.precision import limits
from ..._backend.pytrees import assemble
from ..._controls.surrogate_control import SurrogateControl
from ..._distributions.base.distribution import Distribution
from ..._numerics.weights import log_sum_exp
from ..._proposals.named_families import ShiftedNormal
from ..._streams.normals import log_standard_normal, standard_normal
from ..._streams.stream import split_stream
from ..tuner.constants import SEARCH_WIDTHS
from ..tuner.objective import Objective
from ..tuner.outliers import outlier_level
from . import constants as c
from .fit import SweepBudget, fit_surrogate, probe_evaluations
from .trial import (
    Draws,
    TrialSize,
    evaluated,
    relative_variances,
    shares_in_final_run,
    shares_left,
    trial_points,
    trial_size,
)

# A final run has about this many replicates.
_REPLICATES = 8
# The streams of the draws that guide a fit, and of those that then try it.
_KNOWN, _FRESH = 0, 1


class Surrogate(NamedTuple):
    proposal: Distribution
    control: SurrogateControl
    variances: HostArray
    """For each value, that which a final draw would seem to have, over the square of E|f|."""


class Screening(NamedTuple):
    crude_variance: float
    plain_variances: HostArray
    """As a surrogate's, for plain Sobol points."""
    is_easy: bool
    """Whether a proposal is unlikely to win back the evaluations that tuning takes."""
    surrogate: Surrogate | None = None

    def surrogate_pays(self, factor: float) -> bool:
        """Whether it cuts the variance by this factor, and makes no value worse."""
        if self.surrogate is None:
            return False
        ours, plain = self.surrogate.variances, self.plain_variances
        is_harmless = (ours <= plain + (c.ROUNDINGS**2 * limits().eps) ** 2).all()
        return bool(is_harmless and factor * ours.mean() < plain.mean())


def is_worth_screening(objective: Objective, n: int) -> bool:
    if objective.is_tail or not objective.is_normalised:
        return False
    return n >= c.FEWEST_TO_SCREEN and objective.dimension <= c.LARGEST_DIMENSION


def screen(objective: Objective, stream: HostArray, n: int, is_bounded: bool) -> Screening:
    """`is_bounded` says whether all the inputs are. A rotation then gains little."""
    size, dimension = trial_size(n), objective.dimension
    pilot, plain_terms = _pilot(objective, split_stream(stream, _KNOWN), size)
    units = abs(pilot.terms).mean(axis=1)
    if not units.all():
        return Screening(math.inf, np.full(1, math.inf), is_easy=False)

    weights = np.exp(log_standard_normal(pilot.z) - pilot.log_sampling)
    log_masses = np.log(abs(pilot.terms))
    if any(outlier_level(x - np.log(weights), x) < np.inf for x in log_masses):
        return Screening(math.inf, np.full(1, math.inf), is_easy=False)
    squares = np.square(pilot.terms / units[:, None]) / np.maximum(weights, limits().tiny)
    is_tame = bool(squares.mean(axis=1).max() < c.TAME)
    crude = relative_variances(plain_terms, units)
    plain = crude * shares_in_final_run(plain_terms, size, n // _REPLICATES)
    rare = _rare_variances(pilot, pilot.terms, units, size, np.ones(dimension))
    even = (size.points / 2) ** (-2 * c.EASY_RATE)
    is_even = objective.is_smooth and shares_left(plain_terms, size).prod(axis=0).max() < even
    is_small = dimension == 1 or (dimension <= c.EASY_DIMENSION and not objective.has_whole_values)
    is_easy = is_tame and rare.mean() < plain.mean() and (is_bounded or is_small or is_even)
    found = Screening(float((crude + rare).mean()), plain + rare, bool(is_easy))

    # A surrogate must serve all the values, and seldom does if one of them has a kink.
    has_slope = not (objective.has_whole_values or objective.has_noise)
    has_slope &= objective.outputs == 1 or objective.is_smooth
    may_be_smooth = has_slope and (plain_terms == 0).mean() < c.MOST_ZEROS
    looks = pilot.z.shape[1] + size.evaluations
    most = min(c.LARGEST_SHARE * n, c.MOST_EVALUATIONS) - looks
    cheap = min(c.CHEAP_SHARE * n - looks, most)
    if not may_be_smooth or probe_evaluations(dimension) > cheap + size.evaluations:
        return found
    first = min(c.FIRST_SHARE * n, c.FIRST_RANK * (c.FIRST_RANK + 1) * probe_evaluations(dimension))
    # In many dimensions the ranks stay low, so a surrogate must soon do as well as Sobol points.
    reach = (plain.sum() / (crude.sum() + limits().tiny)) ** c.EASY_RATE
    reach = reach if dimension > c.HIGH_RANK_DIMENSION else 1
    fit = fit_surrogate(objective, pilot, units, SweepBudget(first, cheap, most, reach))
    if fit is None or fit.error > c.FIRST_PROMISE:
        return found

    widening = min(c.WIDENED_COORDINATES / dimension, 1)
    scales = np.full(dimension, math.sqrt(1 + widening))
    points = trial_points(split_stream(stream, _FRESH), dimension, size)
    z = standard_normal(points) * scales[:, None]
    residuals = evaluated(objective, z, _log_normal(z, scales)).residuals(fit.control)
    variances = np.maximum(relative_variances(residuals, units), fit.unseen_variances)
    variances *= shares_in_final_run(residuals, size, n // _REPLICATES)
    variances += _rare_variances(pilot, pilot.residuals(fit.control), units, size, scales)
    proposal = assemble(ShiftedNormal, loc=np.zeros(dimension), scale=scales)
    return found._replace(surrogate=Surrogate(proposal, fit.control, variances + limits().eps ** 2))


def _pilot(objective: Objective, stream: HostArray, size: TrialSize) -> tuple[Draws, HostArray]:
    """Plain draws and half as many wider ones, weighted together; and f on the plain ones."""
    dimension, count = objective.dimension, size.evaluations
    with_wide = size._replace(scrambles=size.scrambles * 3 // 2)
    widths = np.array([1, *SEARCH_WIDTHS])
    counts = np.array([count, count // 4, count // 4])
    z = standard_normal(trial_points(stream, dimension, with_wide)) * widths.repeat(counts)
    logs = [_log_normal(z, np.full(dimension, width)) for width in widths]
    log_sampling = log_sum_exp(np.transpose(logs) + np.log(counts / counts.sum()))
    observed = objective.evaluate(z)
    terms = observed.values * np.exp(observed.log_target - log_sampling)
    return Draws(z, log_sampling, terms), observed.values[:, :count]


def _rare_variances(
    pilot: Draws, terms: HostArray, units: HostArray, size: TrialSize, scales: HostArray
) -> HostArray:
    """What the pilot's outliers add to the variance, if the final draws have these deviations.

    Only its wide draws meet them, and Sobol points do nothing for so rare a case.
    """
    log_target = log_standard_normal(pilot.z)
    weights = np.exp(log_target - pilot.log_sampling)
    values = terms / np.maximum(weights, limits().tiny) / units[:, None]
    low, high = (end(values[:, : size.evaluations], axis=1)[:, None] for end in (np.min, np.max))
    excess = np.maximum(np.maximum(values - high, low - values) - (high - low), 0)
    final_weights = np.exp(log_target - _log_normal(pilot.z, scales))
    return np.nanmean(excess * weights * excess * final_weights, axis=1)


def _log_normal(z: HostArray, scales: HostArray) -> HostArray:
    return log_standard_normal(z / scales[:, None]) - np.log(scales).sum()
