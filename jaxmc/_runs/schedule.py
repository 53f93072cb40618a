"""The order of a run to a tolerance. No clock or device sets it, so a run resumes exactly.

Progress is counted in units: short chunks of each replicate. A long run goes on in chunks of many
units, which are faster.
"""

import math
from typing import NamedTuple

from jax.sharding import Mesh

from .._engine.plan import MOST_LANES, Plan, batches_replicates, chunk_limit
from .._engine.problem import Problem
from .._tracing.traced import traced_in

# A short chunk has this many draws over all replicates, so that an easy run can stop early.
_SHORT_DRAWS = 2**12
# A function on the host may be slow, and a chunk cannot be interrupted.
_HOST_DRAWS = 2**10
# A point set that restarts in each chunk gains from its size, so its chunks are larger.
_RESTART_DRAWS = 2**15
# A long chunk has at most this many draws.
_MOST_DRAWS = 2**22
# `max_n` leaves room for this many short chunks.
_FEWEST_UNITS = 16
# Units are counted in an int32, with room for one more long chunk.
_MOST_UNITS = 2**31 - 2**12
# Long chunks begin once the run is as long as this many of them, so that none overshoots by much.
_LONG_CHUNKS_FIRST = 4
# Each look is a chance to stop on an error that is too low, and an error from replicates is noisy.
_GROWTH = 2**0.25
_GROWTH_WITH_REPLICATES = 2**0.5


class Schedule(NamedTuple):
    unit: int
    """The number of draws of one replicate in a short chunk. It is a power of two."""
    ratio: int
    """The number of units in a long chunk."""

    def plans(self, problem: Problem, mesh: Mesh | None) -> tuple[Plan, Plan]:
        points = problem.sampler.points
        lanes = MOST_LANES if points._extends else min(MOST_LANES, self.unit // 2)
        short = Plan(
            self.unit * _MOST_UNITS,
            self.unit // 2,
            lanes,
            points._error_model.replicates,
            mesh,
            not points._extends,
            batches_replicates=batches_replicates(problem),
        )
        return short, short._replace(pairs=self.unit * self.ratio // 2)

    def most_units(self, problem: Problem, max_n: int) -> int:
        units = min(max_n // (self.unit * problem.sampler.error_model.replicates), _MOST_UNITS)
        return min(units, 2**31 // self.unit) if problem.sampler.points._is_binary else units

    def next_check(self, problem: Problem, done: int) -> int:
        """The first count of units, from `done` on, at which the error is looked at."""
        growth = _GROWTH if problem.sampler.error_model.replicates == 1 else _GROWTH_WITH_REPLICATES
        check = 1
        while check < done:
            check = math.ceil(check * (2 if problem.sampler.points._is_binary else growth))
            if check > _LONG_CHUNKS_FIRST * self.ratio:
                check = -(-check // self.ratio) * self.ratio
        return check

    def step(self, done: int, end: int, wanted: int) -> tuple[int, bool]:
        """Where a step of about `wanted` units towards `end` stops, and if its chunks are long."""
        switch = max(_LONG_CHUNKS_FIRST * self.ratio, -(-done // self.ratio) * self.ratio)
        if done == switch and end - done >= self.ratio > 1:
            return done + max(min(wanted, end - done) // self.ratio, 1) * self.ratio, True
        return min(done + wanted, end, switch if done < switch else end), False


def make_schedule(
    problem: Problem, max_n: int, chunk_size: int | None, short_draws: int | None = None
) -> Schedule:
    points = problem.sampler.points
    most = min(chunk_limit(problem, chunk_size), _MOST_DRAWS)
    if (
        any(function.calls_host for function in traced_in(problem.integrand.f))
        and chunk_size is None
    ):
        most = min(most, _HOST_DRAWS)
    short_draws = short_draws or (_SHORT_DRAWS if points._extends else _RESTART_DRAWS)
    first = short_draws // points._error_model.replicates
    unit = _power_of_two(
        min(first, most, max_n // (_FEWEST_UNITS * points._error_model.replicates))
    )
    if not points._extends:
        return Schedule(max(unit, _power_of_two(4 * points._cells - 1)), 1)
    return Schedule(unit, _power_of_two(most) // unit)


def arranged(problem: Problem, schedule: Schedule) -> Problem:
    """The problem with its points laid out for one short chunk."""
    points, count = problem.sampler.points, schedule.unit * problem.sampler.error_model.replicates
    laid_out, used = points._arranged(count, problem.sampler.point_dimension)
    if used != count:
        raise ValueError(
            f"A run to a tolerance needs a number of cells that is a power of two; got {points!r}."
        )
    return problem.with_sampler(points=laid_out)


def _power_of_two(most: int) -> int:
    return 2 ** max(most.bit_length() - 1, 1)
