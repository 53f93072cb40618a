"""Finding peaks by quasi-Newton ascent from many starts.

A population loses a narrow mode whose basin holds only a few particles. An ascent does not, and the
number of starts that reach each peak says whether others are still to be found.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._numerics.weights import normalised
from ..._proposals.gaussian import Gaussian
from . import constants as c


class Landscape(NamedTuple):
    measure: Callable[[HostArray], tuple[HostArray, HostArray]]
    """From normal scores to the log mass and its gradient."""
    cost: int
    """The evaluations that one point takes."""
    scale: HostArray
    """The usual size of each score."""
    widest: HostArray
    """No peak is wider than these deviations."""
    starts: HostArray | None = None
    """Points to pick the starts from. By default they are normal, of that scale."""


class Peak(NamedTuple):
    gaussian: Gaussian
    log_mass: float
    """Both by Laplace's approximation."""


class Survey(NamedTuple):
    peaks: list[Peak]
    visits: list[int]
    """How many ascents ended at each."""
    ends: Sequence[HostArray] = ()
    """Where all the ascents that settled did so, on a peak or not. The highest come first."""

    def only(self, indices: Sequence[int]) -> "Survey":
        peaks, visits = [self.peaks[i] for i in indices], [self.visits[i] for i in indices]
        return self._replace(peaks=peaks, visits=visits)

    def rare_mass(self, most_visits: int) -> float:
        """The share of the peaks that were seldom reached. Unseen ones may well have as much."""
        if len(self.peaks) < c.FEWEST_TO_COUNT:
            return 0.0
        masses = normalised(np.array([peak.log_mass for peak in self.peaks]))
        return float(masses.sum(where=np.array(self.visits) <= most_visits))


