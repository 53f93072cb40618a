"""A run that grows a step at a time, and has an estimate after each."""

import math
import time
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._backend.devices import device_count, from_each_process
from .._backend.precision import limits
from .._backend.pytrees import as_rows, replace
from .._backend.xla.compiling import CpuProgram
from .._distributions.base.host_fits import Fits, fits_on_host, using_fits
from .._engine.eager import Finisher, empty_sums_on_host
from .._engine.loop import sum_chunks
from .._engine.normalisation import Shifts
from .._engine.pilot import pilot_shifts
from .._engine.plan import Plan
from .._engine.problem import Problem
from .._engine.sums import Sums
from .._results.estimate import Estimate
from .._results.fields import History
from .._streams.stream import stream_of
from .checkpoint import RunState
from .schedule import arranged
from .stopping import FATAL, Tolerance

STEP_SECONDS = 0.25
"""A step is long enough to hide the host's work, and short enough to answer Ctrl-C."""
# The pilot of a self-normalised run reads at most this many draws.
_PILOT_DRAWS = 2**16
# A repeated estimate may differ by this share of its error, and by this many roundings.
_SAME_SHARE = 1e-3
_ROUNDINGS = 16
# This many numbers take about as long in short chunks as long ones take to compile.
_NUMBERS_FOR_LONG_CHUNKS = 2**26


