"""Fitting a call into `max_seconds`. Sizes follow the clock alone, so they bring no bias."""

import math
import time
from collections.abc import Callable

import numpy as np

from .._engine.problem import Problem
from .._results.estimate import Estimate
from .oracle import Oracle
from .tuner.constants import FEWEST_TO_TUNE

# Timing tries batches that grow by this factor, and the first final run is short by this factor.
_GROWTH = 16
# Timing ends before a batch would take this share of the time.
_TIMING_SHARE = 1 / 50
# Work is planned for this share of the time that is left, since its speed is only a forecast.
_MARGIN = 0.8


def affordable_evaluations(problem: Problem, n: int, deadline: float) -> tuple[float, int]:
    """About how many fit before the `deadline`, and how many it took to find that out."""
    spent, count = 0, 1
    while deadline < math.inf:
        oracle = Oracle(problem, n, count)
        z = np.zeros((oracle.objective.dimension, count))
        with oracle.on_numpy():
            oracle.evaluate(z)  # This one compiles.
            started = time.monotonic()
            oracle.evaluate(z)
        took, spare = time.monotonic() - started, deadline - time.monotonic()
        spent, larger = spent + oracle.spent, _GROWTH * count
        if _GROWTH * took > _TIMING_SHARE * spare or larger > min(n / _GROWTH, FEWEST_TO_TUNE):
            return max(_MARGIN * spare / took * count, _GROWTH), spent
        count = larger
    return math.inf, 0


def longest_run(
    run: Callable[[int], Estimate], left: int, affordable: float, deadline: float
) -> tuple[Estimate, int]:
    """The longest that fits the time, and the evaluations of the shorter ones that timed it."""
    size, spent = int(min(left, max(affordable / _GROWTH, _GROWTH))), 0
    while True:
        started = time.monotonic()
        result = run(size)
        pace, spare = result.n / (time.monotonic() - started), deadline - time.monotonic()
        # The first run also waits for the compiler, so its pace may be far too low.
        least = 2 * result.n if spare > 0 and not spent else 0
        size = int(min(max(_MARGIN * pace * spare, least), left - spent - result.n))
        if size < 2 * result.n:
            return result, spent
        spent += result.n