def find_peaks(landscape: Landscape, evaluations: int, random: np.random.Generator) -> Survey:
    """A first wave of ascents; and more while a peak that matters has seldom been reached."""
    size, survey = len(landscape.scale), Survey([], [])
    steps, left = c.ASCENT_STEPS + c.ASCENT_STEPS_A_DIMENSION * size, evaluations // landscape.cost
    count, started, first = min(c.FIRST_ASCENTS, int(c.FIRST_WAVE_SHARE * left) // steps), 0, left
    reached: list[tuple[float, HostArray]] = []
    while count > 0:
        starts = landscape.scale[:, None] * random.standard_normal((size, count))
        if landscape.starts is not None:
            starts = landscape.starts[:, random.integers(landscape.starts.shape[1], size=count)]
        ends, heights, spreads, spent = _ascend(landscape, starts, steps, left * 3 // 4)
        reached += zip(heights, ends, strict=True)
        left, started = left - spent, started + count
        for z, spread in zip(ends, spreads, strict=True):
            distances = [np.square(x.gaussian.whiten(z[:, None])).sum() for x in survey.peaks]
            if distances and min(distances) < c.SAME_PEAK**2:
                survey.visits[int(np.argmin(distances))] += 1
            elif left >= 2 * size + 1 + c.PEAK_CHECKS:
                left -= 2 * size + 1 + c.PEAK_CHECKS
                if (peak := _peak_at(landscape, z, spread)) is not None:
                    survey.peaks.append(peak)
                    survey.visits.append(1)
        # Ascents that did not settle have shown nothing of the other basins.
        are_few = 0 < sum(survey.visits) < c.FEWEST_VISITS and left > first / 2
        if not (are_few or survey.rare_mass(c.ENOUGH_VISITS) > c.RARE_MASS):
            break
        count = min(
            2 * started, int(left * 0.7 * started / (first - left)), c.MOST_NUMBERS // size**2
        )
        count *= count >= c.FIRST_ASCENTS // 4
    return survey._replace(ends=[z for _, z in sorted(reached, key=lambda end: -end[0])])


def _ascend(
    landscape: Landscape, starts: HostArray, steps: int, most: int
) -> tuple[HostArray, HostArray, HostArray, int]:
    """BFGS in a trust region, on at `most` so many points. Here the first axis counts the ascents.

    It gives the ends, heights and rough deviations of those that settled, and the points measured.
    """
    scale, (size, count) = landscape.scale, starts.shape
    heights, slopes = landscape.measure(starts)
    z, slopes, spent = starts.T / scale, slopes.T * scale, count
    lengths = np.maximum(np.linalg.norm(slopes, axis=1), 1)
    inverses = np.eye(size) / lengths[:, None, None]
    radii, boosts = np.full(count, c.FIRST_RADIUS), np.ones(count)
    # The steepness at which each Hessian began.
    begun = np.full(count, np.inf)
    is_active, has_settled = np.isfinite(heights), np.zeros(count, bool)

    for _ in range(steps):
        own = np.flatnonzero(is_active)
        if not len(own) or spent + len(own) > most:
            break
        moves = (inverses[own] @ slopes[own, :, None])[..., 0]
        promise = (moves * slopes[own]).sum(axis=1)
        moves *= np.minimum(radii[own] / np.linalg.norm(moves, axis=1), boosts[own])[:, None]
        new_heights, new_slopes = landscape.measure((z[own] + moves).T * scale[:, None])
        new_slopes, spent = new_slopes.T * scale, spent + len(own)

        changes, rises = slopes[own] - new_slopes, new_heights - heights[own]
        # A step into a wall would teach a curvature that holds nowhere near.
        ahead = (moves * slopes[own]).sum(axis=1)
        is_curved = ((moves * changes).sum(axis=1) > 0) & (rises > -c.WORST_FALL * ahead)
        curved = own[is_curved]
        # On an exponential wall, Newton's steps are short and old curvatures soon mean nothing.
        steepness = np.linalg.norm(slopes[curved], axis=1)
        is_stale = begun[curved] > c.STALE_STEEPNESS * steepness
        begun[curved[is_stale]] = steepness[is_stale]
        inverses[curved] = _updated(
            inverses[curved], moves[is_curved], changes[is_curved], is_stale
        )
        still_rises = (rises > 0) & ((moves * new_slopes).sum(axis=1) > c.STILL_RISING * ahead)
        boosts[own] = np.where(still_rises, 2 * boosts[own], 1)
        # Where the hill is hollow, longer steps are all that helps.
        inverses[own[~is_curved & (rises > 0)]] *= 3

        lengths, risen = np.linalg.norm(moves, axis=1), own[rises > 0]
        radii[own] = np.where(rises > 0, np.maximum(radii[own], 3 * lengths), lengths / 3)
        z[risen] += moves[rises > 0]
        heights[risen], slopes[risen] = new_heights[rises > 0], new_slopes[rises > 0]
        has_settled[own] = (
            (promise < c.SETTLED) & (abs(rises) < c.SETTLED) & is_curved & ~still_rises
        )
        is_active[own] = ~has_settled[own] & (lengths > 0)
    spreads = np.sqrt(abs(inverses.diagonal(0, 1, 2)))
    return z[has_settled] * scale, heights[has_settled], spreads[has_settled] * scale, spent


def _updated(
    inverses: HostArray, moves: HostArray, changes: HostArray, is_first: HostArray
) -> HostArray:
    """The inverse Hessians, once they agree with the last moves."""
    products = (moves * changes).sum(axis=1)[:, None, None]
    guesses = np.eye(moves.shape[1]) * products / np.square(changes).sum(axis=1)[:, None, None]
    inverses = np.where(is_first[:, None, None], guesses, inverses)
    moves, changes = moves[..., None], changes[..., None]
    pulls = inverses @ changes
    own = (1 + changes.mT @ pulls / products) * moves @ moves.mT
    return inverses + (own - pulls @ moves.mT - moves @ pulls.mT) / products


def _peak_at(landscape: Landscape, z: HostArray, spread: HostArray) -> Peak | None:
    """From central differences of the gradient. None if that is no peak, or is a ridge."""
    size = len(z)
    steps = c.HESSIAN_STEP * np.diag(spread)
    heights, slopes = landscape.measure(
        z[:, None] + np.concatenate([0 * z[:, None], steps, -steps], axis=1)
    )
    slopes = slopes * spread[:, None]
    curvature = (slopes[:, size + 1 :] - slopes[:, 1 : size + 1]) / (2 * c.HESSIAN_STEP)
    floor = np.diag(np.square(spread / landscape.widest))
    curvature = (curvature + curvature.T) / 2 + floor
    if not (np.isfinite(heights).all() and np.isfinite(curvature).all()):
        return None
    curvatures, axes = np.linalg.eigh(curvature)
    if curvatures[0] <= 0 or np.linalg.eigvalsh(curvature - 2 * floor)[0] <= 0:
        return None
    step = slopes[:, 0] @ axes / np.sqrt(curvatures)
    gaussian = Gaussian(z, spread, axes, curvatures**-0.5)
    if step @ step > c.SAME_PEAK**2 / 4:
        return None
    gaussian = gaussian._replace(loc=gaussian.colour(step[:, None])[:, 0])
    # On a curved ridge an ascent may end anywhere, and most of such a law's draws miss the mass.
    y = np.random.default_rng(0).standard_normal((size, c.PEAK_CHECKS))
    shortfalls = heights[0] - (y * y).sum(axis=0) / 2 - landscape.measure(gaussian.colour(y))[0]
    if not np.quantile(shortfalls, 1 / 3, method="nearest") < c.RIDGE_SHORTFALL + size / 4:
        return None
    return Peak(
        gaussian, float(heights[0] + gaussian.log_volume() + size / 2 * math.log(2 * math.pi))
    )
