"""How many nodes and what ranks the next sweep needs, from how fast the last one's terms fell."""

import math
from typing import NamedTuple

import numpy as np

from . import constants as c
from .cross import Sizes, Train

# The tolerances that are tried lie this many to a decade.
_STEPS_A_DECADE = 4


class Decay(NamedTuple):
    """As in a `Train`, in the order of the next sweep."""

    is_legendre: np.ndarray
    degree_tails: list[np.ndarray]
    rank_tails: list[np.ndarray] | None = None
    """None before the first sweep."""

    @property
    def degree_error(self) -> float:
        """The last two, since an even or an odd function has every other coefficient 0."""
        return max(tails[-2] for tails in self.degree_tails)

    @property
    def rank_error(self) -> float:
        return max((tails[-1] for tails in self.rank_tails or ()), default=0.0)


def decay_after(train: Train, is_legendre: np.ndarray, error: float, rounding: float) -> Decay:
    """That for the sweep back. A few suffixes show only part of the `error` that the ranks make."""
    decay = Decay(is_legendre[::-1], train.degree_tails[::-1], train.rank_tails[::-1])
    if error < decay.degree_error:
        return decay
    are_exact = np.array([tails[-1] < rounding for tails in train.rank_tails], bool)
    if (train.dropped < rounding).all() and error > decay.degree_error * c.DEGREE_SLACK:
        # The suffixes have missed an interaction.
        are_exact[:] = False
    for k in range(1, len(are_exact)):
        # Too few prefixes make the next rank look exact too.
        are_exact[k] &= are_exact[k - 1] or train.cores[k].shape[2] < train.cores[k].shape[0]

    def raised(tails: np.ndarray, is_exact: bool) -> np.ndarray:
        least = min(error * c.RANK_SHARE, 1) ** np.linspace(0, 1, len(tails))
        return tails if is_exact else np.maximum(tails, least)

    return decay._replace(rank_tails=list(map(raised, train.rank_tails, are_exact))[::-1])


def affordable_sizes(decay: Decay, evaluations: float, least_error: float) -> tuple[Sizes, float]:
    """The most accurate sizes within the `evaluations`, or the smallest; and their tolerance."""
    # More nodes are wasted while the ranks cannot grow to match them.
    reach = c.FIRST_TOLERANCE if decay.rank_tails is None else decay.rank_error**c.GROWTH
    least_error = max(least_error, min(reach, c.FIRST_TOLERANCE))
    count = math.ceil(-math.log10(least_error) * _STEPS_A_DECADE)
    for tolerance in np.geomspace(least_error, 1, count):
        sizes = sizes_for(decay, tolerance)
        if sizes.evaluations <= evaluations:
            break
    return sizes, tolerance


def sizes_for(decay: Decay, tolerance: float) -> Sizes:
    loose = tolerance * c.DEGREE_SLACK
    needed = [_terms_needed(tails[:-1], loose) + 2 for tails in decay.degree_tails]
    most = np.where(decay.is_legendre, c.MOST_LEGENDRE_NODES, c.MOST_HERMITE_NODES)
    degrees = np.clip(needed, c.FEWEST_NODES, most)
    if decay.rank_tails is None:
        return Sizes(degrees, np.full(len(degrees) - 1, c.FIRST_RANK))
    ranks = np.array([_terms_needed(tails, tolerance) for tails in decay.rank_tails], int)
    # A core has no more vectors than its block has rows.
    rows = np.cumprod(degrees[:-1], dtype=float)
    return Sizes(degrees, np.clip(ranks, 1, np.minimum(rows, c.MOST_RANK)).astype(int))


def _terms_needed(tails: np.ndarray, tolerance: float) -> int:
    """The terms that leave a tail below the tolerance. Unknown tails fall as the known ones did."""
    if tails[-1] <= tolerance:
        return int((tails > tolerance).sum())
    known = max(len(tails) - 1, 1)
    factor = math.log(tolerance) / math.log(min(tails[-1], 0.99))
    return math.ceil(known * min(factor, c.GROWTH))
