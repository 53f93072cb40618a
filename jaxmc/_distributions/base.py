"""What every distribution offers: to users, to the loop, and to the tuner.

Inside the library the batch comes last. A sampler maps a block of points, (width, rows, columns),
to draws of shape (*event_shape, rows, columns). A density takes (*event_shape, batch).
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics.arrays import as_count, as_real, float_dtype, in_working_precision, is_traced
from .._numerics.pytrees import replace
from .._numerics.xla import jit_wide, own_kernel
from .._points.stream import derive, independent_points, key_words, start
from .constraints import BOUND, POSITIVE, REAL, Constraint

Parameter = ArrayLike | Sequence[Any]
BatchFunction = Callable[[Array], Array]


class Requirement(NamedTuple):
    name: str
    wording: str
    met: Any


class Underflow(NamedTuple):
    """Mass that lies too near 0 for a float, and is drawn as the smallest float instead."""

    mass: Array
    drawn: Array
    """A draw of that kind."""
    nearby: Array
    """The same draw, some orders of magnitude further from 0."""


class Distribution(abc.ABC):
    """The base class of jaxmc's distributions.

    A distribution is an immutable pytree whose leaves are its parameters. Array parameters make
    one array-valued draw; for a batch of distributions, use `jax.vmap`.
    """

    _constraints: ClassVar[dict[str, Constraint]] = {}

    @property
    @abc.abstractmethod
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw."""

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Independent draws, with shape `(*shape, *event_shape)`.

        They are the draws that `estimate` makes from the same key.
        """
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        return _sample(self, key_words(key), shape=tuple(as_count(n, "shape", 0) for n in sizes))

    def log_prob(self, x: Parameter) -> Array:
        """The log density: one number for each draw in `x`, and -inf outside the support."""
        return _log_prob(self, self._as_argument(x, "x"))

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = (f"{field.name}={_describe(getattr(self, field.name))}" for field in fields)
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _name(self) -> str:
        """What the user called, for errors."""
        return type(self).__name__

    # Construction.

    def _set(self, **parameters: Parameter) -> None:
        """Convert, check and store the parameters. Values that are traced are checked later."""
        vars(self).update({name: as_real(value, name) for name, value in parameters.items()})
        self._check_shapes()
        self._raise_if_invalid()
        vars(self).update({name: jnp.asarray(getattr(self, name)) for name in parameters})

    @abc.abstractmethod
    def _check_shapes(self) -> None: ...

    def _requirements(self) -> Iterator[Requirement]:
        for name, constraint in self._constraints.items():
            yield Requirement(name, constraint.wording, constraint.holds(getattr(self, name)))

    def _parts(self) -> Sequence["Distribution"]:
        """The distributions that this one is made of."""
        return ()

    def _raise_if_invalid(self) -> None:
        for name, wording, met in self._requirements():
            if not is_traced(met) and not np.all(met):
                raise ValueError(
                    f"{self._name}: `{name}` must be {wording}; got {self!r} in {float_dtype()}."
                )

    def _is_valid(self) -> Array:
        own = [jnp.all(requirement.met) for requirement in self._requirements()]
        return jnp.all(jnp.array(own + [part._is_valid() for part in self._parts()], bool))

    def _as_argument(self, value: Parameter, name: str) -> Array:
        array = in_working_precision(value) if isinstance(value, Array) else as_real(value, name)
        array = jnp.asarray(array, float_dtype())
        try:
            shape = np.broadcast_shapes(array.shape, self.event_shape)
        except ValueError:
            shape = None
        if shape is None or shape[len(shape) - len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"`{name}` has shape {array.shape}, but its last axes must be those of one draw "
                f"from this {type(self).__name__}, {self.event_shape}."
            )
        return jnp.broadcast_to(array, shape)

    # For the loop. The first two do their set-up once, and return what runs for each chunk.

    @abc.abstractmethod
    def _sampler(self, count: int) -> BatchFunction:
        """The map from points to draws, chosen for `count` draws in all."""

    @abc.abstractmethod
    def _density(self) -> BatchFunction:
        """The map from finite draws to log densities."""

    @classmethod
    def _samplers(cls, members: Sequence[Self], count: int) -> list[BatchFunction]:
        """`_sampler` for several distributions of this class, which may share their set-up."""
        return [member._sampler(count) for member in members]

    @property
    def _width(self) -> int:
        """How many coordinates of a point one draw uses."""
        return math.prod(self.event_shape)

    def _support(self) -> tuple[Any, Any]:
        """Bounds on each entry of a draw: Python floats where the family fixes them."""
        return -math.inf, math.inf

    def _covers(self, low: Any, high: Any) -> Any:
        """Whether the density is positive all over a box: a Python bool if the families say."""

        def at_most(left: Any, right: Any) -> Any:
            if isinstance(left, float) and isinstance(right, float):
                return left <= right
            if any(isinstance(x, float) and x == -math.inf for x in (left, -right)):
                return True
            return jnp.all(left <= right)

        own_low, own_high = self._support()
        return at_most(own_low, low) & at_most(high, own_high)

    def _underflows(self) -> list[Underflow]:
        return []

    def _map_bounds(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function to the parameters that are ends of the support."""
        bounds = [name for name, kind in self._constraints.items() if kind is BOUND]
        return replace(self, **{name: function(getattr(self, name)) for name in bounds})

    # For the tuner.

    @abc.abstractmethod
    def _centre(self) -> Array:
        """The mean of each entry, or a location where there is none."""

    @abc.abstractmethod
    def _spread(self) -> Array:
        """The standard deviation of each entry, or a scale where there is none."""

    @abc.abstractmethod
    def _widened(self, factor: Any, floor: "Distribution | None" = None) -> "Distribution":
        """A copy `factor` times as wide, and at least as wide as `floor`."""

    def _moved(self, step: Self, frozen: Self) -> Self:
        """The valid distribution a step away from this one.

        `step` has the leaves' shapes, in units that make the Fisher information about the
        identity: a unit step changes the law as much in every direction. `frozen` has a bool
        for each leaf; the caller puts the frozen parameters back.
        """
        moved = {}
        for name, constraint in self._constraints.items():
            value, change = getattr(self, name), getattr(step, name)
            if constraint is REAL:
                moved[name] = value + change * self._unit(value, self._spread())
            elif constraint is POSITIVE:
                moved[name] = value * jnp.exp(change * self._unit(value, math.sqrt(0.5)))
        return replace(self, **moved)

    def _unit(self, parameter: Array, unit_per_entry: Any) -> Array:
        """The unit for a parameter that several entries may share: their information adds up."""
        units = jnp.broadcast_to(unit_per_entry, self.event_shape)
        shape = (1,) * (units.ndim - parameter.ndim) + parameter.shape
        shared = tuple(axis for axis, size in enumerate(shape) if size == 1)
        smallest = jnp.min(units, axis=shared, keepdims=True)
        total = jnp.sum(jnp.square(smallest / units), axis=shared, keepdims=True)
        return (smallest / jnp.sqrt(total)).reshape(parameter.shape)


