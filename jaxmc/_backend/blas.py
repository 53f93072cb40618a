"""Keeping NumPy's matrix products to one thread, for a while."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator

import numpy as np

# OpenBLAS's names: in NumPy's wheels, and as a system library.
_NAMES = ("scipy_openblas_{}_num_threads64_", "openblas_{}_num_threads")
_lock = threading.Lock()
_earlier_counts: list[int] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """OpenBLAS's threads spin as they wait, which halves the speed of a compiler beside them.

    Small products gain nothing from threads. With any other BLAS, this does nothing.
    """
    get_count, set_count = _thread_controls()
    with _lock:
        _earlier_counts.append(get_count())
        set_count(1)
    try:
        yield
    finally:
        # Of several threads in here, the last one out restores what the first one found.
        with _lock:
            set_count(_earlier_counts.pop())


@functools.cache
def _thread_controls() -> tuple[Callable[[], int], Callable[[int], None]]:
    for name in _NAMES:
        with contextlib.suppress(AttributeError, OSError):
            library = ctypes.CDLL(np.linalg._umath_linalg.__file__)  # type: ignore[attr-defined]
            return getattr(library, name.format("get")), getattr(library, name.format("set"))
    return lambda: 1, lambda _: None
