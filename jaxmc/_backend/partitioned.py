"""A user's pytree, such as an Equinox module, in a form that passes through `jit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .pytrees import PyTree, pytree, replace, static


@pytree
class Partitioned:
    """Its arrays are the leaves, and all else is structure. A function is such a pytree too."""

    arrays: list[Array]
    structure: Any = static()
    others: tuple = static()
    """The user's leaves, with None in place of each array."""

    def __init__(self, tree: PyTree, arrays: list[Array] | None = None) -> None:
        leaves, structure = jax.tree.flatten(tree)
        own = [_as_array(leaf) for leaf in leaves if _is_array(leaf)]
        if arrays is not None and list(map(np.shape, arrays)) != list(map(np.shape, own)):
            raise ValueError(f"it needs arrays of the shapes {list(map(np.shape, arrays))}.")
        others = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        vars(self).update(arrays=arrays or own, structure=structure, others=others)

    def __call__(self, *args: Any) -> Any:
        return self.tree(*args)

    @property
    def tree(self) -> PyTree:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def floats(self) -> list[Array]:
        """The arrays that a descent can move."""
        return list(filter(_is_float, self.arrays))

    def with_floats(self, floats: list[Array]) -> "Partitioned":
        new = iter(floats)
        return replace(self, arrays=[next(new) if _is_float(x) else x for x in self.arrays])


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic | float)


def _as_array(leaf: Any) -> Array:
    """A weak type would change in the first turn of a loop."""
    return jnp.asarray(leaf, float) if isinstance(leaf, float) or _is_float(leaf) else leaf


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)