def check_distribution(value: Any, name: str) -> None:
    if not isinstance(value, Distribution):
        raise TypeError(
            f"`{name}` must be a jaxmc distribution, such as jaxmc.Normal(0, 1); got {value!r}."
        )


def raise_if_invalid(distribution: Distribution) -> None:
    """Check again a distribution that was rebuilt from its leaves, as optimisers do."""
    for part in distribution._parts():
        raise_if_invalid(part)
    jax.tree.map(np.asarray, distribution)._raise_if_invalid()


def _describe(value: Any) -> str:
    if isinstance(value, np.ndarray | Array) and not is_traced(value):
        style: Any = {"float_kind": "{:.6g}".format}
        text = np.array2string(np.asarray(value), separator=", ", threshold=32, formatter=style)
        return " ".join(text.split())
    return repr(value)


def _sample_draws(distribution: Distribution, words: Array, shape: tuple[int, ...]) -> Array:
    distribution = in_working_precision(distribution)
    count = math.prod(shape)
    pairs, event = -(-count // 2), distribution.event_shape
    if not count:
        return jnp.zeros(shape + event)
    sampler, valid = distribution._sampler(count), distribution._is_valid()
    points = functools.partial(
        independent_points, derive(words), start(), distribution._width, pairs
    )
    block = own_kernel(lambda: jnp.where(valid, sampler(points()), jnp.nan))
    in_order = jnp.moveaxis(block, (-1, -2), (0, 1)).reshape(2 * pairs, *event)
    return in_order[:count].reshape(shape + event)


_sample = jit_wide(_sample_draws, static_argnames=("shape",))


@jax.jit
def _log_prob(distribution: Distribution, x: Array) -> Array:
    distribution = in_working_precision(distribution)
    event = distribution.event_shape
    batch = x.shape[: x.ndim - len(event)]
    draws = jnp.moveaxis(x.reshape(math.prod(batch), *event), 0, -1)
    within_draw = tuple(range(len(event)))
    log_prob = distribution._density()(jnp.where(jnp.isfinite(draws), draws, 1))
    log_prob = jnp.where(jnp.isinf(draws).any(within_draw), -jnp.inf, log_prob)
    defined = distribution._is_valid() & ~jnp.isnan(draws).any(within_draw)
    return jnp.where(defined, log_prob, jnp.nan).reshape(batch)
