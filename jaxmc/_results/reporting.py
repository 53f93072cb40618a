"""Warning about a flagged result."""

import inspect
import os
import warnings
from collections.abc import Mapping
from typing import Any

from .status import Status

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ReliabilityWarning(RuntimeWarning):
    """A result has a flag in its `status`, so its value or its error bar may be wrong."""


def warn(status: int, advice: Mapping[Status, str], **facts: Any) -> None:
    """One warning for all the flags, attributed to the user's line that called jaxmc."""
    if not status:
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    lines = (f"{flag.name}: {advice[flag].format(**facts)}" for flag in Status(status))
    warnings.warn("\n".join(lines), ReliabilityWarning, stacklevel=level)
