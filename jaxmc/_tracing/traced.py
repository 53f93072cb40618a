"""A user's function as a program and the arrays that it reads.

It is traced again at each call, and compiled code is looked up by the program, not by the
function's identity. So a changed global variable is never stale, a lambda written inside a loop
compiles once, and arrays that the function closes over can be differentiated.
"""

import contextlib
import hashlib
import itertools
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.arrays import float_dtype, limits
from .._numerics.pytrees import pytree, static
from .form import Form
from .layout import Layout, flatten_values
from .rewrites import with_fast_forms

_NEEDS_A_VALUE = (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError)
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "argmax", "argmin"}
_JUMPS = _COMPARISONS | {"floor", "ceil", "round", "rem", "gather", "pure_callback"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
_LIBRARIES = [
    f"{folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1])
]


class Program:
    """A jaxpr that compares equal to any other that computes the same."""

    def __init__(self, jaxpr: Any, function: Callable) -> None:
        self.jaxpr, self.name = jaxpr, getattr(function, "__name__", "")
        text = str(jaxpr)
        opaque = any(map(_is_opaque, _all_equations(jaxpr)))
        self._function = function if opaque else None
        self._identity = (text, id(self._function), tuple(map(_digest, _hidden_constants(jaxpr))))

    def digest(self) -> bytes:
        """The same in every process that has the same JAX."""
        text = re.sub(r"0x[0-9a-f]+|\S+\.py:\d+", "", self._identity[0])
        return hashlib.sha256(
            text.encode() + b"".join(map(_content_digest, _hidden_constants(self.jaxpr)))
        ).digest()

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._identity == other._identity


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
        jaxpr = with_fast_forms(self.program.jaxpr)

        def one(x: Array) -> Array:
            return jax.core.eval_jaxpr(jaxpr, self.constants, x, *self.arguments)[0]

        return jax.vmap(one, in_axes=-1, out_axes=-1)(draws)

    def entrywise(self, x: Array) -> Array:
        """A function from one number to one number, applied to each entry."""
        return self(x.ravel())[0].reshape(x.shape)

    @property
    def may_jump(self) -> bool:
        """Whether it has an operation that can be discontinuous in the draw."""
        return self._uses(_JUMPS)

    @property
    def has_kinks(self) -> bool:
        """Whether it has an operation that is not analytic in the draw."""
        return self._uses(_JUMPS | _KINKS)

    @property
    def calls_host(self) -> bool:
        return self._uses({"pure_callback"})

    def _uses(self, names: set[str]) -> bool:
        equations = (e for outer in self._varying() for e in _with_nested(outer))
        return any(equation.primitive.name in names for equation in equations)

    def _varying(self) -> Iterator[Any]:
        """The outermost equations that depend on the draw."""
        jaxpr = self.program.jaxpr
        varying = {id(jaxpr.invars[len(jaxpr.invars) - len(self.arguments) - 1])}
        for equation in jaxpr.eqns:
            if any(id(variable) in varying for variable in equation.invars):
                varying.update(id(variable) for variable in equation.outvars)
                yield equation

    @property
    def footprint(self) -> int:
        """The size of the largest array that is computed from a draw."""
        outputs = (v for outer in self._varying() for e in _with_nested(outer) for v in e.outvars)
        return max([1, *(math.prod(getattr(v.aval, "shape", ())) for v in outputs)])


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
            return _trace(function, name, form, args, stack, *attempt)
        except (TypeError, IndexError, ValueError):
            continue
    with explaining(name):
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
def explaining(name: str) -> Iterator[None]:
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
        values = function(form.present(x, integers), *jax.tree.unflatten(structure, filled))
        if stack and isinstance(values, list | tuple):
            values = jnp.asarray(values)
        columns, layout = flatten_values(values, name)
        layouts.append(layout)
        return columns

    closed = jax.make_jaxpr(flat)(jax.ShapeDtypeStruct(form.shape, float_dtype()), *inputs)
    return Traced(list(closed.consts), inputs, Program(closed.jaxpr, function), layouts[0])


def _nested(equation: Any) -> Iterator[Any]:
    """The jaxprs, open or closed, among an equation's parameters."""
    for parameter in equation.params.values():
        for item in parameter if isinstance(parameter, tuple | list) else (parameter,):
            if hasattr(item, "eqns"):
                yield item


def _all_equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from _with_nested(equation)


def _with_nested(equation: Any) -> Iterator[Any]:
    yield equation
    for inner in _nested(equation):
        yield from _all_equations(inner)


def _is_opaque(equation: Any) -> bool:
    """Whether it holds Python code that its text does not show: a callback, or a user's rule."""
    name = equation.primitive.name
    if not name.startswith("custom_"):
        return "callback" in name
    sources = [
        str(getattr(inner, "jaxpr", inner).debug_info.func_src_info) for inner in _nested(equation)
    ]
    return not sources or not all(any(home in source for home in _LIBRARIES) for source in sources)


def _hidden_constants(jaxpr: Any) -> Iterator[Any]:
    """The values inside a jaxpr, which its text may shorten or leave out."""
    literal = jax.extend.core.Literal
    yield from (v.val for v in getattr(jaxpr, "jaxpr", jaxpr).outvars if type(v) is literal)
    for equation in jaxpr.eqns:
        yield from (v.val for v in equation.invars if type(v) is literal)
        for inner in _nested(equation):
            yield from getattr(inner, "consts", ())
            yield from _hidden_constants(inner)


def _digest(value: Any) -> Any:
    if isinstance(value, Array) and value.size > 4096:
        return id(value)  # Immutable, and kept alive by the Program that holds its jaxpr.
    return _content_digest(value)


def _content_digest(value: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes(), digest_size=16).digest()
