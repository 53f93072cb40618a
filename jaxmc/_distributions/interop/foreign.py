"""A wrapper for any object with `sample(key)`, and perhaps `log_prob(x)`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.precision import float_dtype, in_working_precision
from ..._backend.pytrees import pytree, replace, static
from ..._streams.stream import POINTS_IN_A_KEY, key_words
from ..._tracing.closure import Closure, Snapshot, close
from ..._tracing.form import Form, form_of
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound, Truth


@pytree
class Foreign(Distribution):
    """Such an object, split into its arrays and the rest."""

    arrays: list
    others: tuple = static()
    """Its leaves, with None for each array."""
    structure: Any = static()
    form: Form = static()
    methods: "_Methods" = static()
    _takes_long_steps = False
    _has_kinked_density = True

    @property
    def original(self) -> Any:
        return _rebuilt(self.structure, self.others, self.arrays)

    def __repr__(self) -> str:
        return self._name

    @property
    def _name(self) -> str:
        return type(self.original).__name__

    @property
    def _form(self) -> Form:
        return self.form

    @property
    def _point_dimension(self) -> int:
        return POINTS_IN_A_KEY

    @property
    def _is_simulator(self) -> bool:
        """Whether it has only `sample`. It is then a function of a `RandomKey`."""
        return self.methods.log_prob is None

    @property
    def _key_dimension(self) -> int:
        # Stored runs with a density have its coordinates in the place of its part of a `Joint`.
        return POINTS_IN_A_KEY * self._is_simulator

    @property
    def _follows_points(self) -> bool:  # type: ignore[override]
        return self._is_simulator

    @property
    def _footprint(self) -> int:
        return max(8 * math.prod(self.event_shape), 16)

    @property
    def _jumps(self) -> bool:
        """Nothing says that its draws are smooth in its parameters."""
        return True

    def _jumps_with(self, moves: Self) -> bool:
        return (self.form.has("discrete") or self._is_simulator) and any(moves.arrays)

    @property
    def _current(self) -> "_Methods":
        """They are traced again only if x64 was switched since."""
        if self.methods.dtype == float_dtype():
            return self.methods
        return _traced_methods(self.structure, self.others, self.arrays, self.form)

    @property
    def _closures(self) -> list[Closure]:
        return [method.closure for method in self.methods if isinstance(method, Snapshot)]

    def _sampler(self, count: int) -> BatchFunction:
        def one(words: Array) -> Array:
            return self._current.sample(words, self.arrays)

        def sample(points: Array) -> Array:
            words = key_words(points).reshape(2, -1)
            return jax.vmap(one, -1, -1)(words).reshape(*self.event_shape, *points.shape[1:])

        return sample

    def _density(self) -> BatchFunction:
        method = self._current.log_prob
        if method is None:
            return super()._density()
        if isinstance(method, str):
            raise TypeError(f"The `log_prob` of this {self._name} cannot be traced: {method}")

        def one(x: Array, inner: Array) -> Array:
            # Outside its support, a formula may give NaN or any number.
            value, is_supported = method(x, self.arrays)
            inside = is_supported & (value > -jnp.inf)
            return jnp.where(inside, method(jnp.where(inside, x, inner), self.arrays)[0], -jnp.inf)

        inner = lax.stop_gradient(self)._pilot_draws(2)[..., 0]
        return lambda x: jax.vmap(one, (-1, None))(x, inner)

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return False

    def _map_bounds(self, function: Callable[[Array], Any]) -> Self:
        return self

    def _stepped(self, step: Self, frozen: Self) -> Self:
        return replace(self, arrays=jax.tree.map(jnp.add, self.arrays, step.arrays))


class _Fixed:
    """A leaf that is no parameter. An array is compared by identity, as it has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = id(value) if isinstance(value, Array | np.ndarray) else (type(value), value)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key


class _Methods(NamedTuple):
    """What the object did when it was wrapped, as functions of its arrays."""

    sample: Snapshot
    log_prob: Snapshot | str | None
    """Or why it cannot be traced, which matters only if a density is needed. Or there is none."""
    dtype: np.dtype


def _rebuilt(structure: Any, others: tuple, arrays: list) -> Any:
    remaining = iter(arrays)
    return jax.tree.unflatten(
        structure, (next(remaining) if x is None else x.value for x in others)
    )


def _traced_methods(structure: Any, others: tuple, arrays: list, form: Form) -> _Methods:
    def sample(words: Array, arrays: list) -> Array:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return form.absorb(_draw(_rebuilt(structure, others, arrays), key), "sample(key)")

    def log_prob(x: Array, arrays: list) -> tuple[Array, Array]:
        law, draw = _rebuilt(structure, others, arrays), form.present(x)
        support = getattr(law, "support", None) if _library(law) == "numpyro" else None
        return jnp.sum(law.log_prob(draw)), jnp.all(True if support is None else support(draw))

    arrays = in_working_precision(arrays)
    drawing = Snapshot(close(sample, "sample", np.zeros(2, np.uint32), arrays))
    if not callable(getattr(_rebuilt(structure, others, arrays), "log_prob", None)):
        return _Methods(drawing, None, float_dtype())
    try:
        density: Any = Snapshot(close(log_prob, "log_prob", jnp.zeros(form.shape), arrays))
    except Exception as error:
        density = f"{type(error).__name__}: {error}"
    return _Methods(drawing, density, float_dtype())


def _library(obj: Any) -> str:
    packages = {cls.__module__.partition(".")[0] for cls in type(obj).__mro__}
    return next((name for name in ("numpyro", "distrax") if name in packages), "")


def _draw(law: Any, key: Array) -> Any:
    return law.sample(seed=key) if _library(law) == "distrax" else law.sample(key)


def wrap_foreign(obj: Any) -> Foreign:
    leaves, structure = jax.tree.flatten(obj)
    form = form_of(jax.eval_shape(lambda: _draw(obj, jax.random.key(0))))
    is_array = [
        isinstance(leaf, Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)
        for leaf in leaves
    ]
    arrays = [jnp.asarray(leaf) for leaf, flag in zip(leaves, is_array, strict=True) if flag]
    others = tuple(
        None if flag else _Fixed(leaf) for leaf, flag in zip(leaves, is_array, strict=True)
    )
    return Foreign(
        arrays, others, structure, form, _traced_methods(structure, others, arrays, form)
    )
