"""The parameters of a distribution, the distributions inside it, and the checks on both."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._backend.arguments import as_real, check_not_merged, describe, is_traced
from ..._backend.placement import placed_like
from ..._backend.precision import float_dtype
from ..._backend.pytrees import replace
from .alike import of_each
from .constraints import SCALE, Constraint

Parameter = ArrayLike | Sequence[Any]


class Requirement(NamedTuple):
    name: str
    wording: str
    """Completes the sentence "`name` must be ..."."""
    met: Any
    """A bool or an array of them, which may be traced."""


class Parameterised:
    """The fields of a `Distribution`."""

    _constraints: ClassVar[dict[str, Constraint]] = {}
    """The name of each parameter, and the set in which it lies."""

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        names = (field.name for field in fields if not field.name.startswith("_"))
        shown = (f"{name}={describe(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _name(self) -> str:
        """What the user called, for errors."""
        return type(self).__name__

    def _set(self, **parameters: Parameter) -> None:
        """Convert, check and store the parameters. Values that are traced are checked later."""
        vars(self).update({name: as_real(value, name) for name, value in parameters.items()})
        self._check_shapes()
        for name, value in parameters.items():
            if self._constraints.get(name) is SCALE:
                check_not_merged(value, 0, f"{self._name}: `{name}` must be positive")
        self._raise_if_invalid()
        with jax.ensure_compile_time_eval():  # What is known now stays known under a trace.
            arrays = {name: jnp.asarray(getattr(self, name)) for name in parameters}
        vars(self).update(placed_like(parameters, arrays))

    def _check_shapes(self) -> None:
        """Raise if the shapes of the parameters do not fit together."""
        return

    def _requirements(self) -> Iterator[Requirement]:
        for name, constraint in self._constraints.items():
            yield Requirement(name, constraint.wording, constraint.holds(getattr(self, name)))

    def _raise_if_invalid(self) -> None:
        for name, wording, met in self._requirements():
            if not is_traced(met) and not np.all(met):
                raise ValueError(
                    f"{self._name}: `{name}` must be {wording}; got {self!r} in {float_dtype()}."
                )

    def _is_valid(self) -> Array:
        own = [jnp.all(requirement.met) for requirement in self._requirements()]
        return jnp.all(jnp.array(own + of_each(lambda part: part._is_valid(), self._parts()), bool))

    def _other_fields(self) -> dict[str, Any]:
        """The leaves that are not its own parameters: distributions, functions and tables."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        names = (field.name for field in fields if not field.metadata.get("static"))
        return {name: getattr(self, name) for name in names if name not in self._constraints}

    def _parts(self) -> list[Any]:
        """The distributions that this one is made of."""
        nodes = jax.tree.leaves(self._other_fields(), is_leaf=is_distribution)
        return [node for node in nodes if is_distribution(node)]

    def _map_bounds(self, function: Callable[[Array], Any]) -> Self:
        """Apply a function to the leaves that may move the support, and so are never tuned."""

        def visit(node: Any) -> Any:
            return node._map_bounds(function) if is_distribution(node) else function(node)

        bounds = [name for name, constraint in self._constraints.items() if constraint.is_bound]
        others = jax.tree.map(visit, self._other_fields(), is_leaf=is_distribution)
        return replace(self, **others, **{name: function(getattr(self, name)) for name in bounds})


def is_distribution(value: object) -> bool:
    return isinstance(value, Parameterised)


def raise_if_invalid(distribution: Parameterised) -> None:
    """Check again a distribution that was rebuilt from its leaves, as optimisers do."""
    for part in distribution._parts():
        raise_if_invalid(part)
    jax.tree.map(np.asarray, distribution)._raise_if_invalid()
