"""Faster forms for a few operations in a user's function. None is less accurate than the original.

XLA adds up a whole window for each entry of a cumsum. On a CPU, a loop along the path is vectorised
across a batch of draws instead, float64 logarithms get a form that does not stop the vector units,
and short reductions are written out. An accelerator takes many steps of a scan in one kernel.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from ..jaxprs import all_equations, scan_sizes
from .platforms import by_platform, on_cpu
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
# The steps of a scan are written out until they have about this many operations.
_MOST_UNROLLED = 600


def on_batch(
    jaxpr: Jaxpr, constants: list, draws: Array, arguments: list, logarithms: Mapping[str, Callable]
) -> list[Array]:
    """The outputs of a jaxpr for each draw along a last axis, with those operations replaced.

    `logarithms` has the vectorised form of each logarithm, by the name of its primitive.
    """
    fast = _rewritten(jaxpr, functools.partial(_fast_form, logarithms))
    batched = jax.vmap(lambda x: jax.core.eval_jaxpr(fast, constants, x, *arguments), -1, -1)
    if not any(equation.primitive.name == "scan" for equation in all_equations(jaxpr)):
        return batched(draws)
    closed = jax.make_jaxpr(batched)(draws)
    lean = _rewritten(closed.jaxpr, functools.partial(_lean_scan, draws.shape[-1]))
    return jax.core.eval_jaxpr(lean, closed.consts, draws)


def cumulative_sum(x: Array) -> Array:
    """The running sum along the first axis, in the form that suits a batch along the others."""
    if not 1 < len(x) <= _LONGEST_LOOP:
        return lax.cumsum(x)
    return _cumulative(*_CUMULATIVE["cumsum"], x, axis=0, reverse=False)


def _rewritten(jaxpr: Jaxpr, rule: Callable[[Any], Any]) -> Jaxpr:
    """The jaxpr with a rule applied to its equations, and to those of its jit calls."""

    def rewritten(equation: Any) -> Any:
        if equation.primitive.name != "jit":
            return rule(equation)
        called = equation.params["jaxpr"]
        if (inner := _rewritten(called.jaxpr, rule)) is called.jaxpr:
            return equation
        return _as_call(equation, functools.partial(jax.core.eval_jaxpr, inner, called.consts))

    equations = list(map(rewritten, jaxpr.eqns))
    unchanged = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if unchanged else jaxpr.replace(eqns=equations)


def _fast_form(logarithms: Mapping[str, Callable], equation: Any) -> Any:
    name, parameters = equation.primitive.name, equation.params
    if any(map(_is_short_float, equation.invars)):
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
    return equation


def _lean_scan(batch: int, equation: Any) -> Any:
    """A batched scan, with the batch last in the arrays that it runs along.

    JAX puts the batch second, which costs a transposed copy of all the noise. On an accelerator the
    scan is unrolled too, since each turn starts kernels and stores what it carries.
    """
    if equation.primitive.name != "scan":
        return equation
    parameters, (fixed, carried) = equation.params, scan_sizes(equation)
    body, length = jax.extend.core.jaxpr_as_fun(parameters["jaxpr"]), parameters["length"]
    unroll = parameters["unroll"]
    if unroll == 1 and not on_cpu():
        most = max(_MOST_UNROLLED // (1 + len(list(all_equations(parameters["jaxpr"])))), 1)
        unroll = next((steps for steps in range(most, most // 2, -1) if length % steps == 0), most)
    is_moved = [v.aval.shape[1:2] == (batch,) for v in equation.invars[fixed + carried :]]

    def moved(arrays: Sequence[Array], source: int, place: int) -> list[Array]:
        pairs = zip(arrays, is_moved, strict=True)
        return [jnp.moveaxis(x, source, place) if flag else x for x, flag in pairs]

    def scan(*inputs: Array) -> list[Array]:
        def step(state: Sequence[Array], slices: list[Array]) -> tuple[tuple, list]:
            outputs = body(*inputs[:fixed], *state, *moved(slices, -1, 0))
            return tuple(outputs[:carried]), outputs[carried:]

        state, arrays = inputs[fixed : fixed + carried], moved(inputs[fixed + carried :], 1, -1)
        state, outputs = lax.scan(step, state, arrays, length, parameters["reverse"], unroll)
        return [*state, *outputs]

    return _as_call(equation, scan)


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

    def written_out(x: Array) -> Array:
        entries = jnp.unstack(x, axis=axis)
        totals = list(itertools.accumulate(entries[::-1] if reverse else entries, combine))
        return jnp.stack(totals[::-1] if reverse else totals, axis)

    is_short = x.shape[axis] <= _LONGEST_PLAIN_SUM
    return by_platform(
        x, cpu=loop, default=written_out if is_short else lambda x: native(x, axis, reverse)
    )


def _compensated_step(
    state: tuple[Array, Array], entry: Array
) -> tuple[tuple[Array, Array], Array]:
    """Kahan's sum. A plain one would gather more rounding than XLA's tree does."""
    before, excess = state
    added = entry - excess
    total = before + added
    excess = lax.stop_gradient((total - before) - added)
    return (total, jnp.where(jnp.isfinite(excess), excess, 0)), total
