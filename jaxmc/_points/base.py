"""The base class of point sets."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from .._backend.arguments import as_count
from .._backend.modes import with_usual_promotion_in_methods
from .._backend.precision import limits
from .._backend.xla.chunks import numbers_at_once
from .._backend.xla.compiling import jit_for_cpu
from .._backend.xla.fusion import fusion_barrier
from .._streams.stream import (
    advance,
    in_order,
    key_data_of,
    start,
    stream_of,
    unfold,
)

Generator = Callable[[Array, Array, int], Array]
"""From a stream, a position in it and a number of pairs to a block of points."""


@with_usual_promotion_in_methods
class Points(abc.ABC):
    """The base class of the rules that place points in the unit cube."""

    _pairing: ClassVar[str | None] = None
    """Which function of draws 2m and 2m + 1 gives the error: "mean", "difference", or none."""
    _is_independent: ClassVar[bool] = False
    _extends: ClassVar[bool] = True
    """Whether a longer run starts with the points of a shorter one."""
    _is_binary: ClassVar[bool] = False
    """Whether it is balanced at powers of two, and wants chunks cut at them."""

    def sample(self, key: Array, n: int, dim: int) -> Array:
        """One set of `n` points in the unit cube, with shape `(n, dim)`."""
        count, width = as_count(n, "n", 1), as_count(dim, "dim", 1)
        arranged, used = self._alone()._arranged(count, width)
        if used != count:
            raise ValueError(f"{self!r} cannot place {count} points evenly. Ask for {used}.")
        return _sample(arranged, key_data_of(key), n=count, width=width)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        given = ((field.name, getattr(self, field.name)) for field in fields)
        shown = (f"{name}={value}" for name, value in given if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _replicates(self) -> int:
        """How many independent copies share the n points, once arranged."""
        return 1

    @property
    def _symmetry(self) -> Callable | None:
        """A map of draws that gives the second of each pair from the first."""
        return None

    @property
    def _direction(self) -> Array | None:
        """A direction among the draws that the first coordinate is to follow."""
        return None

    def _alone(self) -> Self:
        """The same rule without replicates."""
        return self

    def _arranged(self, n: int, width: int) -> tuple[Self, int]:
        """The rule with its defaults chosen for n points, and how many of them it can use."""
        return self, n

    def _check_for_estimates(self) -> None:
        return

    @abc.abstractmethod
    def _generator(self, size: int, width: int, lanes: int) -> Generator:
        """For one replicate of `size` points. Points `2 * lanes` apart should not be alike."""

    def _in_cube(self, stream: Array, n: int, width: int) -> Array:
        chunks = -(-n // max(numbers_at_once() // (2 * width), 2))
        pairs, generate = -(-n // (2 * chunks)), self._generator(n, width, 1)

        def chunk(position: Array, _: None) -> tuple[Array, Array]:
            block = fusion_barrier(lambda: inside_cube(generate(stream, position, pairs)))
            return advance(position, pairs), in_order(block)

        return lax.scan(chunk, start(), length=chunks)[1].reshape(-1, width)[:n]


def inside_cube(point: Array) -> Array:
    return jnp.minimum(unfold(point), 1 - limits().epsneg)


def point_in_cell(cell: Array, cells: int, within: Array) -> Array:
    """The point at `within` in one of equal cells, with both tails exact."""
    index = cell.astype(jnp.int32)
    below, above = index + unfold(within), (cells - 1 - index) + unfold(-within)
    tail = jnp.clip(jnp.minimum(below, above) / cells, 2.0**-64, 0.5 - limits().epsneg / 2)
    return jnp.where(below < above, tail, -tail)


def check_size(points: Points, size: int) -> None:
    if size > 2**31:
        raise ValueError(
            f"{points!r} places at most 2^31 points in one set; got {size:,}. Lower `n`, or use "
            "more replicates, or jaxmc.converge."
        )


def check_points(points: Any) -> None:
    if not isinstance(points, Points):
        raise TypeError(f"`points` must be a point set, such as jaxmc.Sobol(); got {points!r}.")
    points._check_for_estimates()


@functools.partial(jit_for_cpu, static_argnames=("n", "width"))
def _sample(points: Points, key_data: Array, n: int, width: int) -> Array:
    return points._in_cube(stream_of(key_data), n, width)
