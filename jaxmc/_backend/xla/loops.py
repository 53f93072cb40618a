"""Loops of many short steps, whose cost on an accelerator is the number of kernels in a step."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .platforms import on_cpu

S = TypeVar("S")
# Copying an array of up to this many numbers costs less than a kernel of its own.
_LARGEST_PACKED = 2048
_PACKED_TYPES = "float32", "float64", "int32", "int64", "uint32"
# The noise for a block of steps has this many numbers. On a CPU it should fit the cache.
_CPU_BLOCK = 2**17
_ACCELERATOR_BLOCK = 2**22


def packed_loop(
    first: Any, last: Any, step: Callable[[Array, S], S], state: S, unroll: int | None = None
) -> S:
    """`lax.fori_loop` with no derivative, for a state of many small arrays.

    An accelerator would update each array in a kernel of its own, so there they are packed as one.
    """
    if on_cpu():
        return lax.fori_loop(first, last, step, state)
    pack, unpack = _packing(state)

    def packed_step(index: Array, packed: Any) -> Any:
        return lax.optimization_barrier(pack(step(index, unpack(packed))))

    return unpack(lax.fori_loop(first, last, packed_step, pack(state), unroll=unroll))


def short_steps(count: int, step: Callable[[Array, S], S], state: S) -> S:
    """The same for steps so short that the loop's own kernels count. Two steps share those."""
    return packed_loop(np.int32(0), np.int32(count), step, state, unroll=2)


class Phase(NamedTuple):
    """A range of the steps of a loop."""

    first: Any
    end: Any
    is_early: Callable[[Array], Any]
    """Whether a step comes before the switch. It is a Python bool where that can be known."""


def phases(switch: Any, end: Any) -> list[Phase]:
    """The steps before a switch, and those after it.

    A CPU compiles one loop with a branch. A branch would stop an accelerator, so it compiles two.
    """
    if on_cpu():
        return [Phase(0, end, lambda step: step < switch)]
    return [Phase(0, switch, lambda _: True), Phase(switch, end, lambda _: False)]


def steps_in_a_block(numbers: int, most: int, usual_count: int) -> int:
    """How many steps, which each take `numbers` random numbers, should draw them together."""
    if on_cpu():
        return max(min(_CPU_BLOCK // numbers, most), 1)
    blocks = -(-usual_count // max(min(_ACCELERATOR_BLOCK // numbers, most), 1))
    return -(-usual_count // blocks)


def first_steps(count: Array, most: int, step: Callable[[Array, Any, S], S], state: S) -> S:
    """Fold `step(index, counts, state)` over the indices below `count` and below `most`.

    A loop of unknown length would stop an accelerator at every turn. So there it takes `most`
    steps, and tells each whether it counts.
    """
    if on_cpu():
        return lax.fori_loop(0, jnp.minimum(most, count), lambda i, x: step(i, True, x), state)
    return lax.fori_loop(0, most, lambda i, x: step(i, i < count, x), state)


def last_steps(count: Array | None, most: int, step: Callable[[Any, S], S], state: S) -> S:
    """The last `count` of a few steps, or all. An accelerator takes them all, in one kernel."""
    if on_cpu():
        return lax.fori_loop(0 if count is None else most - count, most, step, state)
    return lax.fori_loop(0, most, step, state, unroll=True)


def _packing(example: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Maps to and from one vector of words, beside the arrays that do not go into it."""
    kinds, structure = jax.tree.flatten(jax.tree.map(jax.typeof, example))
    small = {
        index: kind
        for index, kind in enumerate(kinds)
        if str(kind.dtype) in _PACKED_TYPES and 0 < kind.size <= _LARGEST_PACKED
    }
    if not small:
        return lambda tree: tree, lambda tree: tree
    ends = np.cumsum([kind.size * kind.dtype.itemsize // 4 for kind in small.values()])

    def pack(tree: Any) -> tuple[Array, dict[int, Any]]:
        rest = dict(enumerate(jax.tree.leaves(tree)))
        parts = (jnp.asarray(rest.pop(index), kind.dtype) for index, kind in small.items())
        return jnp.concatenate([x.ravel().view(jnp.uint32) for x in parts]), rest

    def unpack(packed: tuple[Array, dict[int, Any]]) -> Any:
        words, found = packed[0], dict(packed[1])
        for (index, kind), part in zip(small.items(), jnp.split(words, ends[:-1]), strict=True):
            found[index] = part.view(kind.dtype).reshape(kind.shape)
        return jax.tree.unflatten(structure, [found[index] for index in range(len(kinds))])

    return pack, unpack
