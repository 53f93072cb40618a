"""The surrogate's probability, plus what real evaluations say that it gets wrong.

The checks are drawn from a fresh pool with known chances, none of them 0. So Horvitz and Thompson's
sum of their wrong signs makes the estimate unbiased, however poor the surrogate is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray, xp
from ..._numerics.weights import log_sum_exp, normalised
from ..._proposals.warped_mixture import WarpedMixture
from ..._streams.normals import log_standard_normal
from ..._streams.stream import split_stream, unfold
from ..state import State, Task, run_stages
from ..tuner.budget import Budget, FinalRun, tuning_budget
from ..tuner.history import draw_from, sobol_points
from ..tuner.stages import TUNER, find_design_point, set_flags
from . import constants as c
from .features import Warp
from .learning import survey
from .process import Process
from .surrogate import Surrogate, as_objective, optimistic_score

Prediction = Callable[[HostArray], tuple[HostArray, HostArray]]
_SURVEY, _TUNING, _POOL, _PICKS, _SURROGATE_RUN = range(5)


class Checks(NamedTuple):
    """The points to evaluate, and all that the estimate needs besides their scores."""

    z: HostArray
    weights: HostArray
    """What a wrong sign at each adds to the probability, or takes from it."""
    mean: HostArray
    deviation: HostArray
    """Those of the warped score."""
    warp: Warp
    probability: HostArray
    probability_error: HostArray
    """Those of the surrogate."""


class LearntEvent(NamedTuple):
    checks: Checks
    proposal: WarpedMixture
    gains: dict[str, HostArray]
    modes: HostArray
    design_point: HostArray
    status: HostArray


def surrogate_budget(dimension: int) -> Budget:
    evaluations = int(np.clip(c.TUNING_A_DIMENSION * dimension, *c.TUNING_LIMITS))
    tuning = tuning_budget(evaluations, dimension, True)._replace(design_steps=c.DESIGN_STEPS)
    return Budget(tuning, FinalRun(c.REPLICATES, c.POOL_POINTS))


def plan_checks(surrogate: Surrogate, stream: HostArray, dimension: int, count: int) -> LearntEvent:
    process = surrogate.process
    predict, score = _cheapest_prediction(process, split_stream(stream, _SURVEY), dimension)
    task = Task(as_objective(score, dimension), split_stream(stream, _TUNING))
    first = State(surrogate_budget(dimension))
    state = run_stages(TUNER[: TUNER.index(find_design_point)], task, first)
    proposal = state.choice.proposal

    parts = [
        _weighted_draws(proposal, split_stream(stream, _POOL, i), c.POOL_POINTS)
        for i in range(c.REPLICATES)
    ]
    z, weights = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    mean, deviation = predict(z)
    chances = _chances(weights, abs(mean) / deviation, count)
    offset = unfold(sobol_points(split_stream(stream, _PICKS), 1, 2))[0, 0]
    picks = _systematic_picks(chances, np.argsort(mean / deviation), count, float(offset))

    in_pool = (weights * (mean > 0)).reshape(c.REPLICATES, -1).mean(axis=1)
    probability = _probability(process, proposal, split_stream(stream, _SURROGATE_RUN), in_pool)
    each = weights[picks] / len(weights) / chances[picks]
    checks = Checks(z[:, picks], each, mean[picks], deviation[picks], surrogate.warp, *probability)

    # The design point and the flags are those of the likeliest score, not of the optimistic one.
    task = task._replace(objective=as_objective(process.mean, dimension))
    history = state.history._replace(observed=task.objective.evaluate(state.history.z))
    state = set_flags(task, find_design_point(task, state._replace(history=history)))
    modes, point = state.modes_found, state.design_point
    return LearntEvent(checks, proposal, state.choice.gains, modes, point, state.status)


def _cheapest_prediction(
    process: Process, stream: HostArray, dimension: int
) -> tuple[Prediction, Callable[[HostArray], HostArray]]:
    """The mean and deviation, and the score to tune for. A deviation takes most of the time."""
    found = survey(process, stream, dimension)
    if log_sum_exp(found.log_doubts) > found.log_probability + math.log(c.NEGLIGIBLE_DOUBT):
        return process.mean_and_deviation, optimistic_score(process)
    usual = np.median(found.deviation)
    return lambda z: (process.mean(z), np.full(z.shape[1], usual)), process.mean


def _weighted_draws(
    proposal: WarpedMixture, stream: HostArray, count: int
) -> tuple[HostArray, HostArray]:
    z = draw_from(proposal, sobol_points(stream, proposal.event_shape[0], count))
    return z, np.exp(log_standard_normal(z.astype(float)) - proposal._density()(z))


def _probability(
    process: Process, proposal: WarpedMixture, stream: HostArray, in_pool: HostArray
) -> tuple[float, float]:
    """The surrogate's, and its error. The pool's replicates say how many points that needs."""
    excess = in_pool.var(ddof=1) / c.REPLICATES / (c.SURROGATE_ERROR * in_pool.mean()) ** 2
    doublings = math.ceil(math.log2(excess)) if 1 < excess < np.inf else 0
    affordable = 2 ** ((c.MOST_SURROGATE_NUMBERS // proposal.event_shape[0]).bit_length() - 1)
    size = min(c.POOL_POINTS * 2**doublings, c.MOST_SURROGATE_POINTS, affordable)
    moments = []
    for index in range(c.REPLICATES):
        z, weights = _weighted_draws(proposal, split_stream(stream, index), size)
        terms = weights * (process.mean(z) > 0)
        moments.append((terms.mean(), terms.var()))
    means, variances = np.array(moments).T
    return _mean_and_error(means, variances, size, proposal.event_shape[0])


def _mean_and_error(
    means: HostArray, variances: HostArray, size: int, dimension: int
) -> tuple[float, float]:
    """From the mean and the variance of the terms in each scramble of that size."""
    count = len(means) * size
    # In a few dimensions every scramble may hit the event equally often. In many, Sobol points gain
    # little, so a small spread of so few scrambles is only chance.
    of_independent = math.sqrt(variances.mean() / count) * (1 - c.SOBOL_DIMENSIONS / dimension)
    error = max(means.std(ddof=1) / math.sqrt(len(means)), means.mean() / count, of_independent)
    return float(means.mean()), float(error)


def _chances(weights: HostArray, distances: HostArray, count: int) -> HostArray:
    """Each point's chance to be among `count` checks, from its `distances` in deviations.

    The least variance comes from chances as the weight times the root of the doubt. The wider parts
    catch a process that is too sure.
    """
    from scipy import special  # SciPy is slow to import.

    # A rare event is lighter than the root of the faintest doubt about the bulk.
    log_capped = np.log(np.minimum(weights, c.HEAVIEST_WEIGHT * np.median(weights)))
    log_doubts, wider = (special.log_ndtr(-distances / x) for x in (1, c.CHECK_WIDENING))
    logs = [np.maximum(log_capped + log_doubts / 2, np.log(weights) + log_doubts)]
    logs += [log_capped + wider / 2, -np.log1p(distances), np.zeros_like(weights)]
    shares = np.array(c.CHECK_SHARES) @ np.array(list(map(normalised, logs)))
    # The largest are taken for certain, and the others share what is left.
    falling = np.sort(shares)[::-1]
    factors = (count - np.arange(count)) / np.cumsum(falling[::-1])[::-1][:count]
    return np.minimum(shares * factors[np.argmax(factors * falling[:count] <= 1)], 1)


def _systematic_picks(chances: HostArray, order: HostArray, count: int, offset: float) -> HostArray:
    """Equal steps along the chances in that order, so that each band of doubt gets its share."""
    places = np.searchsorted(np.cumsum(chances[order]), np.arange(count) + offset, side="right")
    return order[np.minimum(places, len(order) - 1)]


def corrected(checks: Checks, scores: HostArray) -> tuple[HostArray, HostArray]:
    """The probability and its standard error, from the checks' real scores. It is `xp` code."""
    unit = xp.where(checks.probability > 0, checks.probability, 1)
    weights = checks.weights / unit
    wrong = (scores > checks.warp.threshold) * 1.0 - (checks.mean > 0)
    seen = xp.square(weights * wrong).sum()

    # Few signs are wrong, and often none. The residuals say how many might have been.
    distances = xp.nan_to_num(abs(checks.mean) / checks.deviation)
    residuals = xp.nan_to_num(abs(checks.warp(scores) - checks.mean) / checks.deviation)
    # A tie says only that the point is safe, so a prediction far below it is no miss.
    residuals = xp.where((scores == checks.warp.threshold) & (wrong == 0), 0, residuals)
    is_near = distances <= xp.quantile(distances, sum(c.CHECK_SHARES[:2]))
    reaches = xp.sort(xp.where(is_near, c.RESIDUAL_MARGIN * residuals, 0))
    chances = (len(scores) - xp.searchsorted(reaches, distances, side="right")) / is_near.sum() / 2
    # A far heavier check says only that its part of the pool was thinly sampled.
    usual = xp.nanmedian(xp.where(is_near, weights, xp.nan))
    weights = xp.minimum(weights, xp.maximum(c.HEAVIEST_WEIGHT * usual, c.LARGEST_UNSEEN_SHARE))
    expected = (weights * weights * chances).sum()
    reach = xp.maximum(c.RESIDUAL_MARGIN * reaches[-1], xp.quantile(distances, c.NEAREST_SHARE))
    unseen = xp.nanquantile(xp.where(distances <= reach, weights, xp.nan), c.UNSEEN_QUANTILE)
    unseen = unseen * (checks.probability > 0)

    variance = xp.maximum(seen, expected) + unseen**2 + (checks.probability_error / unit) ** 2
    value = checks.probability + (checks.weights * wrong).sum()
    return value, unit * xp.sqrt(variance)
