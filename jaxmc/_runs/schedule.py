"""The order of a run to a tolerance. No clock or device sets it, so a run resumes exactly.

Progress is counted in units: short chunks of each replicate. A long run goes on in chunks of many
units, which are faster.
"""

import math
from typing import Any, NamedTuple

from .._backend.pytrees import replace
from .._engine.plan import Plan, usual_chunk
from .._engine.problem import Problem

_LANES, _SHORT_DRAWS, _HOST_DRAWS, _RESTART_DRAWS = 1024, 2**12, 2**10, 2**15
_MOST_UNITS, _LONG_CHUNKS_FIRST = 2**31 - 2**12, 4
# Each look is a chance to stop on an error that is too low, and an error from replicates is noisy.
_GROWTH, _GROWTH_WITH_REPLICATES = 2**0.25, 2**0.5


class Schedule(NamedTuple):
    unit: int
    """Draws of one replicate in a short chunk: a power of two."""
    ratio: int
    """Units in a long chunk."""

    def plans(self, problem: Problem, mesh: Any) -> tuple[Plan, Plan]:
        points = problem.points
        lanes = _LANES if points._extends else min(_LANES, self.unit // 2)
        short = Plan(
            self.unit * _MOST_UNITS,
            self.unit // 2,
            lanes,
            points._replicates,
            mesh,
            not points._extends,
        )
        return short, short._replace(pairs=self.unit * self.ratio // 2)

    def most_units(self, problem: Problem, max_n: int) -> int:
        units = min(max_n // (self.unit * problem.points._replicates), _MOST_UNITS)
        return min(units, 2**31 // self.unit) if problem.points._is_binary else units

    def next_check(self, problem: Problem, done: int) -> int:
        """The first count of units, from `done` on, at which the error is looked at."""
        growth = _GROWTH if problem.points._replicates == 1 else _GROWTH_WITH_REPLICATES
        check = 1
        while check < done:
            check = math.ceil(check * (2 if problem.points._is_binary else growth))
            if check > _LONG_CHUNKS_FIRST * self.ratio:
                check = -(-check // self.ratio) * self.ratio
        return check

    def step(self, done: int, end: int, wanted: int) -> tuple[int, bool]:
        """Where a step of about `wanted` units towards `end` stops, and if its chunks are long."""
        switch = max(_LONG_CHUNKS_FIRST * self.ratio, -(-done // self.ratio) * self.ratio)
        if done == switch and end - done >= self.ratio > 1:
            return done + max(min(wanted, end - done) // self.ratio, 1) * self.ratio, True
        return min(done + wanted, end, switch if done < switch else end), False


def make_schedule(problem: Problem, max_n: int, chunk_size: int | None) -> Schedule:
    points = problem.points
    most = min(chunk_size or usual_chunk(problem.footprint), 2**22)
    if problem.f.calls_host and chunk_size is None:
        most = min(most, _HOST_DRAWS)
    first = (_SHORT_DRAWS if points._extends else _RESTART_DRAWS) // points._replicates
    unit = _power_of_two(min(first, most, max_n // (16 * points._replicates)))
    if not points._extends:
        return Schedule(
            max(unit, _power_of_two(4 * math.prod(getattr(points, "strata", None) or ()) - 1)), 1
        )
    return Schedule(unit, _power_of_two(most) // unit)


def arranged(problem: Problem, schedule: Schedule) -> Problem:
    """Sets that cannot be extended are laid out anew in each chunk."""
    points, count = problem.points, schedule.unit * problem.points._replicates
    laid_out, used = points._arranged(count, problem.source._point_dimension)
    if used != count:
        raise ValueError(
            f"`converge` needs a number of cells that is a power of two; got {points!r}."
        )
    return replace(problem, points=laid_out)


def _power_of_two(most: int) -> int:
    return 2 ** max(most.bit_length() - 1, 1)
