"""A user's function as a program and the arrays that it reads.

It is traced again at each call, and compiled code is looked up by the program, not by the
function's identity. So a lambda written inside a loop compiles once, arrays that the function
closes over can be differentiated, and a changed global variable is seen, unless JAX's own cache of
a `jit` or `scan` body hides it.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.jaxprs import all_equations, array_sizes
from .._backend.modes import users_promotion
from .._backend.precision import float_dtype, limits
from .._backend.pytrees import PyTree, pytree, static
from .._backend.xla.rewrites import on_batch
from .._numerics.elementary import log, log1p
from .capture import capture
from .dependence import BLEND, DRAW, union
from .form import Form
from .layout import Layout, flatten_values
from .program import Program

_NEEDS_A_VALUE = (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError)
_STEPS_OF_A_HOST_CALL = {"pure_callback", "bitcast_convert_type"}


@pytree
class Traced:
    """A function of one draw, with a vector of values."""

    constants: list
    arguments: list
    program: Program = static()
    layout: Layout = static()

    def __repr__(self) -> str:
        return "<function>"

    def __call__(self, draws: Array) -> Array:
        """The values for a batch of draws, with shape (columns, batch)."""
        logarithms = {"log": log, "log1p": log1p}
        return on_batch(self.program.jaxpr, self.constants, draws, self.arguments, logarithms)[0]

    def as_written(self, x: Array) -> Array:
        """The values for one draw, with none of its operations replaced."""
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x, *self.arguments)[0]

    def entrywise(self, x: Array) -> Array:
        """A function from one number to one number, applied to each entry."""
        return self(x.ravel())[0].reshape(x.shape)

    @property
    def may_jump(self) -> bool:
        """Whether it has an operation that can be discontinuous in the draw."""
        return any(
            step.may_jump or step.makes_step_of_pole for step in self.program.flow.all_steps()
        )

    @property
    def has_kinks(self) -> bool:
        """Whether it has an operation that is not analytic in the draw."""
        return any(step.has_kink for step in self.program.flow.all_steps())

    @property
    def may_have_corners(self) -> bool:
        """Whether it gives whole numbers, or joins its inputs only by comparing and choosing."""
        is_blended = union(self.program.flow.outputs) & BLEND
        return all(self.layout.mark("bi")) or (self.has_kinks and not is_blended)

    @property
    def is_smooth(self) -> bool:
        """Whether it has no kinks, but in calls to the host that are declared to be smooth."""
        kinks = {step.name for step in self.program.flow.all_steps() if step.has_kink}
        callbacks = self.program.callbacks
        is_declared = callbacks and all(getattr(call, "is_smooth", False) for call in callbacks)
        return kinks <= (_STEPS_OF_A_HOST_CALL if is_declared else set())

    @property
    def may_blow_up(self) -> bool:
        """Whether it has an operation that can be infinite at a finite draw."""
        return any(step.may_blow_up for step in self.program.flow.all_steps())

    @property
    def reads_last_digits(self) -> bool:
        """Whether it takes a remainder of the draw, or tests it for equality."""
        steps = self.program.flow.all_steps()
        return any(step.name in ("rem", "eq", "ne") and union(step.marks) & DRAW for step in steps)

    @property
    def calls_host(self) -> bool:
        return bool(self.program.callbacks)

    @property
    def has_side_effects(self) -> bool:
        """Whether it prints, or runs foreign code. Two threads must not run it at once."""
        names = {equation.primitive.name for equation in all_equations(self.program.jaxpr)}
        return bool(self.program.jaxpr.effects) or self.calls_host or "ffi_call" in names

    @property
    def footprint(self) -> int:
        """The size of the largest array that is computed from a draw."""
        return max([1, *(size for size, _ in self._arrays())])

    def memory(self, keeps_steps: bool = False) -> int:
        """The size of all those arrays. A reverse pass keeps them for each step of a loop."""
        return sum(size * (steps if keeps_steps else 1) for size, steps in self._arrays())

    def _arrays(self) -> Iterator[tuple[int, int]]:
        steps = self.program.flow.steps
        return array_sizes(step.equation for step in steps if union(step.marks) & DRAW)


def traced_in(tree: PyTree) -> list[Traced]:
    """The users' functions in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]


def has_fixed_noise(tree: PyTree) -> bool:
    """Whether a user's function in a pytree gives every draw the same random numbers."""
    return any(function.program.flow.has_fixed_noise for function in traced_in(tree))