class Run:
    def __init__(
        self,
        problem: Problem,
        key_data: np.ndarray,
        mesh: Mesh | None,
        state: RunState,
        max_n: int,
        compiles_quickly: bool = False,
    ) -> None:
        self.unprepared, self.key_data = problem, key_data
        problem = arranged(problem, state.schedule)
        self.plans = state.schedule.plans(problem, mesh)
        self._fits = fits_on_host(problem.sampler)
        self._step = _compiled.brief_if(compiles_quickly)
        self._finish = Finisher(problem, key_data, self.plans[0])  # type: ignore[arg-type]
        normalisation = problem.normalisation.with_shifts(
            lambda: state.shifts or jax.device_get(_shifts(problem, key_data))
        )
        self.problem = replace(problem, normalisation=normalisation)
        sums = state.sums or empty_sums_on_host(problem, self.plans[0])
        self.state = state._replace(sums=sums, shifts=normalisation.shifts)
        self.most = state.schedule.most_units(problem, max_n)
        if not self.most and not state.done:
            raise ValueError(f"`max_n` is too small for {problem.sampler.points!r}. Raise it.")
        self.devices, self.units_a_second = device_count(mesh), 0.0

    @property
    def unit_draws(self) -> int:
        return self.state.schedule.unit * self.problem.sampler.error_model.replicates

    @property
    def n(self) -> int:
        return self.state.done * self.unit_draws

    @property
    def estimate(self) -> Estimate:
        assert self.state.estimate is not None
        return self.state.estimate

    @property
    def is_at_check(self) -> bool:
        return self.state.done == self.state.schedule.next_check(self.problem, self.state.done)

    def reason_to_stop(self, tolerance: Tolerance) -> str:
        if not self.state.done:
            return ""
        if self.estimate.status & FATAL:
            return "failure"
        is_last = self.state.done >= self.most
        if (is_last or self.is_at_check) and tolerance.is_met(self.estimate):
            return "tolerance"
        return "max_n" if is_last else ""

    def advance(self, seconds: float) -> None:
        """Take about that long, but not past the next check."""
        end = min(self.state.schedule.next_check(self.problem, self.state.done + 1), self.most)
        self._advance(end, seconds)
        if self.is_at_check:
            self.state = self.state._replace(estimate=_recorded(self.estimate))

    def _advance(self, end: int, seconds: float, may_be_long: bool = True) -> None:
        schedule, done, sums, shifts, before, _ = self.state
        # Processes must agree on every step, so they take the shortest.
        wanted = min(
            from_each_process(self.plans[0].mesh, min(int(self.units_a_second * seconds), 2**30))
        )
        wanted = max(wanted, self.devices * (schedule.ratio if wanted else 1))
        last, is_long = (schedule if may_be_long else schedule._replace(ratio=1)).step(
            done, end, wanted
        )
        size, started = schedule.ratio if is_long else 1, time.perf_counter()
        n = last * self.unit_draws
        span = np.int32(done // size), np.int32(last // size)
        sums = jax.device_get(self._added(sums, *span, is_long))
        self.units_a_second = (last - done) / (time.perf_counter() - started)

        estimate = replace(
            self._finish(self.problem, sums, shifts, n), history=before and before.history
        )
        self.state = self.state._replace(done=last, sums=sums, estimate=estimate)

    def _added(self, sums: Sums | None, first: np.int32, last: np.int32, is_long: bool) -> Sums:
        inputs = self.problem, self._fits, self.key_data, sums, first, last, np.bool_(is_long)
        return self._step(*inputs, plans=self.plans)

    def repeats_its_start(self) -> bool:
        """Whether a new run gives the first stored estimate in which the values have varied."""
        history = self.estimate_with_latest().history
        assert history is not None
        errors = as_rows(history.stderr) > 0
        look = int(
            np.argmax(errors.sum(axis=1) >= max(errors[-1].sum(), 1)) if errors.any() else -1
        )
        n, first = int(history.n[look]), RunState(self.state.schedule)
        again = Run(self.unprepared, self.key_data, self.plans[0].mesh, first, n)
        while again.n < n:
            again.advance(STEP_SECONDS)
        old, error = (as_rows(rows)[look] for rows in (history.value, history.stderr))
        new = as_rows(jax.tree.map(lambda x: x[None], again.estimate.value))[0]
        rounding = _ROUNDINGS * limits().eps * (abs(old) + error * math.sqrt(n))
        return bool(np.all(abs(new - old) <= _SAME_SHARE * error + rounding))

    def estimate_with_latest(self) -> Estimate:
        return self.estimate if self.is_at_check else _recorded(self.estimate)


class RunToTargets(Run):
    """One of many runs that share a tolerance. It goes as far as it is told.

    Most stay short. So its short chunks compile at once and in the background, and its long ones
    only if they are needed.
    """

    def __init__(
        self, problem: Problem, key_data: np.ndarray, mesh: Mesh | None, state: RunState, max_n: int
    ) -> None:
        super().__init__(problem, key_data, mesh, state, max_n)
        inputs = self._inputs(self.state.sums, np.int32(0), np.int32(0))
        self._short_step = _compiled.brief_if(True).compile_ahead(*inputs, plans=self.plans[:1])

    def advance_to(self, target: int, seconds: float) -> None:
        """Run for about `seconds`, on the way to `target` units."""
        draws = target * self.unit_draws
        self._advance(target, seconds, draws * self.problem.footprint >= _NUMBERS_FOR_LONG_CHUNKS)
        if self.state.done == target:
            self.state = self.state._replace(estimate=_recorded(self.estimate))

    def estimate_with_latest(self) -> Estimate:
        history = self.estimate.history
        is_recorded = history is not None and history.n[-1] == self.n
        return self.estimate if is_recorded else _recorded(self.estimate)

    def _inputs(self, sums: Sums | None, first: np.int32, last: np.int32) -> tuple:
        return self.problem, self._fits, self.key_data, sums, first, last, np.False_

    def _added(self, sums: Sums | None, first: np.int32, last: np.int32, is_long: bool) -> Sums:
        if is_long:
            return _compiled(*self._inputs(sums, first, last), plans=self.plans[1:])
        return self._short_step(*self._inputs(sums, first, last))


def _recorded(estimate: Estimate) -> Estimate:
    row = History(np.int64(estimate.n), estimate.value, estimate.stderr)
    rows = [jax.tree.map(lambda x: np.asarray(x)[None], row)]
    rows = rows if estimate.history is None else [estimate.history, *rows]
    return replace(estimate, history=jax.tree.map(lambda *x: np.concatenate(x), *rows))


@jax.jit
def _shifts(problem: Problem, key_data: Array) -> Shifts:
    return pilot_shifts(problem, stream_of(key_data), _PILOT_DRAWS)


def _step(
    problem: Problem,
    fits: Fits,
    key_data: Array,
    sums: Sums,
    first: Array,
    last: Array,
    is_long: Array,
    plans: tuple[Plan, ...],
) -> Sums:
    stream = stream_of(key_data)

    def add(plan: Plan) -> Callable[[Sums], Sums]:
        return lambda sums: sum_chunks(problem, stream, plan, first, last, sums)

    with using_fits(problem.sampler, fits):
        if plans[0] == plans[-1]:
            return add(plans[0])(sums)
        return lax.cond(is_long, add(plans[1]), add(plans[0]), sums)


_compiled = CpuProgram(_step, static_argnames=("plans",))
