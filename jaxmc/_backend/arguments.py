"""Checks on what users pass, and its conversion into arrays and counts."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .precision import float_dtype
from .pytrees import PyTree

Count = float | Array
"""A number of draws. It is a float, so that it cannot overflow, and is traced in `converge`."""


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host_if_known(array: Any) -> Any:
    """A NumPy array unless it is traced, so that a check on it needs nothing compiled."""
    return array if is_traced(array) else np.asarray(array)


def as_real(value: Any, name: str) -> Any:
    """A NumPy array if the value is known now, so that it can be checked; else a JAX array."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        kinds = (jnp.floating, jnp.integer, jnp.bool_)
        if any(jnp.issubdtype(array.dtype, kind) for kind in kinds):
            with np.errstate(over="ignore"):
                return array.astype(float_dtype())
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`{name}` must be a real number or an array of real numbers; got {value!r}.")


def check_not_merged(first: Any, second: Any, names: str) -> None:
    """Raise if two different numbers round to one, which would leave no spread between them."""
    if is_traced((first, second)):
        return
    pair = np.broadcast_arrays(np.asarray(first, np.float64), np.asarray(second, np.float64))
    with np.errstate(over="ignore"):
        merged = np.equal(*(x.astype(float_dtype()) for x in pair)) & np.not_equal(*pair)
    if merged.any():
        raise ValueError(
            f"{names} in {float_dtype()}, which cannot tell {first} from {second}. Work with "
            "offsets or in other units, or enable x64."
        )


def as_count(value: Any, name: str, minimum: int) -> int:
    """A Python int from anything that is a whole number, such as 1e6."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` fixes the size of the computation, so it cannot be traced. Pass a Python "
            "number, and mark it static in any jax.jit around this call."
        )
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"`{name}` must be a whole number; got {value!r}.")
    if not (np.isfinite(float(number)) and number % 1 == 0 and float(number) >= minimum):
        raise ValueError(f"`{name}` must be a whole number, at least {minimum}; got {value!r}.")
    return int(number)  # type: ignore[call-overload]


def as_amount(value: Any, name: str, default: float) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if number is not None and not (isinstance(number, numbers.Real) and float(number) >= 0):
        raise ValueError(f"`{name}` must be one number, 0 or more; got {value!r}.")
    return default if number is None else float(number)


def describe(value: object) -> str:
    """A parameter as it is shown in a `repr`: on one line, and to six digits."""
    if isinstance(value, np.ndarray | Array) and not is_traced(value):
        style: Any = {"float_kind": "{:.6g}".format}
        text = np.array2string(np.asarray(value), separator=", ", threshold=32, formatter=style)
        return " ".join(text.split())
    return repr(value)
