"""Steering XLA: where kernels end, how wide their vectors are, and how vmap is laid out."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .arrays import float_dtype, is_traced
from .modes import with_usual_promotion

T = TypeVar("T")
LONGEST_WRITTEN_OUT = 32
_BYTES_PER_CORE, _MOST_CORES = 2**20, 16
_LARGEST_FUSED_SUM = 2**17  # Bytes.
_ACCELERATOR_BYTES = 2**26
_WIDE: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def numbers_at_once() -> int:
    """How many numbers a kernel should cover: enough to pay for its start, and in the cache."""
    if jax.default_backend() != "cpu":
        return _ACCELERATOR_BYTES // float_dtype().itemsize
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _BYTES_PER_CORE * min(cores or 1, _MOST_CORES) // float_dtype().itemsize


def own_kernel(compute: Callable[..., T], *operands: Any) -> T:
    """Compute an array once and store it, on the CPU.

    XLA's CPU backend otherwise repeats cheap-looking work in each consumer, or hands the
    arithmetic before a sum to a library that runs it one operation at a time. It fuses nothing
    across a conditional, so the work goes in one that is always taken.
    """
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)(*operands)
    leaves = jax.tree.leaves(shapes)
    always = lax.platform_dependent(
        cpu=lambda: lax.optimization_barrier(jnp.array(True)), default=lambda: jnp.array(True)
    )

    # XLA may give an axis of size 1 another layout on each side, and then copy the array.
    def squeezed() -> list[Array]:
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(operands))
        return [jnp.squeeze(result) for result in results]

    results = lax.cond(
        always, squeezed, lambda: [jnp.squeeze(jnp.zeros(x.shape, x.dtype)) for x in leaves]
    )
    restored = [result.reshape(leaf.shape) for result, leaf in zip(results, leaves, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(shapes), restored)


def reduce_entries(combine: Callable, native: Callable, x: Array, axes: Sequence[int]) -> Array:
    """`native(x, axes)`; on the CPU, written out with `combine` if the axes are short.

    XLA hands a reduction to a library that is several times slower when a batch of draws has
    only a few entries each. Written out, it fuses with the arithmetic around it.
    """
    size = math.prod(x.shape[axis] for axis in axes)
    if size > LONGEST_WRITTEN_OUT and combine is lax.add and x.dtype.kind == "f":
        return _long_sum(x, tuple(axes))
    if not 1 < size <= LONGEST_WRITTEN_OUT:
        return native(x, tuple(axes))

    def written_out(x: Array) -> Array:
        x = jnp.moveaxis(x, axes, range(len(axes)))
        entries = list(jnp.unstack(x.reshape(size, *x.shape[len(axes) :])))
        while len(entries) > 1:
            entries.append(combine(entries.pop(0), entries.pop(0)))
        return entries[0]

    return lax.platform_dependent(x, cpu=written_out, default=lambda x: native(x, tuple(axes)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _long_sum(x: Array, axes: tuple[int, ...]) -> Array:
    """A sum that is kept apart from the arithmetic before it, if its result is large.

    Fused with a product, jaxlib 0.10.2 can get such a sum wrong (jax-ml/jax#39103). The size counts
    the axes that vmap adds.
    """
    return _summer(axes)(x)


@functools.cache
def _summer(axes: tuple[int, ...]) -> Callable[[Array], Array]:
    """One function for each case, since programs are compared by the rules that they hold."""

    @custom_vmap
    def total(x: Array) -> Array:
        size = math.prod(length for axis, length in enumerate(x.shape) if axis not in axes)
        is_large = size * x.dtype.itemsize > _LARGEST_FUSED_SUM
        return jnp.sum(own_kernel(lambda: x) if is_large else x, axes)

    total.def_vmap(lambda _, __, x: (_long_sum(x, tuple(axis + 1 for axis in axes)), True))
    return total


@_long_sum.defjvp
def _long_sum_jvp(axes: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _long_sum(primals[0], axes), jnp.sum(own_kernel(lambda: tangents[0]), axes)


def sum_first(x: Array) -> Array:
    """The sum over the first axis, for a result that may be large."""
    return reduce_entries(lax.add, jnp.sum, x, (0,))


def sum_entries(x: Array) -> Array:
    """The sum over all axes but the last, which is the batch."""
    return reduce_entries(lax.add, jnp.sum, x, range(x.ndim - 1))


def jit_wide(function: Callable[..., T], static_argnames: tuple[str, ...] = ()) -> Callable[..., T]:
    """jax.jit, with 512-bit vectors where JAX allows the option: outermost, and on the CPU."""
    nested = jax.jit(function, static_argnames=static_argnames)

    @functools.cache
    def outermost() -> Callable[..., T]:
        return jax.jit(function, static_argnames=static_argnames, compiler_options=cpu_options())

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        return (outermost() if is_outermost_on_cpu((args, kwargs)) else nested)(*args, **kwargs)

    return call


def is_outermost_on_cpu(arguments: Any) -> bool:
    # Under an outer jit every argument may be a constant, so ask a fresh operation too.
    return not (is_traced(arguments) or is_traced(_probe())) and jax.default_backend() == "cpu"


def cpu_options(compiles_quickly: bool = False) -> dict[str, Any]:
    wanted = _WIDE | _QUICK if compiles_quickly else _WIDE
    return {name: value for name, value in wanted.items() if _accepts(name, value)}


@functools.cache
def _accepts(option: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@jax.jit
def _probe() -> Array:
    return jnp.zeros(())


@custom_vmap
def any_in_batch(flags: Array) -> Array:
    """One answer for a whole vmap, so that a lax.cond on it still skips its branch."""
    return jnp.any(flags)


@any_in_batch.def_vmap
def _any_in_batch_rule(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False


def vmap_in_groups(plan: Callable[[int], tuple[Callable[..., T], int]]) -> Callable[..., T]:
    """A function that, under vmap, runs a few members of the batch at a time.

    `plan(batch_size)` gives the function for one member and how many members fit the cache
    together. The result has no derivative of its own.
    """
    single = custom_vmap(lambda *args: plan(1)[0](*args))

    @single.def_vmap
    @with_usual_promotion
    def rule(size: int, batched: list, *args: Any) -> tuple[T, Any]:
        def plan_outer(outer_size: int) -> tuple[Callable[..., T], int]:
            member, room = plan(size * outer_size)
            run = functools.partial(_map_groups, member, size, room, jax.tree.leaves(batched))
            return run, max(1, room // max(size, 1))

        results = vmap_in_groups(plan_outer)(*args)
        return results, jax.tree.map(lambda _: True, results)

    return single


def _map_groups(member: Callable, size: int, room: int, batched: list[bool], *args: Any) -> Any:
    leaves, structure = jax.tree.flatten(args)

    def run(*leaves: Array) -> Any:
        return member(*jax.tree.unflatten(structure, leaves))

    run_group = jax.vmap(run, in_axes=[0 if flag else None for flag in batched])
    if size <= room:
        return run_group(*leaves)
    groups = -(-size // room)
    # The last group repeats a member, so that one compiled body serves all groups.
    members = jnp.minimum(jnp.arange(groups * -(-size // groups)), size - 1).reshape(groups, -1)
    results = lax.map(
        lambda chosen: run_group(
            *(leaf[chosen] if flag else leaf for leaf, flag in zip(leaves, batched, strict=True))
        ),
        members,
    )
    return jax.tree.map(lambda x: x.reshape(members.size, *x.shape[2:])[:size], results)
