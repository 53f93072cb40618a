"""Functions that JAX cannot trace, called on the host a batch at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import float_dtype, refuse_derivative

_NO_DERIVATIVE = "A function on the host has no derivative. Use gradient='score' for `dist`."


def on_host(
    fn: Callable[..., Any],
    shape: int | Sequence[int] = (),
    dtype: Any = float,
    *,
    batched: bool = True,
) -> Callable[..., Any]:
    """Wrap NumPy code or an outside simulator, so that it can be an `f` or a `score`.

    Args:
        fn: `fn(x, *args)` gets NumPy arrays, with many draws along the first axis of each array in
            `x`, and returns one value for each. It must depend on its arguments alone.
        shape: The shape of the value for one draw.
        dtype: `float`, `bool`, `int` or `complex`.
        batched: False calls `fn` once for each draw instead.

    >>> import jax, jaxmc as mc, scipy.special
    >>> f = mc.on_host(scipy.special.j0)
    >>> print(f"{mc.estimate(jax.random.key(0), f, mc.Uniform(0, 1), 1e5).value:.2f}")
    0.92
    """
    if not callable(fn):
        raise TypeError(f"on_host: `fn` must be a function; got {fn!r}.")
    kind = np.dtype(dtype)
    result_shape = np.broadcast_shapes(shape)  # type: ignore[arg-type]

    def call(x: Any, args: tuple, count: int) -> np.ndarray:
        if not batched:
            draws = (jax.tree.map(lambda leaf, i=i: leaf[i], x) for i in range(count))
            return np.array([fn(draw, *args) for draw in draws])
        return np.asarray(fn(x, *args))

    # JAX compares callbacks by identity, so each form of the call is made once.
    @functools.cache
    def callback(structure: Any, fixed: tuple, result: np.dtype) -> Callable:
        def on_arrays(marker: Any, x: Any, arrays: list) -> np.ndarray:
            values = _over_batches(
                functools.partial(checked, structure, fixed), marker.ndim, x, arrays
            )
            with np.errstate(over="ignore"):
                return values.astype(result)

        return on_arrays

    def checked(structure: Any, fixed: tuple, x: Any, arrays: list) -> np.ndarray:
        count, given = len(jax.tree.leaves(x)[0]), iter(arrays)
        leaves = [next(given)[()] if leaf is None else leaf for leaf in fixed]
        values = call(x, jax.tree.unflatten(structure, leaves), count)
        if values.shape != (count, *result_shape) or not np.can_cast(
            values.dtype, kind, "same_kind"
        ):
            raise ValueError(
                f"on_host: `fn` returned {values.dtype} of shape {values.shape} for {count} draws, "
                f"not {kind} of shape {(count, *result_shape)}. Give on_host the `shape` and the "
                "`dtype` of one value, or batched=False if `fn` takes one draw."
            )
        return values

    def wrapped(x: Any, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        fixed = tuple(
            None if isinstance(v, jax.Array | np.ndarray | np.generic) else v for v in leaves
        )
        arrays = [leaf for leaf, mark in zip(leaves, fixed, strict=True) if mark is None]
        result = jax.ShapeDtypeStruct(result_shape, jax.dtypes.canonicalize_dtype(kind))
        inputs = jnp.zeros((), float_dtype()), *jax.lax.stop_gradient((x, arrays))
        values = jax.pure_callback(
            callback(structure, fixed, result.dtype), result, *inputs, vmap_method="expand_dims"
        )
        inexact = jnp.issubdtype(kind, jnp.inexact)
        return refuse_derivative(values, (x, arrays), _NO_DERIVATIVE) if inexact else values

    wrapped.__name__ = wrapped.__qualname__ = getattr(fn, "__name__", "on_host")
    return wrapped


def _over_batches(call: Callable, axes: int, x: Any, arrays: list) -> np.ndarray:
    """`call(flat batch of draws, arguments)`, for inputs that vmap gave `axes` more first axes.

    All the draws that share their arguments go in one call.
    """
    x, arrays = jax.tree.map(np.asarray, (x, arrays))
    outer = np.broadcast_shapes((1,) * axes, *(array.shape[:axes] for array in arrays))
    batch = np.broadcast_shapes(outer, *(leaf.shape[:axes] for leaf in jax.tree.leaves(x)))
    x = jax.tree.map(lambda leaf: np.broadcast_to(leaf, batch + leaf.shape[axes:]), x)
    arrays = [np.broadcast_to(array, outer + array.shape[axes:]) for array in arrays]
    results = None
    for index in np.ndindex(outer):
        where = tuple(
            slice(i, i + 1) if size > 1 else slice(None)
            for i, size in zip(index, outer, strict=True)
        )
        # A copy, since users' code may write into its argument.
        draws = jax.tree.map(
            lambda leaf, w=where: leaf[w].reshape(-1, *leaf.shape[axes:]).copy(), x
        )
        values = call(draws, [array[(*index, ...)] for array in arrays])
        if results is None:
            results = np.empty(batch + values.shape[1:], np.result_type(values, np.float64))
        results[where] = values.reshape(results[where].shape)
    assert results is not None
    return results