def trace(function: Callable, name: str, form: Form, args: tuple, stack: bool = False) -> Traced:
    """Trace `function(x, *args)`, with errors that say how to write it for JAX.

    With `stack`, a list or tuple of values is read as one array.
    """
    if not callable(function):
        raise TypeError(f"`{name}` must be a function of one draw; got {function!r}.")
    # Python numbers in `args` are inputs, so that a new value compiles nothing. If the function
    # cannot take them so, as with a shape or a switch, they are fixed: first the whole numbers.
    leaves = jax.tree.leaves(args)
    kinds: list[tuple[type, ...]] = [(int, float, complex), (float, complex), ()]
    inputs = dict.fromkeys(tuple(_is_input(leaf, kind) for leaf in leaves) for kind in kinds)
    has_counts = any(entry.kind == "count" for entry in form.entries)
    integers = [("index",), ("index", "count")][: 1 + has_counts]
    *hopeful, last = itertools.product(inputs, integers)
    for attempt in hopeful:
        try:
            traced = _trace(function, name, form, args, stack, *attempt)
        except (TypeError, IndexError, ValueError):
            continue
        # Python code on the host needs no trace, and may count with an int.
        passes_int = any(
            flag and type(x) is int for x, flag in zip(leaves, attempt[0], strict=True)
        )
        if not (passes_int and traced.calls_host):
            return traced
    with explaining_trace_errors(name):
        try:
            return _trace(function, name, form, args, stack, *last)
        except (TypeError, IndexError) as error:
            error.add_note(
                f"`{name}` was called with one draw of shape {form.describe('shape')} and "
                f"{len(args)} more arguments. The distribution's parameters, or the bounds, set "
                "that shape. Several `args` go in a tuple."
            )
            raise


@contextlib.contextmanager
def explaining_trace_errors(name: str) -> Iterator[None]:
    """Turn JAX's errors from tracing a user's function into ones that say how to write it."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passes a JAX value to NumPy or SciPy, which JAX cannot compile. Use "
            "jax.numpy and jax.scipy instead, and index NumPy arrays as jnp.asarray(array)[i]. "
            "Code that must stay NumPy can be wrapped in jaxmc.on_host."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches on a JAX value, with `if`, `and`, `or`, `min` or `max`, which JAX "
            "cannot compile. Use jnp.where(condition, a, b), `&`, `|`, jnp.minimum or jnp.maximum."
        ) from error
    except _NEEDS_A_VALUE as error:
        raise TypeError(
            f"`{name}` turns a JAX value into a Python number, as `math`, float() and int() do, "
            "which JAX cannot compile. Use jax.numpy's functions and x.astype(...) instead."
        ) from error


def _is_input(leaf: Any, python_types: tuple[type, ...]) -> bool:
    if type(leaf) is int:
        # It goes in as a float, since JAX's integers overflow where Python's do not.
        return int in python_types and abs(leaf) <= 2 ** (limits().nmant + 1)
    return (
        isinstance(leaf, (Array, np.ndarray, np.generic, *python_types)) and type(leaf) is not bool
    )


def trace_scalar(function: Callable, name: str, form: Form) -> Traced:
    """`trace`, for a function that must give one real number."""
    traced = trace(function, name, form, ())
    if traced.layout.columns != 1:
        raise TypeError(
            f"`{name}` must return one real number for one draw; "
            f"it returns {traced.layout.columns}. "
            "If it is a log density of independent entries, return their sum."
        )
    return traced


def _trace(
    function: Callable,
    name: str,
    form: Form,
    args: tuple,
    stack: bool,
    is_input: tuple,
    integers: tuple[str, ...],
) -> Traced:
    leaves, structure = jax.tree.flatten(args)
    inputs = [leaf for leaf, flag in zip(leaves, is_input, strict=True) if flag]
    inputs = [float(leaf) if type(leaf) is int else leaf for leaf in inputs]
    layouts = []

    def flat(x: Array, *traced: Array) -> Array:
        remaining = iter(traced)
        filled = [next(remaining) if flag else v for v, flag in zip(leaves, is_input, strict=True)]
        draw = form.present(x, integers)
        with users_promotion():
            values = function(draw, *jax.tree.unflatten(structure, filled))
        if stack and isinstance(values, list | tuple):
            values = jnp.asarray(values)
        columns, layout = flatten_values(values, name)
        layouts.append(layout)
        return columns

    jaxpr, constants, _ = capture(flat, jax.ShapeDtypeStruct(form.shape, float_dtype()), *inputs)
    program = Program(jaxpr, getattr(function, "__name__", ""), -1 - len(inputs))
    return Traced(constants, inputs, program, layouts[0])
