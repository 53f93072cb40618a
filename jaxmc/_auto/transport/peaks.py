"""Finding peaks by quasi-Newton ascent from many starts.

Weighted draws lose a narrow mode whose basin holds only a few of them. An ascent does not, and the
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

Climb = Callable[[HostArray, int, int], tuple[HostArray, HostArray, HostArray]]
"""It takes starts, the most steps and the most points to measure. It gives the ends, the heights
and the rough deviations of the ascents that settled."""


class Landscape(NamedTuple):
    measure: Callable[[HostArray], tuple[HostArray, HostArray]]
    """From normal scores to the log mass and its gradient."""
    scale: HostArray
    """The usual size of each score."""
    widest: HostArray
    """No peak is wider than these deviations."""
    draw_starts: Callable[[int], HostArray]


class Peak(NamedTuple):
    gaussian: Gaussian
    log_mass: float
    """Both by Laplace's approximation."""
    is_normal: bool = True
    """Whether that law's draws stay in the mass. On a curved ridge, most of them miss it."""


class Ascents(NamedTuple):
    peaks: list[Peak]
    visits: list[int]
    """How many ascents ended at each."""
    ends: Sequence[HostArray] = ()
    """Where all the ascents that settled did so, on a peak or not. The highest come first."""

    def only(self, indices: Sequence[int]) -> "Ascents":
        peaks, visits = [self.peaks[i] for i in indices], [self.visits[i] for i in indices]
        return self._replace(peaks=peaks, visits=visits)

    @property
    def are_too_few(self) -> bool:
        """Whether there are several peaks, and too few ascents to rule out one in a small basin."""
        return sum(peak.is_normal for peak in self.peaks) > 1 and len(self.ends) < c.TOO_FEW_VISITS

    def rare_mass(self, most_visits: int) -> float:
        """The share of the peaks that were seldom reached. Unseen ones may well have as much."""
        if len(self.peaks) < c.FEWEST_TO_COUNT:
            return 0.0
        masses = normalised(np.array([peak.log_mass for peak in self.peaks]))
        return float(masses.sum(where=np.array(self.visits) <= most_visits))


def find_peaks(landscape: Landscape, climb: Climb, left: Callable[[], int]) -> Ascents:
    """A first wave of ascents; and more while a peak that matters has seldom been reached.

    `left` gives the number of points that may still be measured.
    """
    size, ascents, first = len(landscape.scale), Ascents([], []), left()
    steps = c.ASCENT_STEPS + c.ASCENT_STEPS_A_DIMENSION * size
    count, started = min(c.FIRST_ASCENTS, math.ceil(c.FIRST_WAVE_SHARE * first / steps)), 0
    reached: list[tuple[float, HostArray]] = []
    while count > 0:
        ends, heights, spreads = climb(landscape.draw_starts(count), steps, left() * 3 // 4)
        reached += zip(heights, ends, strict=True)
        started += count
        for z, spread in zip(ends, spreads, strict=True):
            distances = [np.square(x.gaussian.whiten(z[:, None])).sum() for x in ascents.peaks]
            if distances and min(distances) < c.SAME_PEAK**2:
                ascents.visits[int(np.argmin(distances))] += 1
            elif left() > 2 * size + c.PEAK_CHECKS and (peak := _peak_at(landscape, z, spread)):
                ascents.peaks.append(peak)
                ascents.visits.append(1)
        # Ascents that did not settle have shown nothing of the other basins.
        normal = ascents.only([i for i, peak in enumerate(ascents.peaks) if peak.is_normal])
        # With one peak, half of the evaluations are better spent on its map.
        are_few = 0 < sum(normal.visits) < c.FEWEST_VISITS
        are_few &= left() > first / 2 or len(normal.peaks) > 1
        if not (are_few or normal.rare_mass(c.ENOUGH_VISITS) > c.RARE_MASS):
            break
        affordable = min(int(left() * 0.7 * started / (first - left())), c.MOST_NUMBERS // size**2)
        count = min(2 * started, affordable) * (affordable >= min(started, c.FIRST_ASCENTS // 4))
    # On a ridge an ascent may end anywhere, so only a place where several did is its summit.
    pairs = enumerate(zip(ascents.peaks, ascents.visits, strict=True))
    ascents = ascents.only(
        [i for i, (x, visits) in pairs if x.is_normal or visits >= c.SUMMIT_VISITS]
    )
    return ascents._replace(ends=[z for _, z in sorted(reached, key=lambda end: -end[0])])


def ascend(
    landscape: Landscape, starts: HostArray, steps: int, most: int
) -> tuple[HostArray, HostArray, HostArray]:
    """A `Climb` by BFGS in a trust region. Here the first axis counts the ascents."""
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
        # A step may land on the very top, where the next one shows no curvature.
        is_curved |= (rises == 0) & (begun[own] < np.inf)
        has_settled[own] = (
            (promise < c.SETTLED) & (abs(rises) < c.SETTLED) & is_curved & ~still_rises
        )
        is_active[own] = ~has_settled[own] & (lengths > 0)
    spreads = np.sqrt(abs(inverses.diagonal(0, 1, 2)))
    return z[has_settled] * scale, heights[has_settled], spreads[has_settled] * scale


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
    """From central differences of the gradient. None if that is no peak."""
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
    y = np.random.default_rng(0).standard_normal((size, c.PEAK_CHECKS))
    shortfalls = heights[0] - (y * y).sum(axis=0) / 2 - landscape.measure(gaussian.colour(y))[0]
    is_normal = np.quantile(shortfalls, 1 / 3, method="nearest") < c.RIDGE_SHORTFALL + size / 4
    log_mass = heights[0] + gaussian.log_volume() + size / 2 * math.log(2 * math.pi)
    return Peak(gaussian, float(log_mass), bool(is_normal))
