"""Random numbers that a function draws on the host while it is traced, which become constants."""

import collections
import contextlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from .program import identity_of, inner_constants

# A larger NumPy array is known by this many of its entries.
_MOST_ENTRIES = 4096
# Under this context, JAX's cache of a `jit` or `scan` body does not answer for the first trace.
_second_trace = jax.make_user_context(False)
# Noise gives new numbers at every trace, so numbers that were seen twice need no further look.
_repeated: collections.deque[Hashable] = collections.deque(maxlen=256)


def refuse_frozen_noise(first: tuple[Any, list], trace: Callable[[], tuple[Any, list]]) -> None:
    """Raise if `trace` gives a jaxpr or constants with other numbers than the first did."""
    numbers = _numbers_in(*first)
    if numbers in _repeated:
        return
    with _second_trace(True):
        again = _numbers_in(*trace())
    if again != numbers:
        raise ValueError(
            "A function gave other numbers when it was traced again, as one does that draws from "
            "NumPy or `random`. Every draw would share those numbers, and the error bar would miss "
            "their noise. Make jaxmc.RandomKey() the distribution, or a part of a Joint, and draw "
            "from that key with jax.random. Make numbers that should be fixed outside the function."
        )
    _repeated.append(numbers)


def _numbers_in(jaxpr: Any, constants: list) -> int:
    def summary(value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer):
            return None
        if isinstance(value, jax.Array) and value.size > _MOST_ENTRIES:
            return value.shape
        with contextlib.suppress(AttributeError):
            if value.size > _MOST_ENTRIES:
                value = np.asarray(value).flat[:: value.size // _MOST_ENTRIES]
        return identity_of(value)

    # How often a constant appears depends on what JAX has cached.
    return hash(frozenset(map(summary, (*constants, *inner_constants(jaxpr)))))
