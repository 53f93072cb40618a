"""What every distribution offers: to users, to the loop, and to the tuner.

Inside the library the batch comes last. A sampler maps a block of points, (width, rows, columns),
to draws of shape (*event_shape, rows, columns). A density takes (*event_shape, batch).
"""

import abc
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._backend.arguments import as_real, check_not_merged, is_traced
from ..._backend.modes import with_usual_promotion_in_methods
from ..._backend.precision import float_dtype, in_working_precision, limits
from ..._backend.pytrees import replace
from ..._backend.xla.fusion import fusion_barrier
from ..._streams.normals import normal_point
from ..._streams.stream import independent_points, key_data_of, pilot_stream, start
from ..._tracing.form import Entry, Form
from ..._tracing.traced import Traced
from .constraints import REAL, SCALE, Constraint
from .sampling import as_shape, sample_stream

Parameter = ArrayLike | Sequence[Any]
BatchFunction = Callable[[Array], Array]


class Requirement(NamedTuple):
    name: str
    wording: str
    met: Any


class Underflow(NamedTuple):
    """Mass that lies too near an end of the support for a float, and is drawn as the last one."""

    mass: Array
    drawn: Array
    """A draw of that kind."""
    nearby: Array
    """The same draw, some orders of magnitude further from that end."""


