"""jaxmc's own work on NumPy: a plain call outside a trace, and a callback in one."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._backend.arrays import uses_numpy, using_numpy
from .._backend.precision import as_float64, as_working_numpy, float_dtype
from .._backend.threads import one_blas_thread
from .host import packed, unpacked

T = TypeVar("T")


def numpy_stage(function: Callable[..., T], example: T, *args: Any) -> T:
    """`function(*args)` on arrays in float64. Its result has the shapes of `example`.

    Either way the result is rounded to the working precision, so both take the same path.
    """
    if uses_numpy():
        with one_blas_thread():
            return as_working_numpy(function(*as_float64(args)))

    has_x64, example = float_dtype() == np.float64, as_working_numpy(example)
    dtypes = jax.tree.map(lambda leaf: leaf.dtype, args)

    def call(words: Any) -> Any:
        inputs = jax.tree.map(lambda x, dtype: unpacked(np.asarray(x), dtype), words, dtypes)
        # JAX's settings belong to a thread, and this may be another.
        with jax.enable_x64(has_x64), using_numpy():
            return jax.tree.map(packed, numpy_stage(function, example, *inputs))

    shapes, words = jax.tree.map(packed, example), jax.tree.map(packed, args)
    words = jax.pure_callback(call, shapes, words, vmap_method="sequential")
    return jax.tree.map(lambda x, like: unpacked(x, like.dtype), words, example)
