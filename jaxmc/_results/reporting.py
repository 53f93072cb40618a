"""Warning about a flagged result."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.arguments import is_traced
from .advice import ADVICE
from .fields import Fields
from .rows import flagged_places
from .status import Status

E = TypeVar("E", bound=Fields)
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ReliabilityWarning(RuntimeWarning):
    """A result has a flag in its `status`, so its value or its error bar may be wrong.

    Example:
        >>> import warnings, jax, jaxmc as mc
        >>> with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
        ...     print(mc.estimate(jax.random.key(0), lambda z: z > 8, mc.Normal(0, 1), 1000).ok)
        False
    """


def report(result: E, advice: Mapping[Status, str] = ADVICE) -> E:
    """The result itself, after a warning if it has a flag and that is known."""
    if is_traced(result):
        # A bare jax.grad knows the status, and would otherwise return NaN without a word.
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            warn(int(jnp.max(result.status & int(Status.JUMP))), advice)
    elif status := int(np.bitwise_or.reduce(result.status, axis=None)):
        shapes = [np.nanmax([-1, *np.ravel(k)]) for k in jax.tree.leaves(result.pareto_k)]
        n_nonfinite = np.sum(result.n_nonfinite)
        facts = {"n_nonfinite": n_nonfinite, "pareto_k": max(shapes, default=np.nan)}
        warn(status, advice, flagged_places(result), **facts)
    return result


def warn(
    status: int,
    advice: Mapping[Status, str],
    places: Mapping[Status, str] = MappingProxyType({}),
    **facts: Any,
) -> None:
    """One warning for all the flags. `places` may say which values each is about."""
    lines = [f"{x.name}{places.get(x, '')}: {advice[x].format(**facts)}" for x in Status(status)]
    if lines:
        warn_of("\n".join(lines))


def warn_of(message: str) -> None:
    """It is attributed to the user's line that called jaxmc."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