@with_usual_promotion_in_methods
class Distribution(abc.ABC):
    """The base class of jaxmc's distributions.

    A distribution is an immutable pytree whose leaves are its parameters. Array parameters make
    one array-valued draw; for a batch of distributions, use `jax.vmap`.
    """

    _constraints: ClassVar[dict[str, Constraint]] = {}
    _entry: ClassVar[tuple[str, ...]] = ()
    """The measure and the kind of an `Entry`, unless they are continuous and real."""
    _is_normalised: ClassVar[bool] = True
    _follows_points: ClassVar[bool] = True
    """Whether near points give near draws, so that spreading the points out can help."""
    _largest_normal_score: ClassVar[float] = 9.08
    """The largest normal score that `_from_normal_scores` follows."""
    _has_kinked_density: ClassVar[bool] = False
    """Whether its own density may bend or jump at a place that a parameter moves."""
    _takes_long_steps: ClassVar[bool] = True
    """Whether the units of `_stepped` are exact enough for natural gradient steps of size 1."""

    def __init_subclass__(cls) -> None:
        with_usual_promotion_in_methods(cls)

    @property
    @abc.abstractmethod
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw."""

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Any:
        """Independent draws, with shape `(*shape, *event_shape)`.

        They are the draws that `estimate` makes from the same key.
        """
        draws, failed = sample_stream(self, key_data_of(key), shape=as_shape(shape))
        if self._failure and not is_traced(failed) and failed:
            raise ValueError(f"{self._name}: a draw failed: {self._failure}")
        return draws

    def log_prob(self, x: Any) -> Array:
        """The log density: one number for each draw in `x`, and -inf outside the support."""
        refuse_if_degenerate(self)
        return _log_prob(self, self._form.absorb(x, "x"))

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        names = (field.name for field in fields if not field.name.startswith("_"))
        shown = (f"{name}={_describe(getattr(self, name))}" for name in names)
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
        for name, value in parameters.items():
            if self._constraints.get(name) is SCALE:
                check_not_merged(value, 0, f"{self._name}: `{name}` must be positive")
        self._raise_if_invalid()
        with jax.ensure_compile_time_eval():  # What is known now stays known under a trace.
            vars(self).update({name: jnp.asarray(getattr(self, name)) for name in parameters})

    def _check_shapes(self) -> None:
        return

    def _requirements(self) -> Iterator[Requirement]:
        for name, constraint in self._constraints.items():
            yield Requirement(name, constraint.wording, constraint.holds(getattr(self, name)))

    def _parts(self) -> list["Distribution"]:
        """The distributions that this one is made of."""
        nodes = jax.tree.leaves(self._other_fields(), is_leaf=_is_distribution)
        return [node for node in nodes if _is_distribution(node)]

    def _other_fields(self) -> dict[str, Any]:
        """The fields that are not parameters of its own: distributions, functions and tables."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        names = (field.name for field in fields if not field.metadata.get("static"))
        return {name: getattr(self, name) for name in names if name not in self._constraints}

    def _raise_if_invalid(self) -> None:
        for name, wording, met in self._requirements():
            if not is_traced(met) and not np.all(met):
                raise ValueError(
                    f"{self._name}: `{name}` must be {wording}; got {self!r} in {float_dtype()}."
                )

    def _is_valid(self) -> Array:
        own = [jnp.all(requirement.met) for requirement in self._requirements()]
        return jnp.all(jnp.array(own + [part._is_valid() for part in self._parts()], bool))

    # For the loop. The first two do their set-up once, and return what runs for each chunk.

    @abc.abstractmethod
    def _sampler(self, count: int) -> BatchFunction:
        """The map from points to draws, chosen for `count` draws in all."""

    def _density(self) -> BatchFunction:
        """The map from finite draws to log densities."""
        raise TypeError(
            f"This {self._name} has no normalised density, so it has no log_prob, cannot be used "
            "as a proposal, and has no derivative in the score form. As a target it takes only a "
            'named proposal, such as "shift".'
        )

    @property
    def _has_density(self) -> bool:
        try:
            jax.eval_shape(lambda: [self._density()][:0])
        except TypeError:
            return False
        return True

    def _as_target(self, form: Form | None) -> "Distribution":
        """The law as the loop reads it, for a proposal with draws of this form or for none."""
        return self

    def _from_normal_scores(self, count: int) -> BatchFunction:
        """`_sampler`, for the points' normal scores."""
        sampler = self._sampler(count)
        return lambda z: sampler(fusion_barrier(normal_point, z))

    def _normal_score_direction(self, direction: Array) -> Array:
        """The direction among the points' normal scores along which `direction @ x` grows."""
        raise TypeError(
            f"Stratified: `direction` needs draws from a Normal, a MultivariateNormal or a Mixture "
            f"of them, not from {self._name}. Draw normals, and transform them inside `f`."
        )

    def _outcomes(self) -> tuple[Array, Array]:
        """All the values that a draw can take, along a first axis, and their probabilities."""
        raise TypeError(
            f"Only a law with finitely many values can be summed out, and {self._name} is not one. "
            "Use a Categorical, a Bernoulli of up to 16 entries, or a Binomial of one fixed count."
        )

    @property
    def _form(self) -> Form:
        return Form((Entry(self.event_shape, *self._entry),))

    @property
    def _jumps(self) -> bool:
        """Whether draws jump as parameters move, so that a pathwise derivative is wrong."""
        return self._form.has("discrete") or any(part._jumps for part in self._parts())

    def _jumps_with(self, moves: Self) -> bool:
        """`_jumps`, if only some parameters move. `moves` has a bool in place of each leaf."""
        own = any(jax.tree.leaves([getattr(moves, name) for name in self._constraints]))
        parts = zip(self._parts(), moves._parts(), strict=True)
        return (own and self._jumps) or any(part._jumps_with(moved) for part, moved in parts)

    def _moving_entries(self, moves: Self) -> Any:
        """Which numbers in a draw those parameters may move."""
        return True

    def _users_maps(self) -> list[tuple[Traced, "Distribution"]]:
        """The user's functions that a draw passes through, each with the law of its argument."""
        return [found for part in self._parts() for found in part._users_maps()]

    @property
    def _has_smooth_density(self) -> bool:
        """Whether the density at a fixed draw is known to be smooth in the parameters."""
        parts = (part._has_smooth_density for part in self._parts())
        return not self._has_kinked_density and all(parts)

    def _is_degenerate(self) -> Any:
        """Whether some number in a draw is fixed by the others, so that there is no density."""
        return functools.reduce(
            operator.or_, (p._is_degenerate() for p in self._parts()), np.False_
        )

    def _moves_singular_matrix(self, moves: Self) -> Any:
        """Whether a covariance moves that is singular, where its root has no derivative."""
        parts = zip(self._parts(), moves._parts(), strict=True)
        found = (part._moves_singular_matrix(moved) for part, moved in parts)
        return functools.reduce(operator.or_, found, np.False_)

    def _tail_draws(self, points: Array) -> Array:
        """Draws for a small block of points that reach into the tails."""
        return self._sampler(points[0].size)(points)

    @property
    def _failure(self) -> str:
        """Why a draw may be NaN although the parameters are valid; empty if it cannot."""
        return next((part._failure for part in self._parts() if part._failure), "")

    @property
    def _footprint(self) -> int:
        """About how many numbers one draw keeps in memory at once."""
        return max([self._point_dimension, *(part._footprint for part in self._parts())])

    @classmethod
    def _samplers(cls, members: Sequence[Self], count: int) -> list[BatchFunction]:
        """`_sampler` for several distributions of this class, which may share their set-up."""
        return [member._sampler(count) for member in members]

    @property
    def _point_dimension(self) -> int:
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

    @property
    def _has_hard_end(self) -> bool:
        """Whether draws may stop at a last float while the points still go on into a tail."""
        return any(part._has_hard_end for part in self._parts())

    def _skips_counts(self) -> Any:
        """Whether whole draws are often too large for a float to hold their last digit."""
        return functools.reduce(operator.or_, (p._skips_counts() for p in self._parts()), np.False_)

    def _coarseness(self) -> Any:
        """The spacing of floats among the draws, over their spread."""
        return jnp.max(jnp.array([0.0, *(part._coarseness() for part in self._parts())]))

    def _map_bounds(self, function: Callable[[Array], Any]) -> Self:
        """Apply a function to the leaves that may move the support, and so are never tuned."""

        def visit(node: Any) -> Any:
            return node._map_bounds(function) if _is_distribution(node) else function(node)

        bounds = [name for name, constraint in self._constraints.items() if constraint.is_bound]
        held = jax.tree.map(visit, self._other_fields(), is_leaf=_is_distribution)
        return replace(self, **held, **{name: function(getattr(self, name)) for name in bounds})

    # For the tuner.

    def _centre(self) -> Array:
        """The mean of each entry, or a location where there is none."""
        return jnp.median(self._pilot_draws(), axis=-1)

    def _spread(self) -> Array:
        """The standard deviation of each entry, or a scale where there is none."""
        low, high = jnp.quantile(self._pilot_draws(), jnp.array([0.16, 0.84]), axis=-1)
        return jnp.where(high > low, (high - low) / 2, 1)

    def _pilot_draws(self, count: int = 256) -> Array:
        """A batch of draws that is the same at every call."""
        points = independent_points(pilot_stream(), start(), self._point_dimension, count // 2)
        return self._sampler(count)(points).reshape(*self.event_shape, count)

    def _widened(self, factor: Any, floor: "Distribution | None" = None) -> "Distribution":
        """A law about `factor` times as wide, and as wide as `floor`, if the family has one."""
        return self

    def _units(self) -> dict[str, Any]:
        """For each entry, steps of `_stepped` that differ from the usual ones."""
        return {}

    def _stepped(self, step: Self, frozen: Self) -> Self:
        """The valid distribution a step away from this one.

        `step` has the leaves' shapes, in units that make the Fisher information about the
        identity: a unit step changes the law as much in every direction. `frozen` has a bool
        for each leaf; the caller puts the frozen parameters back.
        """

        def visit(node: Any, *rest: Any) -> Any:
            return node._stepped(*rest) if _is_distribution(node) else node

        held = (self._other_fields(), step._other_fields(), frozen._other_fields())
        moved, units = jax.tree.map(visit, *held, is_leaf=_is_distribution), self._units()
        for name, constraint in self._constraints.items():
            if constraint.shift is not None and not getattr(frozen, name):
                usual = self._spread if constraint is REAL else lambda: math.sqrt(0.5)
                value = getattr(self, name)
                unit = self._unit(value, units[name] if name in units else usual())
                moved[name] = constraint.shift(value, getattr(step, name) * unit)
        return replace(self, **moved)

    def _unit(self, parameter: Array, unit_per_entry: Any) -> Array:
        """The unit for a parameter that several entries may share: their information adds up."""
        units = jnp.broadcast_to(unit_per_entry, self.event_shape)
        shape = (1,) * (units.ndim - parameter.ndim) + parameter.shape
        shared = tuple(axis for axis, size in enumerate(shape) if size == 1)
        smallest = jnp.min(units, axis=shared, keepdims=True)
        total = jnp.sum(jnp.square(smallest / units), axis=shared, keepdims=True)
        return (smallest / jnp.sqrt(total)).reshape(parameter.shape)


def coarseness(places: Any) -> Array:
    """The usual spacing of floats over the spread, for centres so many spreads from 0."""
    return 0.75 * limits().eps * jnp.max(jnp.nan_to_num(places))


def _is_distribution(value: Any) -> bool:
    return isinstance(value, Distribution)


def check_distribution(value: Any, name: str) -> None:
    if not isinstance(value, Distribution):
        raise TypeError(
            f"`{name}` must be a jaxmc distribution, such as jaxmc.Normal(0, 1); got {value!r}. "
            "jaxmc.as_distribution converts other libraries'."
        )


def refuse_if_degenerate(distribution: Distribution) -> None:
    if not is_traced(is_degenerate := distribution._is_degenerate()) and is_degenerate:
        raise ValueError(
            f"{distribution!r} has a constant entry or a singular covariance, and so no density. "
            "It can be drawn from, and works with jaxmc.auto and with a named proposal such as "
            '"shift". For a density, keep only the entries that vary freely.'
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


@jax.jit
def _log_prob(distribution: Distribution, x: Array) -> Array:
    distribution = in_working_precision(distribution)
    event = distribution.event_shape
    batch = x.shape[: x.ndim - len(event)]
    draws = jnp.moveaxis(x.reshape(math.prod(batch), *event), 0, -1)
    within_draw = tuple(range(len(event)))
    log_prob = distribution._density()(jnp.where(jnp.isfinite(draws), draws, 1))
    log_prob = jnp.where(jnp.isinf(draws).any(within_draw), -jnp.inf, log_prob)
    exists = distribution._is_valid() & ~distribution._is_degenerate()
    defined = exists & ~jnp.isnan(draws).any(within_draw)
    return jnp.where(defined, log_prob, jnp.nan).reshape(batch)
