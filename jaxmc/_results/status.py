"""The flags that a result can carry."""

import enum
import functools
import operator
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import is_traced
from .._backend.arrays import xp


class Status(enum.IntFlag):
    """The flags that a result can carry, as the bits of its `status`.

    The warning that comes with a flag gives its cause and a remedy.

    Example:
        >>> import jax, jaxmc as mc
        >>> run = jax.jit(lambda key: mc.estimate(key, lambda z: z > 8, mc.Normal(0, 1), 1000))
        >>> mc.Status(int(run(jax.random.key(0)).status)).name
        'NOTHING_SEEN'
    """

    INVALID_PARAMETER = 1
    NONFINITE = 2
    NOTHING_SEEN = 4
    FEW_DRAWS = 8
    HEAVY_TAIL = 16
    UNCOVERED = 32
    UNDERFLOW = 64
    CONTROL_MEAN = 128
    DIVERGED = 256
    EXACT_CONTROL = 512
    COARSE_DRAWS = 1024
    LOST_REGION = 2048
    LOW_ESS = 4096
    BAD_SYMMETRY = 8192
    OUT_OF_BOUND = 16384
    STUCK = 32768
    NOT_MIXED = 65536
    WRONG_CHANGE = 131072
    OUT_OF_REACH = 262144
    NOT_CONVERGED = 524288
    JUMP = 1048576
    FIXED_KEY = 2097152
    NONLINEAR = 4194304


def status_from(conditions: Mapping[Status, Any]) -> Array:
    """The status with each flag set whose condition holds anywhere."""
    bits = (xp.any(holds).astype(xp.int32) * int(flag) for flag, holds in conditions.items())
    return functools.reduce(xp.bitwise_or, bits) if conditions else xp.int32(0)


def status_by_value(conditions: Mapping[Status, Any]) -> Array:
    """The same entry by entry, for conditions that broadcast together."""
    bits = (xp.asarray(holds).astype(xp.int32) * int(flag) for flag, holds in conditions.items())
    return functools.reduce(xp.bitwise_or, bits)


def status_in(flags: Any, batch_axes: int) -> Array:
    """The flags that any entry of a pytree has, for each member of a batch."""

    def union(leaf: Any) -> Array:
        reduce = lax.reduce_or if is_traced(leaf) else np.bitwise_or.reduce
        return reduce(
            leaf if is_traced(leaf) else np.asarray(leaf), tuple(range(batch_axes, leaf.ndim))
        )

    return jnp.asarray(functools.reduce(operator.or_, map(union, jax.tree.leaves(flags))))


def flag_names(status: int, places: Mapping[Status, str] = MappingProxyType({})) -> str:
    """`places` may say which values a flag is about."""
    separator = "; " if places else ", "
    return separator.join(f"{flag.name}{places.get(flag, '')}" for flag in Status(status))
