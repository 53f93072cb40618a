"""The base class of point sets, for users and for the engine."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from .._backend.arguments import as_count
from .._backend.modes import with_usual_modes_in_methods
from .._backend.placement import follows_placement
from .._backend.precision import limits
from .._backend.user_classes import adopt, is_users_class, refuse_overrides
from .._backend.xla.chunks import draws_at_once
from .._backend.xla.compiling import CpuProgram
from .._backend.xla.fusion import fusion_barrier
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._streams.stream import (
    SMALLEST_TAIL,
    advance,
    in_order,
    key_data_of,
    start,
    stream_of,
    unfold,
)
from .._tracing.closure import Closure
from .error_models import ErrorModel

Generator = Callable[[Array, Array, int], Array]
"""From a stream, a position in it and a number of pairs to a block of points."""


@with_usual_modes_in_methods
class Points(metaclass=abc.ABCMeta):
    """A rule that places points in the unit cube. Subclass it for a point set of your own.

    1. Declare any settings as annotated fields, as in a dataclass.
    2. Write `point`, for one point of one set. Take its randomness from `key`, so that a point
       picked at random from the set is uniform in the cube.

    An estimator splits `n` among independent sets, and takes the error from their spread. There are
    16 of them, unless the class has a field or an attribute `replicates`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> class ShiftedGrid(mc.Points):
        ...     def point(self, key, index, n, dim):
        ...         return (index + jax.random.uniform(key, (dim,))) / n
        >>> est = mc.estimate(jax.random.key(0), jnp.exp, mc.Uniform(), 2**14, points=ShiftedGrid())
        >>> print(f"{est.value:.2f}", est.stderr < 3e-4)
        1.72 True
    """

    _extends: ClassVar[bool] = True
    """Whether a longer run starts with the points of a shorter one. If not, `converge` restarts."""
    _is_binary: ClassVar[bool] = False
    """Whether the set is balanced at powers of two, so that chunks and runs should end there."""
    _most_dimensions: ClassVar[float] = math.inf

    def __init_subclass__(cls) -> None:
        if is_users_class(cls):
            adopt(cls)

    def point(self, key: Array, index: Array, n: int, dim: int) -> Array:
        """One point of one set. A subclass defines this, with `jax.numpy`.

        Args:
            key: A JAX PRNG key. It is the same for all the points of a set.
            index: The number of the point, from 0 to `n - 1`, as a uint32.
            n: The number of points in the set.
            dim: The number of coordinates.

        Returns:
            An array of shape `(dim,)`, with entries from 0 to 1.
        """
        return self.sample(key, n, dim)[index]

    @follows_placement
    def sample(self, key: Array, n: int, dim: int) -> Array:
        """One set of points in the unit cube.

        Args:
            key: A JAX PRNG key.
            n: The number of points.
            dim: The number of coordinates.

        Returns:
            An array of shape `(n, dim)`.
        """
        count, dim = as_count(n, "n", 1), as_count(dim, "dim", 1)
        arranged, used = self._one_set(count, dim)
        if used != count:
            raise ValueError(f"{self!r} cannot place {count} points evenly. Ask for {used}.")
        return _sample(arranged, key_data_of(key), n=count, dim=dim)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        given = ((field.name, getattr(self, field.name)) for field in fields)
        shown = (f"{name}={value}" for name, value in given if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    @classmethod
    def _adopt_subclass(cls) -> None:
        """Prepare a user's subclass. jaxmc's own sets never call `point`, so they refuse one."""
        refuse_overrides(cls, Points, "point")

    # What the engine asks of a point set, in the order in which it asks.

    def _for_law(self, law: Distribution) -> "Points":
        """The set as it is used to draw from this law. It raises if that cannot work."""
        if not law._follows_points:
            raise ValueError(
                f"{self!r} cannot help a law drawn by rejection or by another library, whose draws "
                "do not follow the points. Weight the draws of a jaxmc law instead, as with "
                "`proposal=dist.proposal`, or draw by inversion with jaxmc.FromDensity."
            )
        return self

    def _for_normal_scores(self) -> "Points":
        """`_for_law`, where a proposal moves the normal scores behind the draws."""
        return self

    def _check_for_estimates(self) -> None:
        """Raise if the set can give no error bar."""
        return

    def _arranged(self, n: int, dim: int) -> tuple["Points", int]:
        """The rule with its defaults chosen for n points, and how many of them it can use."""
        return self, n

    def _with_replicates(self, count: int) -> "Points":
        """The arranged set with another number of replicates, if it `_extends` and has any."""
        return self

    @property
    @abc.abstractmethod
    def _error_model(self) -> ErrorModel: ...

    @abc.abstractmethod
    def _generator(self, size: int, dim: int, lanes: int) -> Generator:
        """The points of one replicate of `size`. A point depends on its index alone.

        Points that are `2 * lanes` apart share a lane of the diagnostics, and should not be alike.
        """

    def _sampler_of(self, law: Distribution, count: int) -> BatchFunction:
        """The map from a block of this set's points to draws, for `count` draws in all."""
        sampler = law._sampler(count)
        return lambda points: sampler(fusion_barrier(lambda: points))

    def _compilable(self, size: int, dim: int) -> "Points":
        """The set, with any method of the user's traced for replicates of that size."""
        return self

    @property
    def _closures(self) -> list[Closure]:
        """Those traced methods, which a checkpoint compares."""
        return []

    def _is_valid(self) -> Array | bool:
        """Whether the set passes the checks that need numbers, which may be traced."""
        return True

    def _changes_law(self, law: Distribution) -> Array:
        """Whether the draws that it makes are found not to follow the law."""
        return jnp.array(False)

    @property
    def _cells(self) -> int:
        """How many strata a whole set must fill."""
        return 1

    # For `sample`.

    def _one_set(self, n: int, dim: int) -> tuple["Points", int]:
        """`_arranged`, without replicates."""
        return self._arranged(n, dim)

    def _in_cube(self, stream: Array, n: int, dim: int) -> Array:
        chunks = -(-n // max(draws_at_once(dim) // 2, 2))
        pairs = -(-n // (2 * chunks))
        generate = self._generator(n, dim, 1)

        def chunk(position: Array, _: None) -> tuple[Array, Array]:
            block = fusion_barrier(lambda: inside_cube(generate(stream, position, pairs)))
            return advance(position, pairs), in_order(block)

        return lax.scan(chunk, start(), length=chunks)[1].reshape(-1, dim)[:n]


def inside_cube(point: Array) -> Array:
    """The u of a point, kept below 1."""
    return jnp.minimum(unfold(point), 1 - limits().epsneg)


def point_in_cell(cell: Array, cells: int, within: Array) -> Array:
    """The point at `within` in one of equal cells, with both tails exact."""
    index = cell.astype(jnp.int32)
    below, above = index + unfold(within), (cells - 1 - index) + unfold(-within)
    tail = jnp.clip(jnp.minimum(below, above) / cells, SMALLEST_TAIL, 0.5 - limits().epsneg / 2)
    return jnp.where(below < above, tail, -tail)


def indices_in_block(position: Array, shape: tuple[int, ...], size: int) -> Array:
    """The index in its set of each point in a block. Padding repeats the last point."""
    pair = position[0] + lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1)
    return jnp.minimum(2 * pair + lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 2), size - 1)


def check_size(points: Points, size: int) -> None:
    if size > 2**31:
        raise ValueError(
            f"{points!r} places at most 2^31 points in one set; got {size:,}. Lower `n`, or use "
            "more replicates, or jaxmc.converge."
        )


def check_points(points: object) -> None:
    if not isinstance(points, Points):
        raise TypeError(f"`points` must be a point set, such as jaxmc.Sobol(); got {points!r}.")
    points._check_for_estimates()


def normal_scores_error(points: Points) -> ValueError:
    return ValueError(
        f"{points!r} is stated for draws, and NormalScores moves the normals behind them. "
        "Leave out its `symmetry` or `direction`, or use jaxmc.Sobol()."
    )


@functools.partial(CpuProgram, static_argnames=("n", "dim"))
def _sample(points: Points, key_data: Array, n: int, dim: int) -> Array:
    return points._in_cube(stream_of(key_data), n, dim)
