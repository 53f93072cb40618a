"""Turning a user's subclass of a public base class into an immutable pytree."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arguments import describe
from .pytrees import assemble

T = TypeVar("T")
_PACKAGE = __name__.partition(".")[0]
_ADAPTERS: dict[type, type] = {}


def is_users_class(cls: type) -> bool:
    return cls.__module__.partition(".")[0] != _PACKAGE


def adapts(public: type) -> Callable[[type[T]], type[T]]:
    """Mark the subclass of `public` that calls a user's methods."""

    def register(adapter: type[T]) -> type[T]:
        _ADAPTERS[public] = adapter
        return adapter

    return register


def adopt(cls: Any) -> None:
    """Prepare a user's class. An adapter takes the place of a public base class."""
    if any(base in _ADAPTERS for base in cls.__bases__):
        cls.__bases__ = tuple(_ADAPTERS.get(base, base) for base in cls.__bases__)
    cls._adopt_subclass()


def refuse_overrides(cls: type, base: type, *methods: str) -> None:
    """Raise if a subclass of one of jaxmc's own classes defines a method that would be ignored."""
    for name in methods:
        if name in vars(cls):
            raise TypeError(
                f"{cls.__name__} defines `{name}`, which {cls.__bases__[0].__name__} never calls. "
                f"Subclass jaxmc.{base.__name__} itself."
            )


class UserClass:
    """What the adapters for users' subclasses share: fields as in a dataclass, and a pytree.

    A field that holds numbers is a parameter, and a leaf of the pytree. Any other field is a
    setting, and so is a whole number or a tuple that is annotated `int` or `tuple`.
    """

    _parameter_names: tuple[str, ...]

    @classmethod
    def _adopt_subclass(cls) -> None:
        if "__init__" not in vars(cls) and (
            inspect.get_annotations(cls) or cls.__init__ is object.__init__
        ):
            cls.__init__ = _dataclass_init(cls)  # type: ignore[method-assign]
        own_init = cls.__init__

        @functools.wraps(own_init)
        def init(self: UserClass, *args: Any, **kwargs: Any) -> None:
            own_init(self, *args, **kwargs)
            if type(self) is cls:  # Not when a further subclass calls it.
                self._sort_fields()
                self._finish_construction()

        cls.__init__ = init  # type: ignore[method-assign, assignment]
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    def _finish_construction(self) -> None:
        """Check the new object."""

    def _retraced(self) -> Self:
        """The object with its methods traced again, if it keeps them."""
        return self

    def _sort_fields(self) -> None:
        annotations = _annotations_of(type(self))
        parameters = {
            name: _as_parameter(value)
            for name, value in vars(self).items()
            if _is_parameter(value, annotations.get(name))
        }
        vars(self).update(parameters, _parameter_names=tuple(parameters))

    @property
    def _parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._parameter_names}

    def __setattr__(self, name: str, value: Any) -> None:
        if "_parameter_names" in vars(self):
            raise dataclasses.FrozenInstanceError(
                f"A {type(self).__name__} cannot be changed. Make a new one with another `{name}`."
            )
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """For `pickle` and `copy`. Traced methods cannot be pickled, so they are made again."""
        return {name: value for name, value in vars(self).items() if name != "_traced_methods"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._finish_construction()

    def __repr__(self) -> str:
        shown = (f"{name}={describe(x)}" for name, x in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


def retraced(tree: T) -> T:
    """The tree with users' methods traced again, so that a changed global variable is seen."""

    def is_users(node: object) -> bool:
        return isinstance(node, UserClass)

    if not any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users))):
        return tree
    return jax.tree.map(lambda x: x._retraced() if is_users(x) else x, tree, is_leaf=is_users)


def _annotations_of(cls: type) -> dict[str, Any]:
    """The annotated fields of a class and of the user's classes above it."""
    bases = (base for base in reversed(cls.__mro__) if is_users_class(base))
    return {name: kind for base in bases for name, kind in inspect.get_annotations(base).items()}


def _dataclass_init(cls: type) -> Callable[..., None]:
    """The constructor that a dataclass would have. The user may still apply the decorator."""
    annotations = _annotations_of(cls)
    names = (name for name in (*annotations, "__post_init__") if hasattr(cls, name))
    members = {name: inspect.getattr_static(cls, name) for name in names}
    members |= {"__annotations__": annotations, "__module__": cls.__module__}
    stand_in: Any = dataclasses.dataclass(frozen=True)(type(cls.__name__, (), members))
    return stand_in.__init__


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, int | float) and not isinstance(leaf, bool)


def _is_parameter(value: Any, annotation: Any) -> bool:
    kind = annotation if isinstance(annotation, str) else getattr(annotation, "__name__", "")
    leaves = jax.tree.leaves(value)
    is_whole = all(isinstance(leaf, int | np.integer) for leaf in leaves)
    is_setting = is_whole and kind.partition("[")[0] in ("int", "tuple")
    return bool(leaves) and all(map(_is_number, leaves)) and not is_setting


def _as_parameter(value: Any) -> Any:
    """Python's numbers become floats, and a list of them one array. Arrays keep their kind."""

    def is_plain(node: Any) -> bool:
        is_nested = isinstance(node, list) and all(map(is_plain, node))
        return is_nested or isinstance(node, int | float)

    with jax.ensure_compile_time_eval():  # What is known now stays known under a trace.
        return jax.tree.map(
            lambda x: jnp.asarray(x, float if is_plain(x) else None), value, is_leaf=is_plain
        )


class _Settings:
    """The fields that are no leaves. They are compared by what they are, and need no hash."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    def __hash__(self) -> int:
        return hash(tuple(self.fields))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Settings) and self.fields == other.fields


def _flatten(instance: UserClass) -> tuple[list, _Settings]:
    parameters = instance._parameters
    children = [(jax.tree_util.GetAttrKey(name), value) for name, value in parameters.items()]
    return children, _Settings({k: x for k, x in vars(instance).items() if k not in parameters})


def _unflatten(cls: type[UserClass], settings: _Settings, children: Iterable[Any]) -> UserClass:
    parameters = dict(zip(settings.fields["_parameter_names"], children, strict=True))
    return assemble(cls, **parameters, **settings.fields)
