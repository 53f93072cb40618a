"""A run that starts on plain Sobol points, and tunes as `auto` does before it may finish.

Every decision rests on counts and never on the clock, so the run repeats and resumes exactly.
"""

import math
import zlib
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._auto.final_run import with_choice
from .._auto.findings import nothing_tuned, with_tuning
from .._auto.method import try_plain_points
from .._auto.run import tune_on_host
from .._auto.tuner.candidates import PLAIN
from .._auto.tuner.constants import FEWEST_TO_TUNE
from .._backend.arrays import using_numpy
from .._backend.devices import from_each_process
from .._backend.precision import as_working_numpy, by_precision
from .._backend.pytrees import as_rows, replace
from .._backend.xla.chunks import has_large_chunks
from .._engine.problem import Problem
from .._results.estimate import Estimate
from .._streams.labels import Label
from .._streams.stream import derive, stream_of
from .checkpoint import RunState, Tuning
from .run import Run
from .schedule import Schedule, make_schedule
from .stopping import UNRELIABLE, Tolerance

# From this many plain draws on, their error says how many more are needed.
_FEWEST_PLAIN = 2**14
# Tuning and a first tuned look take about 1e5 evaluations, so it pays only if plain points need
# more than this, or more than half of a smaller `max_n`.
_WORTH_TUNING = 2**18
# It tunes as `auto` would for this share of what plain points need,
_SHARE_OF_NEEDED = 1 / 8
# but for a budget within these limits.
_BUDGETS = 2**18, 2**20
# Sobol points' error falls as n to a power between these. This many looks show which.
_RATES = 0.5, 1.0
_LOOKS_FOR_A_RATE = 4
# A tuned run starts with chunks of this size. A CPU keeps to it, which halves the compilation.
_TUNED_CHUNK = 2**12


class Problems(NamedTuple):
    plain: Problem | None
    """None for an unnormalised target, which has no draws of its own."""
    on_scores: Problem
    """The one that the tuner works on."""


class AutomaticRun:
    """It has the methods of `Run`, and passes them on to the plain run or to the tuned one."""

    def __init__(
        self,
        problems: Problems,
        key_data: np.ndarray,
        mesh: Mesh | None,
        state: RunState | None,
        limits: tuple[int, int | None],
        tolerance: Tolerance,
    ) -> None:
        """The `limits` are `max_n` and `chunk_size`."""
        self.problems, self.key_data, self.mesh = problems, key_data, mesh
        (self.max_n, self.chunk_size), self.tolerance = limits, tolerance
        self.tuning = state.tuning if state and state.tuning else Tuning()
        if state is None and problems.plain is None and self.max_n >= 4 * FEWEST_TO_TUNE:
            self.tuning = self._tuned(0, plain_draws=0)
        self.run = self._run_from(state)

    @property
    def n(self) -> int:
        return self.run.n + self.tuning.evaluations

    @property
    def estimate(self) -> Estimate:
        return self.run.estimate

    @property
    def state(self) -> RunState:
        return self.run.state._replace(tuning=self.tuning)

    def reason_to_stop(self, tolerance: Tolerance) -> str:
        """Plain points may agree on a value that lacks a rare part, so a search comes first."""
        reason = self.run.reason_to_stop(tolerance)
        return "" if reason == "tolerance" and self._can_search else reason

    def repeats_its_start(self) -> bool:
        return self.run.repeats_its_start()

    def advance(self, seconds: float) -> None:
        run = self.run
        is_met = run.reason_to_stop(self.tolerance) == "tolerance"
        is_due = run.n >= _FEWEST_PLAIN and run.is_at_check and 2 * run.n <= self.max_n
        if self._can_search and (is_met or is_due):
            needed = min(_draws_needed(run.estimate, self.tolerance), self.max_n)
            if is_met or needed > max(min(_WORTH_TUNING, self.max_n / 2), 2 * run.n):
                self.tuning = self._tuned(needed, run.n)
                self.run = self._run_from(None if self.tuning.is_used else run.state)
        if not self.run.reason_to_stop(self.tolerance):
            self.run.advance(seconds)

    def estimate_with_latest(self) -> Estimate:
        """Its counts include every evaluation."""
        result, (tuned, spent, _) = self.run.estimate_with_latest(), self.tuning
        with using_numpy():
            tuned = tuned or as_working_numpy(nothing_tuned(self.problems.on_scores))
            counted = with_tuning(result, tuned, spent)
        return replace(as_working_numpy(replace(counted, history=None)), history=counted.history)

    @property
    def _can_search(self) -> bool:
        has_room = 4 * FEWEST_TO_TUNE <= self.max_n <= 2 * (self.max_n - self.run.n)
        return self.tuning.tuned is None and has_room

    def _tuned(self, needed: float, plain_draws: int) -> Tuning:
        n = int(min(np.clip(_SHARE_OF_NEEDED * needed, *_BUDGETS), self.max_n - plain_draws))
        # In float32 the rounding of a surrogate would keep the error above a fine tolerance.
        without = by_precision(try_plain_points, None)
        tuned = tune_on_host(self.problems.on_scores, self.key_data, n, without).tuned  # type: ignore[arg-type]
        digest = zlib.crc32(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(tuned))) // 2
        if len(set(from_each_process(self.mesh, digest))) > 1:
            raise ValueError(
                "The processes tuned to different proposals, since their CPUs round differently. "
                "Run jaxmc.auto in one, save its `tuned`, and give the parts of that to `converge`."
            )
        gains: dict = tuned.gains or {PLAIN: 0}
        is_used = not plain_draws or bool(max(gains.values()) > gains[PLAIN])
        return Tuning(tuned, tuned.n + is_used * plain_draws, is_used)

    def _run_from(self, state: RunState | None) -> Run:
        tuned, spent, is_used = self.tuning
        problem, key_data = self.problems.plain or self.problems.on_scores, self.key_data
        left = max(self.max_n - spent, 0)
        if tuned is not None and is_used:
            problem = with_choice(self.problems.on_scores, tuned.proposal, tuned.controls)
            # The plain draws decided on tuning, so the tuned run must not meet them again.
            with using_numpy():
                key_data = derive(stream_of(key_data), Label.TUNED_RUN)  # type: ignore[assignment]
        if state is None:
            schedule = make_schedule(problem, left, self.chunk_size)
            if is_used and not problem.calls_host:
                longest = min(schedule.unit * schedule.ratio, _TUNED_CHUNK, max(left // 256, 2))
                unit = 2 ** (longest.bit_length() - 1)
                ratio = schedule.unit * schedule.ratio // unit if has_large_chunks() else 1
                schedule = Schedule(unit, ratio)
            state = RunState(schedule)
        return Run(problem, key_data, self.mesh, state, left, compiles_quickly=True)


def _draws_needed(estimate: Estimate, tolerance: Tolerance) -> float:
    """A forecast for plain Sobol points, at the rate of their last few looks."""
    history = estimate.history
    if history is None or estimate.status & UNRELIABLE:
        return math.inf
    first = max(len(history.n) - _LOOKS_FOR_A_RATE, 0)
    errors = abs(as_rows(history.stderr)).astype(float)
    with np.errstate(all="ignore"):
        rates = np.log(errors[first] / errors[-1]) / np.log(history.n[-1] / history.n[first])
    return tolerance.draws_needed(estimate, float(np.clip(np.nan_to_num(rates).min(), *_RATES)))
