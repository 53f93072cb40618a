"""Failure biasing: normal scores that pass their edges more often, and are otherwise as before.

A weight then depends only on which scores passed. So for discrete inputs, it has no noise from
where a score lies within its cell, as it would under a shifted normal law.
"""

from typing import Any, NamedTuple

import jax.scipy.special
from jax import Array

from .._backend.arrays import uses_numpy, xp
from .._backend.precision import limits, matmul


def _special() -> Any:
    import scipy.special  # SciPy is slow to import.

    return scipy.special if uses_numpy() else jax.scipy.special


def chance_past(edges: Array) -> Array:
    return _special().ndtr(-abs(edges))


def lies_past(z: Array, edges: Array) -> Array:
    """Whether each score of a batch is at least as far out as its edge, and on that side."""
    return xp.where(edges[:, None] < 0, z <= edges[:, None], z >= edges[:, None])


class Tilts(NamedTuple):
    edges: Array
    log_odds: Array
    """What each part adds to the log odds that a score passes its edge. Of shape (parts, size)."""

    def _totals(self) -> Array:
        return 1 + chance_past(self.edges) * xp.expm1(self.log_odds)

    def log_ratios(self, z: Array) -> Array:
        """The log of each part's density over the standard normal one."""
        passed = lies_past(z, self.edges).astype(z.dtype)
        return matmul(self.log_odds, passed) - xp.log(self._totals()).sum(axis=1, keepdims=True)

    def draws(self, normals: Array, part: Array) -> Array:
        special, edges = _special(), self.edges[:, None]
        log_odds, totals = self.log_odds.T[:, part], self._totals().T[:, part]
        side = xp.where(edges < 0, -1, 1).astype(normals.dtype)
        above = special.ndtr(-side * normals) * (totals * xp.exp(-log_odds))
        below = special.ndtr(side * normals) * totals
        passes = above < chance_past(edges)
        scores = special.ndtri(xp.clip(xp.where(passes, above, below), limits().tiny, 1))
        # Rounding must not put a draw on the other side, where its density is another.
        inside = abs(edges) - limits().eps * (1 + abs(edges))
        outwards = xp.where(passes, xp.maximum(-scores, abs(edges)), xp.minimum(scores, inside))
        return xp.where(log_odds == 0, normals, side * outwards)
