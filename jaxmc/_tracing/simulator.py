"""Running a user's host function on a batch: in pieces, side by side, and only where needed."""

import contextlib
import dataclasses
import functools
import queue
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

import jax
import numpy as np

from .host_errors import INTERRUPTED, interrupts, raise_if_interrupted, remembered
from .host_log import EvaluationLog, describe_inputs

# An executor gets a batched function's draws in at most this many pieces.
_MOST_PIECES = 64
# A call trusts a log once it has seen the function give this many different values of it again,
_VALUES_TO_CONFIRM = 3
# each to this share.
_SAME_VALUE = 1e-9

_Taker = Callable[[np.ndarray, np.ndarray], None]
_Failure = tuple[np.ndarray, BaseException]


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """The arguments of `on_host`."""

    fn: Callable
    shape: tuple[int, ...]
    kind: np.dtype
    batched: bool
    executor: Executor | None = None
    log: EvaluationLog | None = None
    version: int | str | None = None

    def __call__(self, x: Any, args: tuple) -> np.ndarray:
        """The values for the draws along the first axis of each array in `x`."""
        batch = _Batch(self, x, args)
        with self.log.watching() if self.log else contextlib.nullcontext():
            batch.evaluate(batch.take_from_log())
        return batch.values


class _Batch:
    """Draws are known by their places in the batch."""

    def __init__(self, simulator: Simulator, x: Any, args: tuple) -> None:
        self.simulator, self.x, self.args, self.log = simulator, x, args, simulator.log
        self.values = np.empty((len(jax.tree.leaves(x)[0]), *simulator.shape), simulator.kind)
        self.inputs = describe_inputs(x, args) if self.log else []
        self.interrupts = interrupts()

    def take_from_log(self) -> np.ndarray:
        """Fill in the values that are known, and give the places of the others."""
        if self.log is None:
            return np.arange(len(self.values))
        found = self.log.find(self.inputs)
        is_known = np.array([value is not None for value in found])
        if is_known.any():
            self.values[is_known] = [value for value in found if value is not None]
            self._confirm(np.flatnonzero(is_known), self.log.confirmed)
        return np.flatnonzero(~is_known)

    def _confirm(self, places: np.ndarray, confirmed: set[bytes]) -> None:
        """Evaluate a few logged draws again, which sees a change in a file or an outside program.

        They have the least and the greatest value, and lie on the two sides of the greatest's rim.
        """
        if len(confirmed) >= _VALUES_TO_CONFIRM:
            return
        sizes = self.values[places].astype(complex).reshape(len(places), -1).sum(axis=1)
        ranks = np.unique(sizes, return_inverse=True)[1]
        is_top, tried = ranks == ranks.max(), [ranks.argmin(), ranks.argmax()]
        if not is_top.all():
            x = np.hstack(
                [leaf[places].reshape(len(places), -1) for leaf in jax.tree.leaves(self.x)]
            )
            x = x / np.maximum(np.ptp(x.astype(float), axis=0), np.finfo(float).tiny)
            for side in (~is_top, is_top):
                tried.append(
                    np.where(side, np.square(x - x[tried[-1]]).sum(axis=1), np.inf).argmin()
                )
        new = [place for place in np.unique(places[tried]) if self._name(place) not in confirmed]
        self._run(list(np.array(new, int)[:, None]), self._compare)
        confirmed.update(map(self._name, new))

    def _name(self, place: int) -> bytes:
        return self.values[place].tobytes()

    def _compare(self, piece: np.ndarray, values: np.ndarray) -> None:
        assert self.log is not None
        if not np.allclose(values, self.values[piece], _SAME_VALUE, 0, equal_nan=True):
            message = (
                f"on_host: `fn` now gives {values[0]} at x = {self._shown(piece[0])}, and "
                f"{self.log.path} has {self.values[piece[0]]}. So that is the log of another "
                "function, or `fn` is noisy. To start afresh, give another `version` or path."
            )
            raise remembered(ValueError(message))

    def evaluate(self, places: np.ndarray) -> None:
        pieces: Any = places[:, None]
        if self.simulator.batched and len(places):
            most = _MOST_PIECES if self.simulator.executor else 1
            pieces = np.array_split(places, min(most, len(places)))
        self._run(pieces, self._keep)

    def _run(self, pieces: Sequence[np.ndarray], take: _Taker) -> None:
        """Give `take` the values of each piece as it ends, or raise for the draw that fails."""
        if (failure := self._attempt(pieces, take)) is None:
            return
        piece, error = failure
        # A batch that fails is halved, until one draw is left or both halves pass.
        while len(piece) > 1 and not isinstance(error, BrokenExecutor):
            if (failure := self._attempt(np.array_split(piece, 2), take)) is None:
                break
            piece, error = failure
        raise self._explained(piece, error)

    def _attempt(self, pieces: Sequence[np.ndarray], take: _Taker) -> _Failure | None:
        if self.simulator.executor is not None:
            return self._attempt_side_by_side(pieces, take, self.simulator.executor)
        for piece in pieces:
            raise_if_interrupted(self.interrupts)
            try:
                result = self.simulator.fn(self._draws(piece), *self.args)
            except Exception as error:
                return piece, error
            except KeyboardInterrupt:
                raise remembered(KeyboardInterrupt(INTERRUPTED)) from None
            take(piece, self._checked(piece, result))
        return None

    def _attempt_side_by_side(
        self, pieces: Sequence[np.ndarray], take: _Taker, executor: Executor
    ) -> _Failure | None:
        """After a failure nothing more starts, but what has started is waited for and taken."""
        futures: dict[Future, np.ndarray] = {}
        # Unlike `as_completed`, a queue also hears of a future that is cancelled and never runs.
        ended: queue.SimpleQueue[tuple[Future, BaseException | None]] = queue.SimpleQueue()

        def on_end(piece: np.ndarray, future: Future) -> None:
            """A thread logs its value before it starts another draw, so a crash cannot lose it."""
            try:
                if not future.cancelled() and future.exception() is None:
                    take(piece, self._checked(piece, future.result()))
            except BaseException as refusal:
                ended.put((future, refusal))
            else:
                ended.put((future, None))

        failure: _Failure | None = None
        waiting, window = list(reversed(pieces)), _dask_window(executor)
        try:
            while waiting or futures:
                while waiting and len(futures) < (window or len(pieces)):
                    future = self._submit(executor, waiting[-1], {"pure": False} if window else {})
                    futures[future] = waiting.pop()
                    future.add_done_callback(functools.partial(on_end, futures[future]))
                future, refusal = ended.get()
                if refusal is not None:
                    raise refusal
                raise_if_interrupted(self.interrupts)
                piece = futures.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                if error is not None and failure is None:
                    failure, waiting = (piece, error), []
                    _cancel(() if window else futures)
        except KeyboardInterrupt:
            raise remembered(KeyboardInterrupt(INTERRUPTED)) from None
        finally:
            _cancel(() if window else futures)
        return failure

    def _submit(self, executor: Executor, piece: np.ndarray, options: dict) -> Future:
        try:
            return executor.submit(self.simulator.fn, self._draws(piece), *self.args, **options)
        except RuntimeError as error:
            message = (
                f"on_host: the executor takes no more tasks ({error}). Make the call inside its "
                "`with` block, or give on_host a new one."
            )
            raise remembered(jax.errors.JaxRuntimeError(message)) from error

    def _explained(self, piece: np.ndarray, error: BaseException) -> Exception:
        where = "at" if len(piece) == 1 else f"for a batch of {len(piece)} draws, which starts with"
        kept = f" The other values are kept in {self.log.path}." if self.log else ""
        explained = jax.errors.JaxRuntimeError(
            f"on_host: `fn` raised {error!r} {where} x = {self._shown(piece[0])}. Mend `fn`, or "
            f"keep the law away from such inputs.{kept}"
        )
        explained.__cause__ = error
        return remembered(explained)

    def _draws(self, piece: np.ndarray) -> Any:
        """A copy, since users' code may write into its argument."""
        if self.simulator.batched:
            return jax.tree.map(lambda leaf: leaf[piece], self.x)
        return jax.tree.map(lambda leaf: leaf[piece[0]].copy(), self.x)

    def _shown(self, place: int) -> str:
        """With every digit, so that the user can try it again."""
        return str(jax.tree.map(lambda leaf: leaf[place].tolist(), self.x))

    def _checked(self, piece: np.ndarray, result: Any) -> np.ndarray:
        if result is None:
            raise remembered(ValueError("on_host: `fn` returned None. It must return its value."))
        values = np.asarray(result) if self.simulator.batched else np.asarray(result)[None]
        shape, kind = (len(piece), *self.simulator.shape), self.simulator.kind
        if values.shape != shape or not np.can_cast(values.dtype, kind, "same_kind"):
            message = (
                f"on_host: `fn` returned {values.dtype} of shape {values.shape} for {len(piece)} "
                f"draws, not {kind} of shape {shape}. Give on_host the `shape` and the `dtype` of "
                "one value, or batched=False if `fn` takes one draw."
            )
            raise remembered(ValueError(message))
        return values

    def _keep(self, piece: np.ndarray, values: np.ndarray) -> None:
        self.values[piece] = values
        if self.log:
            self.log.add([self.inputs[place] for place in piece], list(self.values[piece]))


def _dask_window(executor: Any) -> int | None:
    """How many tasks Dask should have at once; None for any other executor.

    Dask would cancel a task that has started, so none is cancelled, and few wait. It would also
    answer for a task that it has seen before, unless that is marked as not pure.
    """
    if type(executor).__module__.partition(".")[0] != "distributed":
        return None
    return 2 * max(sum(executor._client.nthreads().values()), 1)


def _cancel(futures: Iterable[Future]) -> None:
    for future in futures:
        future.cancel()
