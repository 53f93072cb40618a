"""What the levels' moments say: the error, the bias, and where to draw next. It is all NumPy."""

import math
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray

_RESOLVED = 2.0  # A mean differs from 0 if it lies this many errors away.
_CERTAIN = 3.0  # A mean surely lies within this many errors of its estimate.
# The rate of decay and the size of the last mean are fitted to this many of the last levels.
_FITTED_LEVELS = 4
# The means are taken to shrink by a factor between these.
_SLOWEST_DECAY, _FASTEST_DECAY = 1.2, 4.0
# Most schemes end at the first factor, so only the second share of a faster fall is trusted.
_USUAL_DECAY, _TRUSTED_EXCESS = 2.0, 1 / 3
# Where too few are resolved it is this, as for a barrier under Euler's scheme.
_UNKNOWN_DECAY = math.sqrt(2)
# With 0, 1, 2 or more resolved means, it is at most this power of the variances' factor.
_TRUSTED_POWERS = 0.5, 0.5, 1.0, 2.0
# The bias may take a share of the tolerance between these. Less would save little and compile more.
_LEAST_BIAS_SHARE, _MOST_BIAS_SHARE = 0.3, 0.55
# From this many levels on, means that kept this share over three of them do not converge.
_LEVELS_TO_JUDGE_MEANS, _STALLED = 7, 0.8
# From this level on, variances that stay within this share of the first level's show no coupling.
_LEVELS_TO_JUDGE_VARIANCES, _UNCOUPLED = 5, 0.5
# A fine level may have missed the rare paths on which its two grids disagree. So its variance is at
# least the first share of the one before; or the second, if few draws carry it.
_LEAST_VARIANCE_SHARES = 1 / 6, 0.35
# A round multiplies a level's draws by at most this factor, before the variances are read again.
_MOST_GROWTH = 8
# The search for the cheapest way to the tolerance raises a level's draws by this factor at a time.
_FINE_GROWTH = 2 ** (1 / 16)


class Table(NamedTuple):
    """The first axis counts the levels, and any second one the values of f."""

    n: HostArray
    cost: HostArray
    mean: HostArray
    stderr: HostArray
    variance: HostArray
    is_unreliable: HostArray
    """Whether few draws carry the level, or none."""


class Bias(NamedTuple):
    size: HostArray
    least: HostArray
    """What it is even if the noise in the means has made it look larger."""
    decay: HostArray
    """The factor by which each further level would shrink it."""


def with_floors(table: Table) -> Table:
    """With errors that allow for the rare draws which a level may not have met."""
    n, variances = table.n[:, None], table.variance.copy()
    if table.is_unreliable[1]:
        variances[1] = np.maximum(variances[1], variances[0] / n[1])
    for level in range(2, len(n)):
        share = _LEAST_VARIANCE_SHARES[int(table.is_unreliable[level])]
        variances[level] = np.maximum(variances[level], share * variances[level - 1])
    # What a finer grid has met, a coarser one may have missed.
    for level in np.flatnonzero(table.is_unreliable[:-1])[::-1]:
        variances[level] = np.maximum(variances[level], variances[level + 1])
    # Evenly spread points do nothing for such paths.
    unseen = (variances - table.variance) / n
    return table._replace(stderr=np.sqrt(np.square(table.stderr) + unseen))


def remaining_bias(table: Table) -> Bias:
    """The sum of a geometric series that goes on from the last means."""
    means, errors = abs(table.mean[1:]), table.stderr[1:]
    columns = zip(table.mean[1:].T, errors.T, table.variance[1:].T, strict=True)
    decay = np.array(
        [max(min(_decay(*x[:2]), _fastest_decay(*x)), _SLOWEST_DECAY) for x in columns]
    )
    shrinking = decay ** -np.arange(len(means))[::-1, None]
    forecasts, errors = ((x * shrinking)[-_FITTED_LEVELS:] for x in (means, errors))

    # Each of the last levels forecasts the last mean. One that is small by chance is outweighed.
    smallest = errors.min(axis=0)
    weights = np.square(np.where(errors > 0, smallest / np.where(errors > 0, errors, 1), 1))
    average = (weights * forecasts).sum(axis=0) / weights.sum(axis=0)
    least = np.maximum(forecasts - _CERTAIN * errors, 0)[-3:].max(axis=0)
    size = np.maximum(np.hypot(average, smallest / np.sqrt(weights.sum(axis=0))), least)
    return Bias(size / (decay - 1), least / (decay - 1), decay)


