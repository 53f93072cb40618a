"""What `auto` tries before it tunes a proposal, and after.

First a pilot asks whether plain Sobol points are enough, and whether a surrogate makes f easy. If
neither is so, the tuner runs, and a surrogate may then be fitted around the mode that it found.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray, xp
from ..._backend.control_flow import entry, stack
from ..._backend.precision import limits
from ..._backend.pytrees import assemble
from ..._controls.surrogate_control import SurrogateControl
from ..._distributions.base.distribution import Distribution
from ..._numerics.weights import log_sum_exp
from ..._proposals.named_families import ShiftedNormal
from ..._proposals.warped_mixture import WarpedMixture, in_units
from ..._streams.normals import log_standard_normal, standard_normal
from ..._streams.stream import split_stream
from ..tuner.constants import SEARCH_WIDTHS
from ..tuner.gaussians import defended, standard_gaussian
from ..tuner.history import draw_from
from ..tuner.objective import Objective, rounded
from ..tuner.pipeline import State
from ..tuner.warps import unwarped
from . import constants as c
from .fit import Allowance, Fit, fit_surrogate, probe_evaluations
from .trial import (
    Draws,
    TrialSize,
    evaluated,
    relative_variance,
    share_in_final_run,
    share_left,
    trial_points,
    trial_size,
)

# A final run has about so many replicates.
_REPLICATES = 8
# The streams of the draws that guide a fit, and of those that then try it.
_KNOWN, _FRESH = 0, 1
_FRAME_TRIAL = TrialSize(8, 32)


class Surrogate(NamedTuple):
    proposal: Distribution
    control: SurrogateControl
    variance: float
    """That which one draw of the final run would seem to have, over the square of f's mean size."""


class Screening(NamedTuple):
    crude_variance: float
    plain_variance: float
    """As a surrogate's, for plain Sobol points."""
    is_tame: bool
    """Whether f's mass is spread out much as the target's is."""
    is_easy: bool
    """Whether a proposal is unlikely to win back the evaluations that tuning takes."""
    may_be_smooth: bool
    surrogate: Surrogate | None = None

    def pays(self, factor: float) -> bool:
        return self.surrogate is not None and factor * self.surrogate.variance < self.plain_variance


def is_worth_screening(objective: Objective, n: int) -> bool:
    if objective.is_tail or not objective.is_normalised:
        return False
    return n >= c.FEWEST_TO_SCREEN and objective.dimension <= c.LARGEST_DIMENSION


def shifted_normal(scales: HostArray) -> Distribution:
    return assemble(ShiftedNormal, loc=np.zeros_like(scales), scale=scales)


