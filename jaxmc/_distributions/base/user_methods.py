"""The methods of a user's subclass of `Distribution`, traced as functions of its parameters.

Compiled code is looked up by these programs and not by the class, so a method that reads a changed
global variable compiles again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import partial_eval

from ..._backend.modes import users_promotion
from ..._backend.precision import float_dtype, in_working_precision
from ..._backend.pytrees import replace
from ..._tracing.closure import Closure, Snapshot, close
from ..._tracing.form import Entry, Form
from ..._tracing.traced import explaining_trace_errors
from .sampling import as_shape


class UserMethods(NamedTuple):
    """Each function takes one draw or its uniforms, and then the parameters."""

    from_uniform: Snapshot
    log_density: Snapshot | None
    support: Snapshot | None
    """It ignores its first argument."""
    uniform_shape: tuple[int, ...]
    form: Form
    bounds: tuple[bool, ...]
    """For each leaf of the parameters, whether the support depends on it."""
    signature: tuple
    """The precision and the shapes that they were traced for."""

    @property
    def closures(self) -> list[Closure]:
        return [method.closure for method in self[:3] if isinstance(method, Snapshot)]


def signature_of(parameters: dict[str, Any]) -> tuple:
    return float_dtype(), tuple(np.shape(leaf) for leaf in jax.tree.leaves(parameters))


def trace_methods(law: Any, parameters: dict[str, Any]) -> UserMethods:
    name, parameters = type(law).__name__, in_working_precision(parameters)

    def call(method: str, parameters: dict[str, Any], *arguments: Array) -> Any:
        with users_promotion():
            return getattr(replace(law, **parameters), method)(*arguments)

    def draw(u: Array, parameters: dict[str, Any]) -> Array:
        x = call("from_uniform", parameters, u)
        if isinstance(x, dict) or x is None or np.iscomplexobj(x):
            raise TypeError(
                f"`{name}.from_uniform` must return one real number or array; it returned {x!r}. "
                "For named draws, put several laws in a jaxmc.Joint."
            )
        return jnp.asarray(x)

    uniform_shape = _uniform_shape(law, lambda u: draw(u, parameters))
    uniforms = jax.ShapeDtypeStruct(uniform_shape, float_dtype())
    with explaining_trace_errors(f"{name}.from_uniform"):
        example = jax.eval_shape(draw, uniforms, parameters)
    is_whole = not jnp.issubdtype(example.dtype, jnp.floating)
    form = Form((Entry(example.shape, "discrete", "count") if is_whole else Entry(example.shape),))

    def from_uniform(u: Array, parameters: dict[str, Any]) -> Array:
        return draw(u, parameters).astype(float)

    def log_density(x: Array, parameters: dict[str, Any]) -> Array:
        return jnp.sum(jnp.asarray(call("log_density", parameters, form.present(x)), float))

    def support(_: Array, parameters: dict[str, Any]) -> tuple[Array, ...]:
        ends = call("support", parameters)
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise TypeError(f"`{name}.support` must return a pair (low, high); got {ends!r}.")
        return tuple(jnp.broadcast_to(jnp.asarray(end, float), form.shape) for end in ends)

    def traced(function: Callable, first: jax.ShapeDtypeStruct) -> Snapshot:
        return Snapshot(close(function, f"{name}.{function.__name__}", first, parameters))

    x = jax.ShapeDtypeStruct(form.shape, float_dtype())
    ends = traced(support, x) if callable(getattr(law, "support", None)) else None
    return UserMethods(
        traced(from_uniform, uniforms),
        traced(log_density, x) if callable(getattr(law, "log_density", None)) else None,
        ends,
        uniform_shape,
        form,
        _inputs_used(ends) if ends else (False,) * len(jax.tree.leaves(parameters)),
        signature_of(parameters),
    )


def _uniform_shape(law: Any, draw: Callable[[Array], Array]) -> tuple[int, ...]:
    """The stated shape, or that of a draw. One uniform for all entries would tie them together."""
    if hasattr(law, "uniform_shape"):
        return as_shape(law.uniform_shape)
    with explaining_trace_errors(f"{type(law).__name__}.from_uniform"):
        try:
            return jax.eval_shape(draw, jax.ShapeDtypeStruct((), float_dtype())).shape
        except (TypeError, IndexError, ValueError) as error:
            if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                raise
            raise TypeError(
                f"`{type(law).__name__}.from_uniform` failed on one uniform number: {error}. If it "
                "needs an array of them, set `uniform_shape` in the class. A field that fixes a "
                "size must be annotated `int`."
            ) from error


def _inputs_used(function: Snapshot) -> tuple[bool, ...]:
    """For each input after the first, whether any result depends on it."""
    jaxpr = function.closure.program.jaxpr
    return tuple(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][1:])
