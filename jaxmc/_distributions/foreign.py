"""Other libraries' distributions: converted where jaxmc has the family, and otherwise wrapped."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.pytrees import pytree, replace, static
from .._points.stream import mix
from .._tracing.form import Form, form_of
from .base import BatchFunction, Distribution
from .conversions import from_jax_library, from_scipy

_WIDTH = 4


def as_distribution(obj: Any) -> Distribution:
    """The jaxmc distribution for another library's. The estimators call this themselves.

    A frozen `scipy.stats` law, and the common families of NumPyro and Distrax, become jaxmc's own.
    Any other pytree with `sample(key)` and `log_prob(x)`, such as a FlowJAX flow or an Equinox
    module, is wrapped. It is then drawn from by keys, so only `IID()` points work with it.

    >>> import jaxmc as mc, scipy.stats
    >>> mc.as_distribution(scipy.stats.gamma(2, scale=0.5))
    Gamma(concentration=2, rate=2)
    """
    return converted(obj, "obj")


def converted(obj: Any, name: str) -> Distribution:
    if isinstance(obj, Distribution):
        return obj
    if type(obj).__module__.startswith("scipy.stats"):
        return from_scipy(obj, name)
    if isinstance(obj, type) or not all(
        callable(getattr(obj, method, None)) for method in ("sample", "log_prob")
    ):
        raise TypeError(
            f"`{name}` must be a jaxmc distribution, such as jaxmc.Normal(0, 1), a frozen SciPy "
            f"law, or an object with `sample(key)` and `log_prob(x)`; got {obj!r}."
        )
    return from_jax_library(obj) or _wrapped(obj)


@pytree
class Foreign(Distribution):
    """An object with `sample` and `log_prob`, split into its arrays and the rest."""

    arrays: list
    others: tuple = static()
    """Its leaves, with None for each array."""
    structure: Any = static()
    form: Form = static()
    _follows_points = _takes_long_steps = False

    @property
    def original(self) -> Any:
        arrays = iter(self.arrays)
        leaves = (next(arrays) if leaf is None else leaf.value for leaf in self.others)
        return jax.tree.unflatten(self.structure, leaves)

    def __repr__(self) -> str:
        return self._name

    @property
    def _name(self) -> str:
        return type(self.original).__name__

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.form.shape

    @property
    def _form(self) -> Form:
        return self.form

    @property
    def _width(self) -> int:
        return _WIDTH

    @property
    def _footprint(self) -> int:
        return max(8 * math.prod(self.event_shape), 16)

    @property
    def _jumps(self) -> bool:
        """Nothing says that its draws are smooth in its parameters."""
        return True

    def _sampler(self, count: int) -> BatchFunction:
        def one(words: Array) -> Array:
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            return self.form.absorb(_draw(self.original, key), "sample(key)")

        def sample(points: Array) -> Array:
            # Two points make each word, since a float32 has only 24 digits.
            flat = lax.stop_gradient(points).reshape(2, 2, -1).astype(jnp.float32)
            first, second = lax.bitcast_convert_type(flat, jnp.uint32)
            return jax.vmap(one, -1, -1)(mix(first) + second).reshape(
                *self.event_shape, *points.shape[1:]
            )

        return sample

    def _density(self) -> BatchFunction:
        law = self.original
        support = getattr(law, "support", None) if _library(law) == "numpyro" else None

        def one(x: Array, inner: Array) -> Array:
            def log_prob(x: Array) -> Array:
                return jnp.sum(law.log_prob(self.form.present(x)))

            # Outside its support, a formula may give NaN or any number.
            inside = lax.stop_gradient(log_prob(x)) > -jnp.inf
            inside &= True if support is None else jnp.all(support(self.form.present(x)))
            return jnp.where(inside, log_prob(jnp.where(inside, x, inner)), -jnp.inf)

        inner = lax.stop_gradient(self)._pilot(2)[..., 0]
        return lambda x: jax.vmap(one, (-1, None))(x, inner)

    def _covers(self, low: Any, high: Any) -> Any:
        return False

    def _map_bounds(self, function: Callable[[Array], Any]) -> Self:
        return self

    def _moved(self, step: Self, frozen: Self) -> Self:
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


def _library(obj: Any) -> str:
    packages = {cls.__module__.partition(".")[0] for cls in type(obj).__mro__}
    return next((name for name in ("numpyro", "distrax") if name in packages), "")


def _draw(law: Any, key: Array) -> Any:
    return law.sample(seed=key) if _library(law) == "distrax" else law.sample(key)


def _wrapped(obj: Any) -> Foreign:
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
    return Foreign(arrays, others, structure, form)
