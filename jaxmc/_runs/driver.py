"""The loop on the host: it advances a run, saves it, shows it, and heeds the clock and Ctrl-C."""

import contextlib
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
from jax.sharding import Mesh

from .._backend.arguments import as_amount
from .._backend.devices import from_each_process
from .._backend.progress import Bar
from .._io.archive import PathLike, remove_drafts
from .._results.estimate import Estimate
from .checkpoint import write_checkpoint
from .run import STEP_SECONDS
from .stopping import Tolerance


class Steppable(Protocol):
    @property
    def n(self) -> int: ...

    @property
    def estimate(self) -> Estimate: ...

    def reason_to_stop(self, tolerance: Tolerance) -> str: ...

    def advance(self, seconds: float) -> None: ...


class TimeLimits(NamedTuple):
    deadline: float
    save_seconds: float


class Saver:
    """It writes a run's checkpoint, unless another run has written there since it last looked."""

    def __init__(self, path: PathLike, record: Callable[[], dict[str, Any]], stamp: Any) -> None:
        self.path, self._record, self._stamp = path, record, stamp

    def save(self) -> None:
        record = self._record()
        if stamp_of(self.path) not in (self._stamp, None):
            raise ValueError(
                f"Another run has written to {os.fspath(self.path)} since this one began, and it "
                "was left as it is. Give each run its own `checkpoint`."
            )
        write_checkpoint(self.path, record)
        self._stamp = stamp_of(self.path)


def stamp_of(path: PathLike | None) -> tuple | None:
    """What changes whenever the file is replaced."""
    found = os.stat(path) if path is not None and os.path.exists(path) else None
    return found and (found.st_ino, found.st_mtime_ns, found.st_size)


def as_time_limits(started: float, max_seconds: Any, save_seconds: Any) -> TimeLimits:
    deadline = started + as_amount(max_seconds, "max_seconds", math.inf)
    return TimeLimits(deadline, as_amount(save_seconds, "save_seconds", math.inf))


def check_same_checkpoint(mesh: Mesh | None, units_done: int) -> None:
    if len(set(from_each_process(mesh, units_done % 2**31))) > 1:
        raise ValueError("The processes see different checkpoints. Put it where they all can read.")


def drive(
    run: Steppable,
    tolerance: Tolerance,
    max_n: int,
    limits: TimeLimits,
    saver: Saver | None,
    mesh: Mesh | None,
    progress: bool,
) -> str:
    """Advance the run until it has a reason to stop, which is the result."""
    if mesh is not None and jax.process_index() != mesh.devices.flat[0].process_index:
        saver = None
    (deadline, save_seconds), saved, stopped = limits, -math.inf, ""
    with _noting_interrupts() as interrupts, Bar(progress, "draws") as bar:
        while not (stopped := stopped or run.reason_to_stop(tolerance)):
            run.advance(min(STEP_SECONDS, max(deadline - time.monotonic(), 0)))
            if saver and time.monotonic() - saved >= save_seconds:
                saver.save()
                saved = time.monotonic()
            if bar.is_shown:
                bar.show(run.n, min(tolerance.draws_needed(run.estimate), max_n), run.estimate)
            ends = from_each_process(mesh, 2 if interrupts else time.monotonic() >= deadline)
            stopped = run.reason_to_stop(tolerance) or ("", "max_seconds", "interrupted")[max(ends)]
        if saver:
            saver.save()
            remove_drafts(saver.path)
    return stopped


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
