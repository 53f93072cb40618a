"""What tuning for one set of arguments and for a family have in common."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from .._backend.progress import Bar
from .._engine.problem import Problem
from .._results.status import Status, status_from
from .._streams.labels import Label
from .._streams.stream import derive, stream_of
from .._tracing.closure import Closure
from .._tracing.traced import has_fixed_noise
from .descent import Descent, Optimizer
from .parameters import Frozen

open_bars: list[Bar] = []
"""The bar that a compiled descent reports to. As an argument, it would be compiled in."""


class Settings(NamedTuple):
    pairs: int
    steps: int
    defensive: float
    frozen: Frozen
    optimizer: Optimizer | None
    family: str | None
    mesh: Mesh | None
    is_shown: bool

    @property
    def on_step(self) -> Callable | None:
        return functools.partial(_show_step, self.steps) if self.is_shown else None


class Training(NamedTuple):
    """A problem that depends on the parameters of its controls."""

    problem_at: Closure
    start: list[list[Array]]
    """For each control, the parameters that are trained."""


def status_of(problem: Problem, descent: Descent, lost: Array | bool = False) -> Array:
    is_finite = descent.n_nonfinite == 0
    flags = {
        Status.NONFINITE: ~is_finite,
        Status.NOTHING_SEEN: jnp.all(descent.log_variances == -jnp.inf) & is_finite,
        Status.DIVERGED: descent.diverged,
        Status.LOST_REGION: lost,
        Status.FIXED_KEY: has_fixed_noise(problem),
    }
    return status_from(flags)


def _show_step(steps: int, index: Any, log_variance: Any) -> None:
    open_bars[0].show(int(index) + 1, steps, f"variance {math.exp(min(log_variance, 700)):.3g}")


def descent_stream(key_data: Array) -> Array:
    return derive(stream_of(key_data), Label.DESCENT)
