"""When two traced functions are the same, so that one may use the other's compiled code.

The text of a jaxpr does not show everything. It shortens constants, prints all callbacks alike, and
leaves out the rules for derivatives. Each of those is compared apart.
"""

import functools
import hashlib
import re
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.jaxprs import (
    COMPOSITE,
    all_equations,
    is_inexact,
    is_literal,
    nested,
    opened,
    run_equation,
)
from .dependence import FRESH_DRAW, Flow, follow
from .form import is_key

_RULE_ORDERS = 2
"""Custom rules are compared up to this derivative."""
_HAS_RULE = ("custom_jvp_call", "custom_vjp_call", COMPOSITE)
_PRINTED_WHOLE = (type(None), bool, int, float, complex, str, np.dtype, np.generic)
# A larger JAX array is known by its identity, since hashing it at each call would be slow.
_LARGEST_HASHED = 4096
_PACKAGE = str(Path(__file__).parents[1])
# JAX keeps the jaxpr of a jitted function, so its rules need to be traced only once.
_rules_seen: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Program:
    """A jaxpr that compares equal only to others that compute the same.

    `draw` is the place among its last inputs, counted from the end, of the one that is random.
    """

    def __init__(self, jaxpr: Any, name: str = "", draw: int = -1) -> None:
        self.jaxpr, self.name, self._draw = jaxpr, name, draw
        self._text = str(jaxpr)
        self._identity = self._text, _unprinted(jaxpr, _RULE_ORDERS)

    @functools.cached_property
    def flow(self) -> Flow:
        """Which of its operations depend on the draw."""
        return follow(self.jaxpr, [FRESH_DRAW] + [0] * (-self._draw - 1))

    @property
    def callbacks(self) -> list[Any]:
        """The Python functions that give it values from the host."""
        equations = all_equations(self.jaxpr)
        calls = (e for e in equations if e.primitive.name in ("pure_callback", "io_callback"))
        wrapped = (equation.params["callback"] for equation in calls)
        return [getattr(callback, "callback_func", callback) for callback in wrapped]

    @property
    def depends_on_release(self) -> bool:
        """Whether it holds jaxmc's own code, or a product whose precision jaxmc may have set."""
        if any("precision" in equation.params for equation in all_equations(self.jaxpr)):
            return True
        inner = (part for equation in all_equations(self.jaxpr) for part in nested(equation))
        return any(_PACKAGE in str(opened(part)[0].debug_info.func_src_info) for part in inner)

    def digest(self) -> bytes:
        """Of what its values depend on, but for callbacks. Every process with one JAX agrees."""
        text = re.sub(r"0x[0-9a-f]+|\S+\.py:\d+", "", self._text)
        constants = b"".join(map(_content_digest, inner_constants(self.jaxpr)))
        return hashlib.sha256(text.encode() + constants).digest()

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._identity == other._identity


class Same:
    """Equal to another that holds this very object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


def identity_of(value: Any) -> object:
    """A stand-in that tells apart what `==` confuses, such as 1, 1.0 and True."""
    if isinstance(value, jax.core.Tracer):
        return Same(value)
    if isinstance(value, Array) and value.size > _LARGEST_HASHED:
        return Same(value)
    if isinstance(value, Array) or hasattr(value, "__array__") and hasattr(value, "dtype"):
        return value.shape, str(value.dtype), _content_digest(value)
    if isinstance(value, _PRINTED_WHOLE):
        return type(value), repr(value)
    if isinstance(value, tuple):
        return tuple(map(identity_of, value))
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value


def _unprinted(jaxpr: Any, orders: int) -> tuple:
    constants = tuple(map(identity_of, inner_constants(jaxpr)))
    objects = tuple(identity_of(x) for e in all_equations(jaxpr) for x in _python_objects(e))
    return constants, objects, _rules(opened(jaxpr)[0], orders)


def inner_constants(jaxpr: Any) -> Iterator[Any]:
    yield from (v.val for v in opened(jaxpr)[0].outvars if is_literal(v))
    for equation in jaxpr.eqns:
        yield from (v.val for v in equation.invars if is_literal(v))
        for inner in nested(equation):
            yield from opened(inner)[1]
            yield from inner_constants(inner)


def _python_objects(equation: Any) -> Iterator[Any]:
    """Its parameters that are code, or objects of a library other than JAX."""
    if equation.primitive.name == COMPOSITE:
        yield from [*map(str, nested(equation))] or equation.params.values()
    if equation.primitive.name in _HAS_RULE:
        return
    # Elsewhere, a function beside a jaxpr is the one that the jaxpr was traced from.
    code_is_shown = any(nested(equation)) and not equation.primitive.name.startswith("custom_")
    for parameter in equation.params.values():
        for item in parameter if isinstance(parameter, tuple | list) else (parameter,):
            if hasattr(item, "eqns") or isinstance(item, _PRINTED_WHOLE):
                continue
            is_own = type(item).__module__.partition(".")[0] in ("jax", "jaxlib")
            if not code_is_shown if callable(item) else not is_own:
                yield item


def _rules(jaxpr: Any, orders: int) -> tuple:
    """What the custom rules in a jaxpr compute."""
    if not orders:
        return ()
    known = _rules_seen.setdefault(jaxpr, {})
    if orders not in known:
        known[orders] = tuple(
            _derivative(jaxpr, equation, orders)
            if equation.primitive.name in _HAS_RULE
            else tuple(_rules(opened(inner)[0], orders) for inner in nested(equation))
            for equation in jaxpr.eqns
        )
    return known[orders]


def _derivative(jaxpr: Any, equation: Any, orders: int) -> object:
    """The identity of the program that applies an equation's rule."""
    closed_over = equation.params.get("num_consts", 0)
    moving = [i for i, v in enumerate(equation.invars) if i >= closed_over and is_inexact(v)]

    def apply_rule(*inputs: Any) -> Any:
        def outputs(moved: dict[int, Array]) -> list:
            results = run_equation(jaxpr, equation, [moved.get(*x) for x in enumerate(inputs)])
            return [x for x, v in zip(results, equation.outvars, strict=True) if is_inexact(v)]

        moved = {index: inputs[index] for index in moving}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(outputs, (moved,), (moved,))
        values, pull_back = jax.vjp(outputs, moved)
        return values, pull_back(values)

    try:
        examples = (
            jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
            for v in equation.invars
        )
        closed = jax.make_jaxpr(apply_rule)(*examples)
    except Exception as error:  # A rule may refuse. It does so again if a derivative is asked for.
        return type(error), str(error)
    return str(closed), tuple(map(identity_of, closed.consts)), _unprinted(closed, orders - 1)


def _content_digest(value: Any) -> bytes:
    if is_key(value):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes(), digest_size=16).digest()
