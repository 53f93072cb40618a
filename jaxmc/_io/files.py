"""Saving and loading results."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .._auto.findings import with_tuning
from .._tracing.public import public
from . import archive
from .archive import PathLike
from .codec import decode, encode


@public
def save(path: PathLike, obj: Any) -> None:
    """Write a distribution, a result, or a dict, list or tuple of them, to a file.

    A result is a `Tuned`, a `TunedFamily`, an `Estimate`, `SobolIndices` or `Events`.

    The file holds arrays and JSON, and of a function only its name. It replaces any earlier one in
    one step, so a failure leaves that whole. Every later release of jaxmc reads it.

    Args:
        path: The name of the file.
        obj: What to store.

    Returns:
        None.

    Example:
        >>> import os, tempfile, jaxmc as mc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mc.save(f"{folder}/setup.jaxmc", {"proposal": mc.Normal(5, 1)})
        ...     os.listdir(folder)
        ['setup.jaxmc']
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"`path` must be a file's name, and comes first; got {type(path).__name__}."
        )
    archive.write(path, "object", *encode(obj))


@public
def load(path: PathLike, *, functions: Mapping[str, Callable] | Sequence[Callable] = ()) -> Any:
    """Read what `save` wrote, or the latest `Estimate` in a checkpoint. Loading runs no code.

    Args:
        path: The file.
        functions: The user's functions that the object held, such as a control's `fn`: a list, to
            match them by name, or a dict from their names or places. If one is missing, the error
            lists the keys.

    Returns:
        The object that was saved.

    Example:
        >>> import tempfile, jaxmc as mc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mc.save(f"{folder}/proposal.jaxmc", mc.Normal(5, 1))
        ...     mc.load(f"{folder}/proposal.jaxmc")
        Normal(loc=5, scale=1)
    """
    if not isinstance(functions, Mapping):
        listed = [functions] if callable(functions) else functions
        functions = {getattr(function, "__name__", ""): function for function in listed}
    file = archive.read(path)
    with archive.reading(path):
        stored = decode(file, functions)
        return _latest_estimate(stored) if file.kind == "checkpoint" else stored


def _latest_estimate(checkpoint: dict[str, Any]) -> Any:
    """With the evaluations and the flags of any tuning."""
    estimate, tuning = checkpoint["estimate"], checkpoint.get("tuning")
    if estimate is None or tuning is None or tuning["tuned"] is None:
        return estimate
    return with_tuning(estimate, tuning["tuned"], tuning["evaluations"])
