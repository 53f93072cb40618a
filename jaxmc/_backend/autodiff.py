"""Steering autodiff: refusing a derivative, spoiling it, and noticing that one is taken."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.interpreters import ad, batching, mlir

from .arrays import xp
from .modes import with_usual_modes
from .pytrees import PyTree

HIDDEN_JUMP_SCOPE = "jaxmc_hidden_jump"


class RefusedDerivative(TypeError):
    """Autodiff would give a wrong derivative, which differences can still find."""


def moves_of(tangents: Any) -> list[bool]:
    """For each leaf, whether the derivative that is being taken moves it."""
    changes = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))
    return [not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0 for x in changes]


def jvp_of_moving(function: Callable, inputs: PyTree, tangents: PyTree) -> Any:
    """`jax.jvp` with `has_aux`, in which the leaves whose tangents are symbolic zeros stay put."""
    leaves, structure = jax.tree.flatten(inputs)
    given = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))
    changes = {index: given[index] for index, moves in enumerate(moves_of(tangents)) if moves}

    def of_moving(moved: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [moved.get(*x) for x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in changes},), (changes,), has_aux=True)


def no_change(tree: PyTree) -> Any:
    return jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def refuse_derivative(value: Any, inputs: Any, reason: str) -> Any:
    """`value`, which depends on `inputs` in a way that autodiff would take for no dependence."""
    return value


@functools.partial(refuse_derivative.defjvp, symbolic_zeros=True)
def _refuse_derivative_jvp(reason: str, primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    if any(moves_of(tangents[1])):
        raise RefusedDerivative(
            f"{reason} jaxmc.sensitivity then takes differences. Or hold the "
            "parameters fixed with jax.lax.stop_gradient."
        )
    return primals[0], tangents[0]


@jax.custom_jvp
def spoil_derivative(values: Any, inputs: list, where: Any, by: Any) -> Any:
    """`values`, with NaN as their derivative where `where` holds, by the inputs that `by` marks.

    `where` is a pytree like `values`. Other entries and other inputs keep their derivatives.
    """
    return values


@functools.partial(spoil_derivative.defjvp, symbolic_zeros=True)
@with_usual_modes
def _spoil_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    values, inputs, where, by = primals
    moving = [index for index, moves in enumerate(moves_of(tangents[1])) if moves]
    # The next derivative of these values passes through here again.
    values = spoil_derivative(*primals)
    if not moving:
        return values, tangents[0]

    pushes = (jnp.sum(_nan_unless_zero.bind(tangents[1][index])).real for index in moving)
    push = sum(jnp.where(by[index], x, 0) for index, x in zip(moving, pushes, strict=True))
    # This factor is 1. It varies with the inputs, so that the next derivative is spoilt too.
    finite = (jnp.nan_to_num(jnp.real(inputs[index]), posinf=0, neginf=0) for index in moving)
    factor = jnp.exp(sum(jnp.sum(x - lax.stop_gradient(x)) for x in finite))

    def spoilt(value: Array, change: Any, where: Any) -> Array:
        own = jnp.where(where, jnp.broadcast_to(push, value.shape), 0) * factor
        own = own.astype(value.dtype)
        return own if isinstance(change, SymbolicZero) else change + own

    return values, jax.tree.map(spoilt, values, tangents[0], where)


# A product with NaN would also spoil the derivatives that do not use it, since 0 * NaN is NaN.
_nan_unless_zero = jax.extend.core.Primitive("nan_unless_zero")
_nan_unless_zero.def_impl(lambda x: jnp.where(x == 0, x, jnp.nan))
_nan_unless_zero.def_abstract_eval(lambda x: x)
mlir.register_lowering(_nan_unless_zero, mlir.lower_fun(_nan_unless_zero.impl, False))
ad.deflinear2(_nan_unless_zero, lambda cotangent, _: [_nan_unless_zero.bind(cotangent)])
batching.defvectorized(_nan_unless_zero)


def on_derivative(judge: Callable[[Any, tuple], Any], nothing: Any, inputs: Any) -> Any:
    """`nothing`, a pytree of false bools, unless `inputs` are being differentiated.

    Then it is `judge(inputs, orders)`. `orders` has, for each derivative from the innermost on, the
    list of `moves_of` the inputs. Each further derivative asks again, and the answers are OR-ed.
    """
    return _on_derivative(judge, (), nothing, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _on_derivative(judge: Callable, orders: tuple, found: Any, inputs: Any) -> Any:
    return found


@functools.partial(_on_derivative.defjvp, symbolic_zeros=True)
@with_usual_modes
def _on_derivative_jvp(judge: Callable, orders: tuple, primals: tuple, tangents: tuple) -> tuple:
    found, inputs = primals
    orders = (*orders, tuple(moves_of(tangents[1])))
    more = judge(lax.stop_gradient(inputs), orders)
    found = _on_derivative(judge, orders, jax.tree.map(jnp.logical_or, found, more), inputs)
    return found, no_change(found)


def with_hidden_jump(values: PyTree, place: Array, causes: list[Array]) -> PyTree:
    """The same values, marked as jumping with `place` and `causes`, for the search for jumps.

    A `stop_gradient` in jaxmc's own code hides that, and would pass for the user's own wish. The
    mark is a comparison that never holds, so it costs nothing once compiled.
    """
    if not causes:
        return values
    size = sum(abs(jnp.asarray(x).astype(float)).sum() for x in (place, *causes))
    with jax.named_scope(HIDDEN_JUMP_SCOPE):
        never = lax.lt(size, jnp.zeros_like(size))
    return jax.tree.map(lambda x: jnp.where(never, x, x), values)


def held_if(condition: Any, tree: PyTree) -> Any:
    """The same values, with no derivative if the condition holds."""

    def hold(leaf: Any) -> Any:
        if not jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact):
            return leaf
        return jnp.where(condition, lax.stop_gradient(leaf), leaf)

    return jax.tree.map(hold, tree)


def clip_value(x: Array, low: Any, high: Any) -> Array:
    """Clip away a rounding error: the value moves, its derivative does not."""
    return _clip_value(x, jnp.asarray(low, x.dtype), jnp.asarray(high, x.dtype))


@jax.custom_jvp
def _clip_value(x: Array, low: Array, high: Array) -> Array:
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


@_clip_value.defjvp
@with_usual_modes
def _clip_value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    clipped = _clip_value(*primals)
    return clipped, jnp.broadcast_to(tangents[0], clipped.shape)


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and derivative 0 where x is not positive."""
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def safe_divide(numerator: Array, denominator: Array) -> Array:
    """The ratio, and 0 with a finite derivative where the denominator is not positive."""
    return xp.where(denominator > 0, numerator / xp.where(denominator > 0, denominator, 1), 0)
