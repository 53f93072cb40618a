"""When a run to a tolerance may stop."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.arguments import as_amount
from .._backend.pytrees import PyTree
from .._results.estimate import Estimate
from .._results.status import Status

FATAL = int(Status.INVALID_PARAMETER | Status.NONFINITE)
UNRELIABLE = int(Status.NOTHING_SEEN | Status.FEW_DRAWS | Status.HEAVY_TAIL | Status.LOW_ESS)
# With less than this many degrees of freedom, one look may be well below the true error.
FEW_DEGREES = 200
# Without a tolerance, the error is to be a thousandth of the value.
_USUAL_RTOL = 1e-3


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

    def allowed(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self.atol, self.rtol * abs(values))

    def _excess(self, estimate: Estimate) -> float:
        """The largest ratio of an error to the one allowed."""
        values, errors = abs(flat_values(estimate.value)), flat_values(estimate.stderr)
        # A value that has not varied yet may do so once in n / 3 draws.
        errors = np.where(errors > 0, errors, 3 * values / estimate.n)
        history = estimate.history
        if (
            estimate._degrees_of_freedom < FEW_DEGREES
            and history is not None
            and len(history.n) > 1
        ):
            before = flat_values(jax.tree.map(lambda x: x[-2], history.stderr))
            errors = np.maximum(errors, before * float(history.n[-2]) / estimate.n)
        allowed = self.allowed(values)
        return float(np.max(errors / allowed)) if allowed.all() else math.inf


def as_tolerance(rtol: Any, atol: Any, min_n: int) -> Tolerance:
    rtol = _USUAL_RTOL if rtol is None and atol is None else rtol
    return Tolerance(as_amount(rtol, "rtol", 0), as_amount(atol, "atol", 0), min_n)


def flat_values(tree: PyTree) -> np.ndarray:
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    return flat.astype(np.result_type(flat, float))
