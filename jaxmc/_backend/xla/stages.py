"""A long computation as several programs, which compile side by side."""

import functools
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from .compiling import cpu_options, is_outermost_on_cpu


class Stage(NamedTuple):
    function: Callable
    """It takes the static settings, the inputs, and the result of each earlier stage."""
    runs_briefly: bool = True
    """Whether it takes more time to compile than to run, and should be optimised less."""


def run_stages(stages: Sequence[Stage], settings: Hashable, *inputs: Any) -> Any:
    """The result of the last stage.

    Tracing and half of XLA's work use one core, so each stage compiles while the next is traced.
    JAX caches every step of that, so a second call compiles nothing.
    """
    values, shapes, programs = list(inputs), list(inputs), []
    # Shapes alone do not say on which devices an earlier stage leaves its result.
    placed = (getattr(leaf, "committed", False) for leaf in jax.tree.leaves(inputs))
    takes_options = is_outermost_on_cpu(inputs)
    if not takes_options or any(placed) or jax.config.values["jax_disable_jit"]:
        for stage in stages:
            values.append(_jitted(stage, takes_options)(settings, *values))
        return values[-1]

    with ThreadPoolExecutor(len(stages)) as threads:
        for stage in stages:
            lowered = _jitted(stage, True).lower(settings, *shapes)
            programs.append(threads.submit(lowered.compile))
            shapes.append(lowered.out_info)
        for program in programs:
            values.append(program.result()(*values))
    return values[-1]


@functools.cache
def _jitted(stage: Stage, takes_options: bool) -> Any:
    options = cpu_options(stage.runs_briefly) if takes_options else None
    return jax.jit(stage.function, static_argnums=0, compiler_options=options)
