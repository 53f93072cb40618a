"""Running until the error is small enough: a loop on the host around one compiled step."""

import contextlib
import functools
import math
import numbers
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._backend.arguments import as_count, is_traced
from .._backend.devices import as_mesh, device_count, from_each_process
from .._backend.precision import limits
from .._backend.progress import Bar
from .._backend.pytrees import PyTree, as_rows, replace
from .._backend.xla.compiling import jit_for_cpu
from .._controls.base import BaseControl
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import build_problem
from .._engine.finalise import finalise, with_count
from .._engine.loop import sum_chunks
from .._engine.normalisation import Shifts
from .._engine.pilot import with_shifts
from .._engine.plan import Plan
from .._engine.problem import Problem
from .._engine.solve import report_on
from .._engine.sums import Sums, empty_sums
from .._engine.totals import totals_of
from .._io.archive import PathLike, remove_drafts
from .._points.base import Points
from .._points.iid import IID
from .._results.estimate import Estimate, History
from .._results.status import Status
from .._streams.stream import key_data_of, stream_of
from .._tracing.public import public
from .checkpoint import Checkpoint, State
from .schedule import arranged, make_schedule
from .stopping import FATAL, Tolerance

# Without a tolerance, the error is to be a thousandth of the value.
_USUAL_RTOL = 1e-3
# A step is long enough to hide the host's work, and short enough to answer Ctrl-C.
_STEP_SECONDS = 0.25
# The pilot of a self-normalised run reads at most so many draws.
_PILOT_DRAWS = 2**16
# A repeated estimate may differ by this share of its error, and by so many roundings.
_SAME_SHARE = 1e-3
_ROUNDINGS = 16


@public
def converge(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    min_n: int | float = 10_000,
    max_n: int | float = 1e10,
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
    save_seconds: float = 5.0,
    progress: bool = True,
    args: PyTree = (),
    proposal: Distribution | None = None,
    controls: BaseControl | Sequence[BaseControl] = (),
    points: Points = IID(),
    gradient: str = "auto",
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    covariance: bool = False,
    diagnostics: bool = True,
) -> Estimate:
    """Estimate E f(X, *args) until every standard error is at most `max(atol, rtol * abs(value))`.

    The result's `stopped` says why it ended: "tolerance", "max_n", "max_seconds", "interrupted"
    (by Ctrl-C) or "failure" (a value was not finite). If a tolerance was not met, it has the flag
    `NOT_CONVERGED`. Its `history` has the estimate at each look. It cannot run under `jit`.

    Args:
        key, f, dist: As for `estimate`.
        rtol, atol: If neither is given, `rtol` is 1e-3. With `rtol=0`, only a limit ends the run.
        min_n: The fewest draws from which an error bar is believed.
        max_n: The most draws, those of a checkpoint included.
        max_seconds: The most time for this call. It ends with the step that is under way.
        checkpoint: A file that is saved as the run goes. The same call goes on from it, also with
            other tolerances, limits or devices.
        save_seconds: The time between two saves.
        progress: Show a bar in a terminal or a notebook, if tqdm is installed.
        args, proposal, controls, points: As for `estimate`.
        gradient, chunk_size, mesh, covariance, diagnostics: As for `estimate`.

    Returns:
        An `Estimate`, with `stopped` and `history`.

    Example:
        >>> import jax, jaxmc as mc
        >>> est = mc.converge(jax.random.key(0), abs, mc.Normal(0, 1), rtol=1e-3)
        >>> print(f"{est.value:.2f}", est.stopped)
        0.80 tolerance
    """
    started, key_data, mesh = time.monotonic(), key_data_of(key), as_mesh(mesh)
    problem = build_problem(
        f, dist, args, proposal, controls, points, gradient, covariance, diagnostics
    )
    if is_traced((problem, key_data, stream_of(key_data))):
        raise TypeError("`converge` cannot run under jit, vmap or grad. Use jaxmc.estimate there.")
    rtol = _USUAL_RTOL if rtol is None and atol is None else rtol
    tolerance = Tolerance(
        _amount(rtol, "rtol", 0), _amount(atol, "atol", 0), as_count(min_n, "min_n", 0)
    )
    deadline = started + _amount(max_seconds, "max_seconds", math.inf)
    save_seconds = _amount(save_seconds, "save_seconds", math.inf)
    max_n = as_count(max_n, "max_n", 128)
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size", 2)

    file = None if checkpoint is None else Checkpoint(checkpoint, problem, key_data)
    state = file and file.read()
    state = state or State(make_schedule(problem, max_n, chunk_size), 0, None, None, None)
    if len(set(from_each_process(mesh, state.done))) > 1:
        raise ValueError("The processes see different checkpoints. Put it where they all can read.")
    run = _Run(arranged(problem, state.schedule), np.asarray(key_data), mesh, state, max_n)
    if file and file.needs_replay and not run.repeats_its_start():
        file.refuse_another()
    if file and mesh is not None and jax.process_index() != mesh.devices.flat[0].process_index:
        file = None

    saved, stopped = -math.inf, ""
    with _noting_interrupts() as interrupts, Bar(progress, "draws") as bar:
        while not (stopped := stopped or run.reason_to_stop(tolerance)):
            run.advance(min(_STEP_SECONDS, max(deadline - time.monotonic(), 0)))
            if file and time.monotonic() - saved >= save_seconds:
                file.write(run.state)
                saved = time.monotonic()
            if bar.is_shown:
                bar.show(run.n, min(tolerance.draws_needed(run.estimate), max_n), run.estimate)
            ends = from_each_process(mesh, 2 if interrupts else time.monotonic() >= deadline)
            stopped = run.reason_to_stop(tolerance) or ("", "max_seconds", "interrupted")[max(ends)]
        if file:
            file.write(run.state)
            remove_drafts(file.path)

    result = run.estimate_with_latest()
    is_short = stopped not in ("tolerance", "failure") and bool(tolerance.rtol or tolerance.atol)
    status = np.int32(result.status | int(Status.NOT_CONVERGED) * is_short)
    on_device = jax.device_put(replace(result, status=status, history=None))
    return report_on(problem, replace(on_device, history=result.history, stopped=stopped))


