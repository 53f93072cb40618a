"""A method that a law need not have."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class OptionalMethod(Generic[P, R]):
    """A law may give a constant or a property in place of a method that takes no arguments."""

    def __init__(self, name: str, default: Callable[Concatenate[Any, P], R]) -> None:
        functools.update_wrapper(self, default)
        self.name, self.default = name, default

    def __call__(self, law: Any, *args: P.args, **kwargs: P.kwargs) -> R:
        if not (hasattr(type(law), self.name) or self.name in vars(law)):
            return self.default(law, *args, **kwargs)
        own = getattr(law, self.name)
        return own(*args, **kwargs) if callable(own) else own


def optional(name: str) -> Callable[[Callable[Concatenate[Any, P], R]], OptionalMethod[P, R]]:
    """The decorated function answers for the laws that have no method of this name."""
    return lambda default: OptionalMethod(name, default)
