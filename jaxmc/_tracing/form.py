"""How a draw, which is one float array inside the library, looks to a user."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arguments import as_real
from .._backend.arrays import xp

_LEAF = jax.tree.structure(0)


class Entry(NamedTuple):
    """One array in a draw."""

    shape: tuple[int, ...]
    measure: str = "continuous"
    """What a density is taken against: "continuous", "discrete", "simplex", "mixed" or "key"."""
    kind: str = "real"
    """"real", "bool", "index", "key", or "count": an integer that functions get as a float where
    they can, since its square soon overflows int32."""


KEY = Entry((4,), "key", "key")
"""A JAX key, as the halves of its two words. A float32 holds those exactly."""


class Form(NamedTuple):
    entries: tuple[Entry, ...]
    structure: Any = _LEAF

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the one array. A pytree's entries are flattened and joined."""
        if self.structure == _LEAF:
            return self.entries[0].shape
        return (sum(math.prod(entry.shape) for entry in self.entries),)

    def has(self, measure: str) -> bool:
        return any(entry.measure == measure for entry in self.entries)

    @property
    def continuous_numbers(self) -> np.ndarray:
        """Which numbers of the one array can take the values between two draws."""
        marks = [entry.measure != "discrete" and entry.kind == "real" for entry in self.entries]
        return np.repeat(marks, [math.prod(e.shape) for e in self.entries]).reshape(self.shape)

    def describe(self, field: str) -> Any:
        return jax.tree.unflatten(self.structure, [getattr(entry, field) for entry in self.entries])

    def agrees(self, other: "Form", field: str) -> bool:
        return self.structure == other.structure and all(
            getattr(ours, field) == getattr(theirs, field)
            for ours, theirs in zip(self.entries, other.entries, strict=True)
        )

    def present(self, x: Array, integers: tuple[str, ...] = ("index", "count")) -> Any:
        """Draws of shape (*batch, *self.shape) as the user's arrays."""
        arrays = [x]
        if self.structure != _LEAF:
            ends = np.cumsum([math.prod(entry.shape) for entry in self.entries])
            pieces = zip(xp.split(x, ends[:-1], axis=-1), self.entries, strict=True)
            arrays = [piece.reshape(x.shape[:-1] + entry.shape) for piece, entry in pieces]

        def typed(array: Array, entry: Entry) -> Array:
            if entry.kind in integers:
                return _as_integer(array)
            if entry.kind == "key":
                return _as_key(array)
            return array > 0 if entry.kind == "bool" else array

        return jax.tree.unflatten(self.structure, map(typed, arrays, self.entries))

    def absorb(self, value: Any, name: str) -> Array:
        """The reverse of `present`, with checks, and with broadcasting."""
        try:
            leaves = self.structure.flatten_up_to(value)
        except ValueError:
            raise ValueError(
                f"`{name}` must be structured as a draw is, "
                f"{self.describe('shape')}; got {value!r}."
            ) from None
        arrays = [_as_batch(leaf, e, name) for leaf, e in zip(leaves, self.entries, strict=True)]
        if self.structure == _LEAF:
            return arrays[0]
        pairs = zip(arrays, self.entries, strict=True)
        flat = [a.reshape(*a.shape[: a.ndim - len(e.shape)], math.prod(e.shape)) for a, e in pairs]
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in flat))
        return jnp.concatenate([jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in flat], axis=-1)


def form_of(example: Any) -> Form:
    """The form of a pytree of arrays."""

    def entry(leaf: Any) -> Entry:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return Entry(leaf.shape)
        return Entry(leaf.shape, "discrete", "bool" if leaf.dtype == bool else "index")

    leaves, structure = jax.tree.flatten(example)
    return Form(tuple(map(entry, leaves)), structure)


def _as_integer(x: Array) -> Array:
    """An integer has no NaN, so a failed draw becomes the most negative one."""
    whole = x.astype(int)
    return xp.where(xp.isnan(x), xp.iinfo(whole.dtype).min, whole)


def key_as_floats(words: Array, axis: int) -> Array:
    """The numbers of a `KEY` entry, from a key's words along that axis."""
    return jnp.concatenate([words >> 16, words & 0xFFFF], axis=axis).astype(float)


def _as_key(x: Array) -> Array:
    high, low = jnp.split(x.astype(jnp.uint32), 2, axis=-1)
    return jax.random.wrap_key_data(high << 16 | low, impl="threefry2x32")


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _as_batch(value: Any, entry: Entry, name: str) -> Array:
    if entry.kind == "key" and is_key(value):
        value = key_as_floats(jax.random.key_data(value)[..., :2], axis=-1)
    array, event = jnp.asarray(as_real(value, name)), entry.shape
    try:
        shape = np.broadcast_shapes(array.shape, event)
    except ValueError:
        shape = None
    if shape is None or shape[len(shape) - len(event) :] != event:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but its last axes must be those "
            f"of one draw, {event}."
        )
    return jnp.broadcast_to(array, shape)


SCALAR = Form((Entry(()),))