def _amount(value: Any, name: str, default: float) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if number is not None and not (isinstance(number, numbers.Real) and float(number) >= 0):
        raise ValueError(f"`{name}` must be one number, 0 or more; got {value!r}.")
    return default if number is None else float(number)


class _Run:
    def __init__(
        self, problem: Problem, key_data: np.ndarray, mesh: Mesh | None, state: State, max_n: int
    ) -> None:
        self.plans = state.schedule.plans(problem, mesh)
        self.unprepared = problem
        if state.sums is None:
            sums, shifts = jax.device_get(_begin(problem, key_data, self.plans[0]))
            state = state._replace(sums=sums, shifts=shifts)
        normalisation = problem.normalisation.with_shifts(lambda: state.shifts)
        self.problem, self.key_data, self.state = (
            replace(problem, normalisation=normalisation),
            key_data,
            state,
        )
        self.most = state.schedule.most_units(problem, max_n)
        if not self.most and not state.done:
            raise ValueError(f"`max_n` is too small for {problem.sampler.points!r}. Raise it.")
        self.devices, self.units_a_second = device_count(mesh), 0.0

    @property
    def n(self) -> int:
        return (
            self.state.done * self.state.schedule.unit * self.problem.sampler.error_model.replicates
        )

    @property
    def estimate(self) -> Estimate:
        assert self.state.estimate is not None
        return self.state.estimate

    def _is_at_check(self, done: int) -> bool:
        return done == self.state.schedule.next_check(self.problem, done)

    def reason_to_stop(self, tolerance: Tolerance) -> str:
        if not self.state.done:
            return ""
        if self.estimate.status & FATAL:
            return "failure"
        is_last = self.state.done >= self.most
        if (is_last or self._is_at_check(self.state.done)) and tolerance.is_met(self.estimate):
            return "tolerance"
        return "max_n" if is_last else ""

    def advance(self, seconds: float) -> None:
        """Take about that long, but not past the next check."""
        schedule, done, sums, _, before = self.state
        # Processes must agree on every step, so they take the shortest.
        wanted = min(
            from_each_process(self.plans[0].mesh, min(int(self.units_a_second * seconds), 2**30))
        )
        end = min(schedule.next_check(self.problem, done + 1), self.most)
        last, is_long = schedule.step(
            done, end, max(wanted, self.devices * (schedule.ratio if wanted else 1))
        )
        size, started = schedule.ratio if is_long else 1, time.perf_counter()
        n = last * schedule.unit * self.problem.sampler.error_model.replicates
        span = np.int32(done // size), np.int32(last // size), np.bool_(is_long), float(n)
        sums, estimate = jax.device_get(
            _compiled(self.problem, self.key_data, sums, *span, plans=self.plans)
        )
        self.units_a_second = (last - done) / (time.perf_counter() - started)

        estimate = replace(with_count(estimate, self.problem, n), history=before and before.history)
        if self._is_at_check(last):
            estimate = _recorded(estimate)
        self.state = self.state._replace(done=last, sums=sums, estimate=estimate)

    def repeats_its_start(self) -> bool:
        """Whether a new run gives the first stored estimate in which the values have varied."""
        history = self.estimate_with_latest().history
        assert history is not None
        errors = as_rows(history.stderr) > 0
        look = int(
            np.argmax(errors.sum(axis=1) >= max(errors[-1].sum(), 1)) if errors.any() else -1
        )
        n, first = int(history.n[look]), State(self.state.schedule, 0, None, None, None)
        again = _Run(self.unprepared, self.key_data, self.plans[0].mesh, first, n)
        while again.n < n:
            again.advance(_STEP_SECONDS)
        old, error = (as_rows(rows)[look] for rows in (history.value, history.stderr))
        new = as_rows(jax.tree.map(lambda x: x[None], again.estimate.value))[0]
        rounding = _ROUNDINGS * limits().eps * (abs(old) + error * math.sqrt(n))
        return bool(np.all(abs(new - old) <= _SAME_SHARE * error + rounding))

    def estimate_with_latest(self) -> Estimate:
        return self.estimate if self._is_at_check(self.state.done) else _recorded(self.estimate)


def _recorded(estimate: Estimate) -> Estimate:
    row = History(np.int64(estimate.n), estimate.value, estimate.stderr)
    rows = [jax.tree.map(lambda x: np.asarray(x)[None], row)]
    rows = rows if estimate.history is None else [estimate.history, *rows]
    return replace(estimate, history=jax.tree.map(lambda *x: np.concatenate(x), *rows))


@contextlib.contextmanager
def _noting_interrupts() -> Iterator[list]:
    """A first Ctrl-C is only noted in the list, so that the step can end. A second one raises."""
    noted: list = []

    def note(*_: Any) -> None:
        noted.append(True)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    is_ours &= threading.current_thread() is threading.main_thread()
    try:
        if is_ours:
            signal.signal(signal.SIGINT, note)
        yield noted
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@functools.partial(jax.jit, static_argnums=2)
def _begin(problem: Problem, key_data: Array, plan: Plan) -> tuple[Sums, Shifts | None]:
    prepared = with_shifts(problem, stream_of(key_data), _PILOT_DRAWS)
    return empty_sums(problem, plan), prepared.normalisation.shifts


def _step(
    problem: Problem,
    key_data: Array,
    sums: Sums,
    first: Array,
    last: Array,
    is_long: Array,
    n: Array,
    plans: tuple[Plan, Plan],
) -> tuple[Sums, Estimate]:
    stream = stream_of(key_data)

    def add(plan: Plan) -> Callable[[Sums], Sums]:
        return lambda sums: sum_chunks(problem, stream, plan, first, last, sums)

    sums = (
        add(plans[0])(sums)
        if plans[0] == plans[1]
        else lax.cond(is_long, add(plans[1]), add(plans[0]), sums)
    )
    return sums, finalise(problem, totals_of(problem, stream, sums, n), n)


_compiled = jit_for_cpu(_step, static_argnames=("plans",))
