"""Threads: one for each input of a compiled program, and only one for BLAS."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import threadpoolctl

from .xla.chunks import core_count

T = TypeVar("T")
_blas_lock = threading.Lock()
_blas_limits: list[threadpoolctl.threadpool_limits] = []


def side_by_side(program: Callable[..., T], inputs: Sequence[tuple]) -> list[T]:
    """The first input runs in the caller's thread. JAX runs one thread's programs in turn."""
    others = [_workers().submit(program, *arguments) for arguments in inputs[1:]]
    return [program(*inputs[0]), *(other.result() for other in others)]


def in_own_thread(program: Callable[..., T], *arguments: object) -> T:
    """XLA may hold the thread that starts a program with callbacks, which then hears no Ctrl-C."""
    own = ThreadPoolExecutor(1, thread_name_prefix="jaxmc")
    running = own.submit(program, *arguments)
    own.shutdown(wait=False)
    return running.result()


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), thread_name_prefix="jaxmc")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads spin as they wait, which halves the speed of a compiler beside them."""
    with _blas_lock:
        _blas_limits.append(threadpoolctl.threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        # Of several threads in here, the last one out restores what the first one found.
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()
