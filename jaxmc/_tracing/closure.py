"""A user's function of pytrees as a program and the arrays that it reads (see `traced.py`)."""

import inspect
from collections.abc import Callable
from typing import Any

import jax

from .._backend.pytrees import pytree, static
from .capture import capture
from .program import Program, identity_of
from .traced import explaining_trace_errors


@pytree
class Closure:
    constants: list
    program: Program = static()
    structure: Any = static()

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, results)


def close(function: Callable, name: str, *examples: Any) -> Closure:
    """Trace a function for arguments like `examples`. The first is the one that is random."""
    with explaining_trace_errors(name):
        jaxpr, constants, shapes = capture(function, *examples)
    program = Program(jaxpr, name, -len(jax.tree.leaves(examples)))
    return Closure(constants, program, jax.tree.structure(shapes))


def takes_a_key(function: Callable) -> bool:
    """Whether it is called as function(key, x), and not as function(x)."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return sum(p.default is p.empty for p in positional) >= 2


class Snapshot:
    """A traced function with its constants, equal to any other that computes the same."""

    def __init__(self, closure: Closure) -> None:
        self.closure = closure
        self._identity = closure.program, tuple(map(identity_of, closure.constants))

    def __call__(self, *args: Any) -> Any:
        return self.closure(*args)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._identity == other._identity
