"""How a `vmap` is laid out."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ..arrays import with_numpy_form
from .platforms import by_platform, on_cpu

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


@with_numpy_form(np.any)
def cannot_skip(flags: Array | bool) -> Array:
    """`any_in_batch`, for cheap work that is harmless where it is not needed.

    An accelerator always does such work, since a branch would make it wait for the host.
    """
    return by_platform(cpu=lambda: any_in_batch(flags), default=lambda: jnp.array(True))


def zeros_unless(is_needed: Array | bool, compute: Callable[[], Array], size: int) -> Array:
    """`compute()` where it is needed, and otherwise zeros. It runs only if some member needs it."""
    return lax.cond(
        any_in_batch(is_needed), lambda: jnp.where(is_needed, compute(), 0), lambda: jnp.zeros(size)
    )


def map_runs(function: Callable[[Any], T], inputs: Any) -> T:
    """Independent runs: in turn on a CPU, which one run fills, and as a batch elsewhere."""
    return lax.map(function, inputs) if on_cpu() else jax.jit(jax.vmap(function))(inputs)
