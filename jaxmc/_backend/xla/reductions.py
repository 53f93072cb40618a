"""Sums and other reductions over the entries of each draw."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ..arrays import with_numpy_form
from ..pytrees import PyTree
from .fusion import fusion_barrier
from .platforms import by_platform, on_cpu

# A longer reduction compiles slowly when it is written out, and runs no faster.
LONGEST_WRITTEN_OUT = 32
# jaxlib 0.10.2 gets a fused sum wrong only if its result has more bytes than this.
_LARGEST_FUSED_SUM = 2**17
# From JAX 0.12 on, such sums are right.
_MAY_FUSE_WRONGLY = jax.__version_info__ < (0, 12)


def reduce_entries(combine: Callable, native: Callable, x: Array, axes: Sequence[int]) -> Array:
    """`native(x, axes)`; on the CPU, written out with `combine` if the axes are short.

    XLA hands a reduction to a library that is several times slower when a batch of draws has
    only a few entries each. Written out, it fuses with the arithmetic around it.
    """
    size = math.prod(x.shape[axis] for axis in axes)
    if (
        _MAY_FUSE_WRONGLY
        and size > LONGEST_WRITTEN_OUT
        and combine is lax.add
        and x.dtype.kind == "f"
    ):
        return _long_sum(x, tuple(axes))
    if not 1 < size <= LONGEST_WRITTEN_OUT:
        return native(x, tuple(axes))

    def written_out(x: Array) -> Array:
        x = jnp.moveaxis(x, axes, range(len(axes)))
        entries = list(jnp.unstack(x.reshape(size, *x.shape[len(axes) :])))
        while len(entries) > 1:
            entries.append(combine(entries.pop(0), entries.pop(0)))
        return entries[0]

    # In 64-bit mode `jnp.sum` widens integers, and both forms must have one type.
    return by_platform(x, cpu=written_out, default=lambda x: native(x, tuple(axes)).astype(x.dtype))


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
        return jnp.sum(fusion_barrier(lambda: x) if is_large else x, axes)

    total.def_vmap(lambda _, __, x: (_long_sum(x, tuple(axis + 1 for axis in axes)), True))
    return total


@_long_sum.defjvp
def _long_sum_jvp(axes: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _long_sum(primals[0], axes), jnp.sum(fusion_barrier(lambda: tangents[0]), axes)


def all_finite(tree: PyTree) -> Array:
    """On an accelerator a short test is written out, which spares it a kernel."""
    flags = [jnp.isfinite(leaf).ravel() for leaf in jax.tree.leaves(tree)]
    if on_cpu() or sum(map(len, flags)) > LONGEST_WRITTEN_OUT:
        return jnp.concatenate(flags).all()
    return functools.reduce(jnp.logical_and, (flag for row in flags for flag in row))


def sum_first(x: Array) -> Array:
    """The sum over the first axis, for a result that may be large."""
    return reduce_entries(lax.add, jnp.sum, x, (0,))


@with_numpy_form(lambda x: x.reshape(-1, x.shape[-1]).sum(axis=0))
def sum_entries(x: Array) -> Array:
    """The sum over all axes but the last, which is the batch."""
    return reduce_entries(lax.add, jnp.sum, x, range(x.ndim - 1))
