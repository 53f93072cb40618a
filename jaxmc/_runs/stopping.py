"""When a run to a tolerance may stop."""

import math
from typing import NamedTuple

import jax
import numpy as np

from .._backend.pytrees import PyTree
from .._results.estimate import Estimate
from .._results.status import Status

FATAL = int(Status.INVALID_PARAMETER | Status.NONFINITE)
UNRELIABLE = int(Status.NOTHING_SEEN | Status.FEW_DRAWS | Status.HEAVY_TAIL | Status.LOW_ESS)
# With less than this many degrees of freedom, one look may be well below the true error.
_NOISY = 200


class Tolerance(NamedTuple):
    rtol: float
    atol: float
    min_n: int

    def is_met(self, estimate: Estimate) -> bool:
        if estimate.n < self.min_n or estimate.status & UNRELIABLE:
            return False
        return self._excess(estimate) <= 1

    def draws_needed(self, estimate: Estimate, rate: float = 0.5) -> float:
        """A forecast, for an error that falls as n^-rate."""
        with np.errstate(over="ignore"):
            needed = float(estimate.n * np.float64(self._excess(estimate)) ** (1 / rate))
        return max(needed, self.min_n, estimate.n) if needed < math.inf else math.inf

    def _excess(self, estimate: Estimate) -> float:
        """The largest ratio of an error to the one allowed."""
        values, errors = abs(_flat(estimate.value)), _flat(estimate.stderr)
        # A value that has not varied yet may do so once in n / 3 draws.
        errors = np.where(errors > 0, errors, 3 * values / estimate.n)
        history = estimate.history
        if estimate._degrees_of_freedom < _NOISY and history is not None and len(history.n) > 1:
            before = _flat(jax.tree.map(lambda x: x[-2], history.stderr))
            errors = np.maximum(errors, before * float(history.n[-2]) / estimate.n)
        allowed = np.maximum(self.atol, self.rtol * values)
        return float(np.max(errors / allowed)) if allowed.all() else math.inf


def _flat(tree: PyTree) -> np.ndarray:
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    return flat.astype(np.result_type(flat, float))
