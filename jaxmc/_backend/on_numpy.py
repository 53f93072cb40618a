"""Functions of arrays that an eager call runs on NumPy, so that it compiles nothing."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .arrays import using_numpy
from .precision import as_float64, as_working_numpy
from .xla.compiling import CpuProgram, may_use_numpy

T = TypeVar("T")


def on_numpy_if_eager(function: Callable[..., T]) -> Callable[..., T]:
    """`function` is written against `xp`. Under a trace or on placed arrays it is one program."""
    program = CpuProgram(function, runs_briefly=True)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if not may_use_numpy(args):
            return program(*args)
        with using_numpy():
            result = as_working_numpy(function(*as_float64(args)))
        return jax.device_put(result)

    return call