def screen(objective: Objective, stream: HostArray, n: int, is_bounded: bool) -> Screening:
    """`is_bounded` says whether all the inputs are. A rotation then gains little."""
    size, dimension = trial_size(n), objective.dimension
    pilot, plain_terms = _pilot(objective, split_stream(stream, _KNOWN), size)
    units = abs(pilot.terms).mean(axis=1)
    if not units.all():
        return Screening(math.inf, math.inf, is_tame=False, is_easy=False, may_be_smooth=False)

    weights = np.exp(log_standard_normal(pilot.z) - pilot.log_sampling)
    squares = np.square(pilot.terms / units[:, None]) / np.maximum(weights, limits().tiny)
    is_tame = bool(squares.mean(axis=1).max() < c.TAME)
    crude = relative_variance(plain_terms, units)
    plain = crude * share_in_final_run(plain_terms, units, size, n // _REPLICATES)
    rare = _rare_variance(pilot, pilot.terms, units, size, np.ones(dimension))
    is_even = share_left(plain_terms, units, size).prod() < (size.points / 2) ** (-2 * c.EASY_RATE)
    is_small = dimension == 1 or (dimension <= c.EASY_DIMENSION and not objective.has_whole_values)
    has_slope = not (objective.has_whole_values or objective.has_noise)
    found = Screening(
        crude_variance=crude + rare,
        plain_variance=plain + rare,
        is_tame=is_tame,
        is_easy=is_tame and rare < plain and bool(is_bounded or is_small or is_even),
        may_be_smooth=has_slope and (plain_terms == 0).mean() < c.MOST_ZEROS,
    )

    looks = pilot.z.shape[1] + size.evaluations
    most = min(c.LARGEST_SHARE * n, c.MOST_EVALUATIONS) - looks
    allowance = Allowance(c.FIRST_SHARE * n, min(c.CHEAP_SHARE * n - looks, most), most)
    if not found.may_be_smooth or probe_evaluations(dimension) > allowance.cheap + size.evaluations:
        return found
    allowance = allowance._replace(first=min(allowance.first, _first_sweep(dimension)))
    fit = fit_surrogate(objective, standard_gaussian(dimension), pilot, units, allowance)
    if fit is None or fit.error > c.FIRST_PROMISE:
        return found

    widening = min(c.WIDENED_COORDINATES / dimension, 1)
    scales = np.full(dimension, math.sqrt(1 + widening))
    points = trial_points(split_stream(stream, _FRESH), dimension, size)
    z = standard_normal(points) * scales[:, None]
    draws = evaluated(objective, z, _log_normal(z, scales))
    variance = _final_variance(fit, draws, units, size, n)
    variance += _rare_variance(pilot, pilot.residuals(fit.control), units, size, scales)
    return found._replace(surrogate=Surrogate(shifted_normal(scales), fit.control, variance))


def frame_evaluations(screening: Screening, dimension: int, n: int, is_smooth: bool) -> int:
    """What a first try of `around_the_mode` takes; 0 if it is not worth one.

    `is_smooth` says that f is known to have no kinks, so its zeros are only underflow.
    """
    fits = n >= c.FEWEST_FOR_A_FRAME and dimension <= c.LARGEST_FRAME
    if screening.is_tame or not (fits and (screening.may_be_smooth or is_smooth)):
        return 0
    return 2 * _FRAME_TRIAL.evaluations + probe_evaluations(dimension) + _first_sweep(dimension)


def around_the_mode(
    objective: Objective, stream: HostArray, state: State, n: int, most: int
) -> Surrogate | None:
    """A surrogate in the frame of the tuner's one mode, with a proposal that goes with it."""
    if state.modes_found != 1:
        return None
    size, dimension = _FRAME_TRIAL, objective.dimension
    mode = entry(state.modes.gaussian, np.argmax(state.modes.shares(0)))
    frame = rounded(mode._replace(stretch=c.FRAME_WIDENING * mode.stretch))
    components = [unwarped(defended(frame, True)), entry(state.choice.proposal.components, -1)]
    proposal = rounded(WarpedMixture(stack(components), in_units(xp.asarray(c.FRAME_SHARES))))

    def draws_from(part: int) -> Draws:
        z = draw_from(proposal, trial_points(split_stream(stream, part), dimension, size))
        return evaluated(objective, z.astype(float), proposal._density()(z))

    known, units = draws_from(_KNOWN), np.exp(state.history.log_units())
    first = _first_sweep(dimension)
    allowance = Allowance(first, probe_evaluations(dimension) + first, most - 2 * size.evaluations)
    fit = fit_surrogate(objective, frame, known, units, allowance)
    if fit is None or fit.error > c.FIRST_PROMISE:
        return None
    draws = draws_from(_FRESH)
    return Surrogate(proposal, fit.control, _final_variance(fit, draws, units, size, n))


def _first_sweep(dimension: int) -> int:
    return c.FIRST_RANK * (c.FIRST_RANK + 1) * 2 * c.PROBE_NODES * dimension


def _pilot(objective: Objective, stream: HostArray, size: TrialSize) -> tuple[Draws, HostArray]:
    """Plain draws and half as many wider ones, weighted together; and f on the plain ones."""
    dimension, count = objective.dimension, size.evaluations
    with_wide = size._replace(scrambles=size.scrambles * 3 // 2)
    widths = np.array([1, *SEARCH_WIDTHS])
    counts = np.array([count, count // 4, count // 4])
    z = standard_normal(trial_points(stream, dimension, with_wide)) * widths.repeat(counts)
    logs = [_log_normal(z, np.full(dimension, width)) for width in widths]
    log_sampling = log_sum_exp(np.transpose(logs) + np.log(counts / counts.sum()))
    told = objective.evaluate(z)
    terms = told.values * np.exp(told.log_target - log_sampling)
    return Draws(z, log_sampling, terms), told.values[:, :count]


def _rare_variance(
    pilot: Draws, terms: HostArray, units: HostArray, size: TrialSize, scales: HostArray
) -> float:
    """What the pilot's outliers add to the variance, if the final draws have these deviations.

    Only its wide draws meet them, and Sobol points do nothing for so rare a case.
    """
    log_target = log_standard_normal(pilot.z)
    weights = np.exp(log_target - pilot.log_sampling)
    values = terms / np.maximum(weights, limits().tiny) / units[:, None]
    low, high = (end(values[:, : size.evaluations], axis=1)[:, None] for end in (np.min, np.max))
    excess = np.maximum(np.maximum(values - high, low - values) - (high - low), 0)
    final_weights = np.exp(log_target - _log_normal(pilot.z, scales))
    return float(np.nanmean(excess * weights * excess * final_weights))


def _log_normal(z: HostArray, scales: HostArray) -> HostArray:
    return log_standard_normal(z / scales[:, None]) - np.log(scales).sum()


def _final_variance(fit: Fit, draws: Draws, units: HostArray, size: TrialSize, n: int) -> float:
    residuals = draws.residuals(fit.control)
    variance = max(relative_variance(residuals, units), fit.unseen_variance)
    variance *= share_in_final_run(residuals, units, size, n // _REPLICATES)
    return variance + float(limits().eps) ** 2
