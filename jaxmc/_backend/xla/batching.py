"""How a `vmap` is laid out."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ..arrays import with_numpy_form
from ..modes import with_usual_promotion

T = TypeVar("T")


@with_numpy_form(np.any)
def any_in_batch(flags: Array | bool) -> Array:
    """One answer for a whole vmap, so that a lax.cond on it still skips its branch."""
    return _any_in_batch(flags)


@custom_vmap
def _any_in_batch(flags: Array) -> Array:
    return jnp.any(flags)


@_any_in_batch.def_vmap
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


def zeros_unless(is_needed: Array | bool, compute: Callable[[], Array], size: int) -> Array:
    """`compute()` where it is needed, and otherwise zeros. It runs only if some member needs it."""
    return lax.cond(
        any_in_batch(is_needed), lambda: jnp.where(is_needed, compute(), 0), lambda: jnp.zeros(size)
    )
