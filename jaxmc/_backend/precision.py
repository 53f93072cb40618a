"""The working precision: float32, or float64 under x64."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import with_numpy_form
from .pytrees import PyTree


def float_dtype() -> np.dtype:
    """float64 under x64, otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def limits() -> np.finfo:
    return np.finfo(float_dtype())


def by_precision(single: Any, double: Any) -> Any:
    return double if float_dtype() == np.float64 else single


def in_working_precision(tree: PyTree) -> Any:
    """Cast the real leaves, which may date from before x64 was switched on or off."""

    def cast(leaf: Any) -> Any:
        is_real = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, float_dtype()) if is_real else leaf

    return jax.tree.map(cast, tree)


def count_as_float(n: int) -> np.ndarray:
    """A count that a program takes as a value, and that may pass the range of an int32."""
    return np.asarray(float(n), float_dtype())


def as_float64(tree: PyTree) -> Any:
    """The leaves as NumPy's arrays, with the real ones in float64."""

    def cast(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(np.float64) if array.dtype.kind == "f" else array

    return jax.tree.map(cast, tree)


def as_working_numpy(tree: PyTree) -> Any:
    """The way back: NumPy's arrays in the working precision, with 32-bit integers."""
    real = float_dtype()
    dtypes: dict[str, Any] = {"f": real, "c": np.result_type(real, np.complex64), "i": np.int32}

    def cast(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(dtypes.get(array.dtype.kind, array.dtype), order="C")

    with np.errstate(over="ignore"):
        return jax.tree.map(cast, tree)


@with_numpy_form(np.matmul)
def matmul(left: Array, right: Array) -> Array:
    # A GPU would otherwise multiply float32 matrices with 10 bits of mantissa.
    return jnp.matmul(left, right, precision="highest")


@with_numpy_form(lambda left, right: np.tensordot(left, right, 1))
def contract(left: Array | np.ndarray, right: Array) -> Array:
    """`matmul` over the first axis of `right`, however many it has."""
    return jnp.tensordot(left, right, 1, precision="highest")