def _fastest_decay(means: HostArray, errors: HostArray, variances: HostArray) -> float:
    """While the variances hardly fall, small means may only be passing through 0.

    Those of a barrier under Euler's scheme do that, and then grow for several levels. So the means
    are sure to fall only as the standard deviations do, and more counts as far as they show it.
    """
    recent, span = variances[-_FITTED_LEVELS:], min(len(variances) - 1, 2)
    if not recent.all():
        return _FASTEST_DECAY
    # The last variance rests on few draws, and a run would stop where it is low by chance.
    factor = (recent[:-span] / recent[span:]).min() ** (1 / span)
    seen = means[-_FITTED_LEVELS:][(abs(means) > _RESOLVED * errors)[-_FITTED_LEVELS:]]
    has_one_sign = ((seen[1:] * seen[:-1].conj()).real > 0).all()
    return float(factor ** (_TRUSTED_POWERS[min(len(seen), 3) if has_one_sign else 0]))


def _decay(means: HostArray, errors: HostArray) -> float:
    means = abs(means)
    levels = np.flatnonzero(means > _RESOLVED * errors)[-_FITTED_LEVELS:]
    if len(levels) < 2:
        return _UNKNOWN_DECAY
    # The line is itself only roughly right, however exact the means.
    weights = 1 / np.hypot(errors[levels] / means[levels], 0.1)
    slope = np.polyfit(levels, np.log(means[levels]), 1, w=weights)[0]
    decay = min(
        math.exp(-slope), _USUAL_DECAY + _TRUSTED_EXCESS * (math.exp(-slope) - _USUAL_DECAY)
    )
    return min(decay, _FASTEST_DECAY)


def bias_share(table: Table, decay: HostArray) -> HostArray:
    """The share of the tolerance above which one more level costs less than a smaller variance.

    The cost is the square of the sum of sqrt(variance * cost), over the variance that is allowed.
    """
    roots = np.sqrt((table.cost * table.n)[:, None]) * table.stderr
    further = roots[-1] * np.clip(np.sqrt(roots[-1] / _or_one(roots[-3])), 0.5, 1.5)
    growth = np.square(1 + further / _or_one(roots.sum(axis=0)))
    return np.clip(
        np.sqrt((growth - 1) / (growth - decay**-2)), _LEAST_BIAS_SHARE, _MOST_BIAS_SHARE
    )


def why_no_convergence(table: Table) -> str:
    """Empty unless the means or the variances have plainly stopped falling."""
    means, errors, variances = abs(table.mean), table.stderr, table.variance
    if len(means) >= _LEVELS_TO_JUDGE_VARIANCES:
        is_like_the_first = (variances[-3:] > _UNCOUPLED * variances[0]).all(axis=0)
        if (
            is_like_the_first & (variances[0] > 0) & (variances[-1] > _STALLED * variances[-3])
        ).any():
            return "variances"
    if len(means) >= _LEVELS_TO_JUDGE_MEANS:
        least = means[-1] - _CERTAIN * errors[-1]
        if (least > _STALLED * (means[-4:-1] + _RESOLVED * errors[-4:-1]).max(axis=0)).any():
            return "means"
    return ""


def next_units(table: Table, units: HostArray, allowed: HostArray, is_binary: bool) -> HostArray:
    """How many units of draws each level should have after the next round.

    The draws go, a little at a time, where they take most variance away for their cost, until the
    sampling error is within what is `allowed`. For independent points that leads to Giles's
    formula. Sobol points are doubled, as in Giles and Waterhouse (2009).
    """
    growth, power = (2, 2) if is_binary else (_FINE_GROWTH, 1)
    shares = np.square(table.stderr / np.where(allowed > 0, allowed, np.finfo(float).tiny ** 0.25))
    targets, unit_costs = units.astype(float), table.cost * table.n / units
    while (totals := shares.sum(axis=0)).max() > 1 and (targets < _MOST_GROWTH * units).all():
        grown = np.ceil(targets * growth)
        kept = (targets / grown) ** power
        gains = shares[:, np.argmax(totals)] * (1 - kept) / (unit_costs * (grown - targets))
        best = np.argmax(gains)
        shares[best] *= kept[best]
        targets[best] = grown[best]
    return targets.astype(int)


def _or_one(x: HostArray) -> HostArray:
    return np.where(x > 0, x, 1)
