"""From whatever a user gives as a law to a `Distribution`."""

import functools
from typing import Any

from ..._backend.user_classes import retraced
from .distribution import Distribution


@functools.singledispatch
def converted(obj: Any, name: str) -> Distribution:
    """`interop` registers the case of other libraries' laws, which it builds from jaxmc's own."""
    raise NotImplementedError


@converted.register
def _own(obj: Distribution, name: str) -> Distribution:
    return retraced(obj)


def is_law(obj: Any) -> bool:
    """Whether it is a distribution, or can be made one."""
    has_sample = not isinstance(obj, type) and callable(getattr(obj, "sample", None))
    return has_sample or is_scipy_law(obj)


def is_scipy_law(obj: Any) -> bool:
    """Also one of a user's subclass. This imports nothing."""
    homes = (cls.__module__ for cls in type(obj).__mro__)
    return any(home.startswith("scipy.stats") for home in homes)
