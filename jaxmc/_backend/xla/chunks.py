"""How much work to give one kernel."""

import os

import jax

from ..precision import float_dtype

_BYTES_PER_CORE, _MOST_CORES = 2**20, 16
_ACCELERATOR_BYTES = 2**26


def numbers_at_once() -> int:
    """How many numbers a kernel should cover: enough to pay for its start, and in the cache."""
    if jax.default_backend() != "cpu":
        return _ACCELERATOR_BYTES // float_dtype().itemsize
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _BYTES_PER_CORE * min(cores or 1, _MOST_CORES) // float_dtype().itemsize
