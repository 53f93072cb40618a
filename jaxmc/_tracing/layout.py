"""How the values of a user's function are laid out as real columns, and read back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arrays import with_numpy_form, xp
from .._backend.precision import float_dtype
from .form import is_key


@with_numpy_form(lambda real, imaginary: np.stack([real, imaginary], axis=-1).view(complex)[..., 0])
def _complex(real: Array, imaginary: Array) -> Array:
    return jax.lax.complex(real, imaginary)


class Slot(NamedTuple):
    """One array among the values. A complex one has its real parts first, then the others."""

    shape: tuple[int, ...]
    kind: str
    """NumPy's letter: b for bool, i for integer, f for real and c for complex."""

    @property
    def columns(self) -> int:
        return math.prod(self.shape) * (2 if self.kind == "c" else 1)

    def flatten(self, array: Array, trailing: tuple[int, ...] = ()) -> Array:
        parts = (array.real, array.imag) if self.kind == "c" else (array,)
        rows = math.prod(self.shape)
        return jnp.concatenate([p.astype(float_dtype()).reshape(rows, *trailing) for p in parts])


class Layout(NamedTuple):
    structure: Any
    slots: tuple[Slot, ...]

    @property
    def columns(self) -> int:
        return sum(slot.columns for slot in self.slots)

    def unflatten(self, columns: Array, join: Callable[[Array, Array], Array] = _complex) -> Any:
        """The pytree for an array of shape (columns, ...); `join` unites the complex parts."""
        return jax.tree.unflatten(self.structure, self.leaves(columns, join))

    def leaves(self, columns: Array, join: Callable[[Array, Array], Array]) -> list[Array]:
        leaves, start = [], 0
        for slot in self.slots:
            rows, start = columns[start : start + slot.columns], start + slot.columns
            leaf = join(*xp.split(rows, 2)) if slot.kind == "c" else rows
            leaves.append(leaf.reshape(slot.shape + columns.shape[1:]))
        return leaves

    def mark(self, kinds: str) -> np.ndarray:
        """For each column, whether its values are of one of the kinds."""
        marks = [slot.kind in kinds for slot in self.slots]
        return np.repeat(marks, [slot.columns for slot in self.slots])


def flatten_values(values: Any, name: str) -> tuple[Array, Layout]:
    """The values for one draw as a vector, and the way back."""
    leaves, structure = jax.tree.flatten(values)
    try:
        arrays = [jnp.asarray(leaf) for leaf in leaves]
    except (TypeError, ValueError):
        arrays = []
    if any(map(is_key, arrays)):
        raise TypeError(
            f"`{name}` returns a key, which is no number. Return what is drawn from it."
        )
    if not sum(array.size for array in arrays):
        raise TypeError(
            f"`{name}` must return a number, an array, or a pytree of them; it returned {values!r}."
        )
    slots = tuple(Slot(array.shape, _kind(array)) for array in arrays)
    columns = [slot.flatten(array) for slot, array in zip(slots, arrays, strict=True)]
    return jnp.concatenate(columns), Layout(structure, slots)


def _kind(array: Array) -> str:
    kinds = {"b": jnp.bool_, "i": jnp.integer, "c": jnp.complexfloating}
    return next((key for key, kind in kinds.items() if jnp.issubdtype(array.dtype, kind)), "f")
