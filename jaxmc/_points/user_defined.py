"""A user's subclass of `Points`, as the engine reads it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_count, is_traced
from .._backend.modes import users_promotion
from .._backend.precision import limits
from .._backend.pytrees import pytree, static
from .._backend.user_classes import UserClass, adapts
from .._streams.labels import Label
from .._streams.stream import SMALLEST_TAIL, derive, pilot_stream
from .._tracing.closure import Closure, close
from .base import Generator, Points, check_size, indices_in_block
from .error_models import ErrorModel, Replicates

# As for Sobol points: enough for a t interval, and few enough to leave each set large.
_REPLICATES = 16
_CHECKED_KEYS = 8  # A set is checked on few keys, since each may cost a whole shuffle.
_CHECKED_INDICES = 32  # This many of its points are checked for each key.
# Points on a grid with this spacing bias a mean by 2e-6, which evenly spread points resolve.
_COARSEST_GRID = 2.0**-18
# The first few coordinates are compared. Later ones of a sound set may well move together.
_CORRELATED_COORDINATES = 4
_LARGEST_CORRELATION = 0.95
_FAULTS = (
    "a coordinate that is NaN or not between 0 and 1. After a shift, take the point modulo 1.",
    "a coordinate that is the same for every key, so it has no error bar. Randomise each, as "
    "(u + jax.random.uniform(key, (dim,))) % 1 does.",
    "points that are rounded to a coarse grid, which would bias the estimate. Add the shift last, "
    "as in (index * alpha % 1 + shift) % 1, or enable x64.",
    "two coordinates that move together, so the points are not uniform in the cube. Give each "
    "coordinate its own shift or its own permutation.",
)


@adapts(Points)
class UserPoints(UserClass, Points):
    """The base class that a user's subclass gets in place of `Points`."""

    _extends = False

    def _finish_construction(self) -> None:
        if type(self).point is Points.point:
            raise TypeError(
                f"{type(self).__name__} must define `point(self, key, index, n, dim)`. See "
                "help(jaxmc.Points)."
            )
        self._error_model  # noqa: B018

    @property
    def _error_model(self) -> ErrorModel:
        return Replicates(as_count(getattr(self, "replicates", _REPLICATES), "replicates", 2))

    def _one_set(self, n: int, dim: int) -> tuple[Points, int]:
        return self._traced(n, dim, 1), n

    def _arranged(self, n: int, dim: int) -> tuple[Points, int]:
        replicates = min(self._error_model.replicates, n)
        return self._traced(n // replicates, dim, replicates), n - n % replicates

    def _generator(self, size: int, dim: int, lanes: int) -> Generator:
        return self._compilable(size, dim)._generator(size, dim, lanes)

    def _compilable(self, size: int, dim: int) -> Points:
        return self._traced(size, dim, self._error_model.replicates)

    def _traced(self, size: int, dim: int, replicates: int) -> "TracedPoints":
        """`point` is traced at each call, as `f` is, so that compiled code is never stale."""
        check_size(self, size)
        name = f"{type(self).__name__}.point"

        def point(key: Array, index: Array) -> Array:
            with users_promotion():
                u = jnp.asarray(self.point(key, index, size, dim), float)
            if u.shape != (dim,) and not (dim == 1 and u.size == 1):
                raise ValueError(
                    f"`{name}` must return one point, of shape ({dim},); it returned shape "
                    f"{u.shape}."
                )
            return u.reshape(dim)

        closure = close(point, name, _key_of(pilot_stream()), np.uint32(0))
        traced = TracedPoints(closure, size, replicates, type(self).__name__)
        traced._raise_if_invalid()
        return traced


@pytree
class TracedPoints(Points):
    """A user's `point` method, traced for sets of one size and dimension."""

    function: Closure
    size: int = static()
    replicates: int = static()
    name: str = static()
    _extends = False

    def __repr__(self) -> str:
        return self.name

    @property
    def _error_model(self) -> ErrorModel:
        return Replicates(self.replicates)

    def _generator(self, size: int, dim: int, lanes: int) -> Generator:
        def generate(stream: Array, position: Array, pairs: int) -> Array:
            indices = indices_in_block(position, (2, pairs), size)
            u = lax.stop_gradient(self._at(_key_of(stream), indices.ravel()))
            # Floats reach 0 and 1, where a quantile is infinite. Those stand for half a spacing.
            tail = jnp.minimum(u, 1 - u)
            tail = jnp.where(tail > 0, tail, limits().epsneg / 2)
            tail = jnp.clip(tail, SMALLEST_TAIL, 0.5 - limits().epsneg / 2)
            return jnp.where(u < 0.5, tail, -tail).reshape(dim, 2, pairs)

        return generate

    @property
    def _closures(self) -> list[Closure]:
        return [self.function]

    def _at(self, key: Array, indices: Array) -> Array:
        """The points at some indices, with shape (dim, indices)."""
        return jax.vmap(self.function, (None, 0), -1)(key, indices)

    def _is_valid(self) -> Array:
        return _checks(self).all()

    def _raise_if_invalid(self) -> None:
        if is_traced(self):
            return
        with jax.ensure_compile_time_eval():
            passed = _checks(self)
        for has_passed, fault in zip(np.asarray(passed), _FAULTS, strict=True):
            if not has_passed:
                raise ValueError(f"`{self.name}.point` gave {fault}")


def _key_of(stream: Array) -> Array:
    """A JAX key for the set that a stream stands for."""
    return jax.random.wrap_key_data(derive(stream, Label.USER_POINTS), impl="threefry2x32")


@jax.jit
def _checks(points: TracedPoints) -> Array:
    """Whether the points are free of each of `_FAULTS`."""
    indices = np.sort(
        np.random.default_rng(0).integers(0, points.size, _CHECKED_INDICES, np.uint32)
    )
    keys = jax.random.split(_key_of(pilot_stream()), _CHECKED_KEYS)
    u = lax.map(lambda key: lax.stop_gradient(points)._at(key, jnp.asarray(indices)), keys)
    is_in_cube = jnp.all((u >= 0) & (u <= 1))
    is_random = jnp.any(u != u[0], axis=(0, 2)).all()
    # Rounding is worst at the largest indices.
    is_fine = jnp.any(u[..., -_CHECKED_INDICES // 4 :] / _COARSEST_GRID % 1 != 0, axis=(0, 2)).all()
    first = jnp.moveaxis(u[:, :_CORRELATED_COORDINATES], 1, 0)
    correlations = jnp.triu(jnp.atleast_2d(jnp.corrcoef(first.reshape(len(first), -1))), 1)
    is_spread = ~jnp.any(abs(correlations) > _LARGEST_CORRELATION) | (
        points.size < _CHECKED_INDICES
    )
    return jnp.stack([is_in_cube, is_random, is_fine, is_spread])
