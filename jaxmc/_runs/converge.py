"""Running until the error is small enough: a loop on the host around one compiled step."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._auto.advice import AUTO_ADVICE
from .._auto.run import build_auto_problem, for_users
from .._backend.arguments import as_count
from .._backend.devices import as_mesh
from .._backend.pytrees import PyTree, replace
from .._backend.xla.compiling import is_eager
from .._controls.base import BaseControl, as_controls
from .._distributions.base.conversion import converted
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import build_problem
from .._engine.problem import Problem
from .._engine.solve import report_on
from .._io.archive import PathLike
from .._points.base import Points
from .._points.iid import IID
from .._points.sobol import Sobol
from .._results.builder import with_key
from .._results.estimate import Estimate
from .._results.status import Status
from .._streams.stream import key_data_of
from .._tracing.public import public
from .automatic import AutomaticRun, Problems
from .checkpoint import Checkpoint, RunState
from .driver import Saver, as_time_limits, check_same_checkpoint, drive, stamp_of
from .run import Run
from .schedule import make_schedule
from .stopping import as_tolerance

_AUTO_ADVICE = AUTO_ADVICE | {
    Status.NOT_CONVERGED: (
        "The run stopped before it met the tolerance; its error bar still holds. Raise `max_n` or "
        "`max_seconds`, or ask for less. A value near 0 needs `atol`."
    )
}


@public
def converge(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    *,
    method: str | None = None,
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
        method: "auto" chooses the proposal, the control and the points. It starts on plain Sobol
            points, and searches and tunes as `auto` does before it stops. None uses those given.
        rtol, atol: If neither is given, `rtol` is 1e-3. With `rtol=0`, only a limit ends the run.
        min_n: The fewest draws from which an error bar is believed.
        max_n: The most evaluations of `f`, those of a checkpoint and of tuning included.
        max_seconds: The most time for this call. It ends with the step that is under way.
        checkpoint: A file that is saved as the run goes. The same call goes on from it, also with
            other tolerances, limits or devices.
        save_seconds: The time between two saves.
        progress: Show a bar in a terminal or a notebook, if tqdm is installed.
        args, proposal, controls, points: As for `estimate`.
        gradient, chunk_size, mesh, covariance, diagnostics: As for `estimate`.

    Returns:
        An `Estimate`, with `stopped` and `history`; and with `tuned` for `method="auto"`.

    Example:
        >>> import jax, jaxmc as mc
        >>> est = mc.converge(jax.random.key(0), abs, mc.Normal(0, 1), rtol=1e-3)
        >>> print(f"{est.value:.2f}", est.stopped)
        0.80 tolerance
    """
    started, key_data, mesh = time.monotonic(), key_data_of(key), as_mesh(mesh)
    dist = converted(dist, "dist")
    choices = {"proposal": proposal, "controls": controls, "points": points}
    options = {"gradient": gradient, "covariance": covariance, "diagnostics": diagnostics}
    problems = _problems(method, f, dist, args, **choices, **options)
    problem = problems.on_scores if isinstance(problems, Problems) else problems
    if not is_eager((problem, key_data)):
        raise TypeError("`converge` cannot run under jit, vmap or grad. Use jaxmc.estimate there.")
    tolerance = as_tolerance(rtol, atol, as_count(min_n, "min_n", 0))
    limits = as_time_limits(started, max_seconds, save_seconds)
    max_n = as_count(max_n, "max_n", 128)
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size", 2)

    file = None if checkpoint is None else Checkpoint(checkpoint, problem, key_data, bool(method))
    stamp = stamp_of(checkpoint)
    state, words = file.read() if file else None, np.asarray(key_data)
    check_same_checkpoint(mesh, state.done if state else 0)
    run: Run | AutomaticRun
    if isinstance(problems, Problems):
        run = AutomaticRun(problems, words, mesh, state, (max_n, chunk_size), tolerance)
    else:
        state = state or RunState(make_schedule(problem, max_n, chunk_size))
        run = Run(problem, words, mesh, state, max_n)
    if file and file.needs_replay and not run.repeats_its_start():
        file.refuse_another()
    saver = None if file is None else Saver(file.path, lambda: file.record(run.state), stamp)
    stopped = drive(run, tolerance, max_n, limits, saver, mesh, progress)

    result = run.estimate_with_latest()
    is_short = stopped not in ("tolerance", "failure") and bool(tolerance.rtol or tolerance.atol)
    status = np.int32(result.status | int(Status.NOT_CONVERGED) * is_short)
    on_device = jax.device_put(replace(result, status=status, history=None))
    result = with_key(replace(on_device, history=result.history, stopped=stopped), key_data)
    if method is None:
        return report_on(problem, result, key=key)
    return report_on(problem, replace(result, tuned=for_users(result.tuned, dist)), _AUTO_ADVICE)


def _problems(
    method: str | None, f: Callable, dist: Distribution, args: PyTree, **options: Any
) -> Problem | Problems:
    if method is None:
        return build_problem(f, dist, args, **options)
    if method != "auto":
        raise ValueError(f'`method` must be "auto" or None; got {method!r}.')
    given = [options.pop(name) for name in ("proposal", "controls", "points")]
    if given[0] is not None or as_controls(given[1]) or not isinstance(given[2], IID):
        raise ValueError(
            'method="auto" chooses its own `proposal`, `controls` and `points`. Leave those out, '
            "or leave out `method`."
        )
    on_scores = build_auto_problem(f, "f", dist, args, **options)
    if not on_scores.sampler.can_draw_target:
        return Problems(None, on_scores)
    return Problems(build_problem(f, dist, args, points=Sobol(), **options), on_scores)
