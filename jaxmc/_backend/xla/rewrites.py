"""Faster forms, on the CPU, for a few operations in a user's function.

XLA's CPU backend adds up a whole window for each entry of a cumsum, one number at a time; in a
batch of draws, a loop along the path is vectorised across the batch instead. Its float64
logarithms stop the vector units for all that is fused with them. Short reductions are written
out. None of these is less accurate than what it replaces.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from .reductions import reduce_entries

_CUMULATIVE = {"cumsum": (lax.add, 0, lax.cumsum), "cumprod": (lax.mul, 1, lax.cumprod)}
_REDUCTIONS = {
    "reduce_sum": (lax.add, lax.reduce_sum),
    "reduce_prod": (lax.mul, lax.reduce_prod),
    "reduce_max": (lax.max, lax.reduce_max),
    "reduce_min": (lax.min, lax.reduce_min),
}
# A longer path leaves few draws in a chunk, and gains accuracy from XLA's tree of sums.
_LONGEST_LOOP = 1024
# XLA too adds this many numbers one after another.
_LONGEST_PLAIN_SUM = 16


def with_fast_forms(jaxpr: Jaxpr, logarithms: Mapping[str, Callable]) -> Jaxpr:
    """The same jaxpr, with those operations replaced in it and in its jit calls.

    `logarithms` has the vectorised form of each logarithm, by the name of its primitive.
    """
    equations = [_rewritten(equation, logarithms) for equation in jaxpr.eqns]
    unchanged = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if unchanged else jaxpr.replace(eqns=equations)


def cumulative_sum(x: Array) -> Array:
    """The running sum along the first axis, in the form that suits a batch along the others."""
    if not 1 < len(x) <= _LONGEST_LOOP:
        return lax.cumsum(x)
    return _cumulative(*_CUMULATIVE["cumsum"], x, axis=0, reverse=False)


def _rewritten(equation: Any, logarithms: Mapping[str, Callable]) -> Any:
    name, parameters = equation.primitive.name, equation.params
    if name != "jit" and any(map(_is_short_float, equation.invars)):
        return equation
    if (
        name in _CUMULATIVE
        and 1 < equation.invars[0].aval.shape[parameters["axis"]] <= _LONGEST_LOOP
    ):
        return _as_call(equation, functools.partial(_cumulative, *_CUMULATIVE[name], **parameters))
    if name in _REDUCTIONS:
        reduce = functools.partial(reduce_entries, *_REDUCTIONS[name], axes=parameters["axes"])
        return _as_call(equation, reduce)
    if name in logarithms and equation.invars[0].aval.dtype == jnp.float64:
        return _as_call(equation, logarithms[name])
    if name == "jit":
        called = parameters["jaxpr"]
        if (inner := with_fast_forms(called.jaxpr, logarithms)) is not called.jaxpr:
            return _as_call(equation, functools.partial(jax.core.eval_jaxpr, inner, called.consts))
    return equation


def _is_short_float(variable: Any) -> bool:
    """XLA keeps more digits than such a type has, which a rewrite would round away."""
    dtype = getattr(variable.aval, "dtype", bool)
    return jnp.issubdtype(dtype, jnp.inexact) and variable.aval.dtype.itemsize < 4


def _as_call(equation: Any, function: Callable) -> Any:
    """An equation with the same inputs and outputs, which calls `function`."""
    inputs = (
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
        for v in equation.invars
    )
    closed = jax.make_jaxpr(jax.jit(function))(*inputs)
    if len(closed.eqns) != 1 or len(closed.eqns[0].invars) != len(equation.invars):
        return equation
    return closed.eqns[0].replace(invars=equation.invars, outvars=equation.outvars)


def _cumulative(
    combine: Callable, neutral: int, native: Callable, x: Array, axis: int, reverse: bool
) -> Array:
    def loop(x: Array) -> Array:
        def step(total: Array, entry: Array) -> tuple[Array, Array]:
            return (combine(total, entry),) * 2

        path = jnp.moveaxis(x, axis, 0)
        start = jnp.full_like(path[0], neutral)
        if combine is lax.add and x.dtype.kind in "fc" and len(path) > _LONGEST_PLAIN_SUM:
            totals = lax.scan(_compensated_step, (start, start), path, reverse=reverse)[1]
        else:
            totals = lax.scan(step, start, path, reverse=reverse)[1]
        return jnp.moveaxis(totals, 0, axis)

    return lax.platform_dependent(x, cpu=loop, default=lambda x: native(x, axis, reverse))


def _compensated_step(
    state: tuple[Array, Array], entry: Array
) -> tuple[tuple[Array, Array], Array]:
    """Kahan's sum. A plain one would gather more rounding than XLA's tree does."""
    before, excess = state
    added = entry - excess
    total = before + added
    excess = lax.stop_gradient((total - before) - added)
    return (total, jnp.where(jnp.isfinite(excess), excess, 0)), total
