"""Antithetic pairs."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from .._backend.pytrees import pytree, replace, static
from .._streams.stream import independent_points
from .base import Generator, Points


@pytree
class Antithetic(Points):
    """Pairs of draws from u and 1 - u. The error comes from the means of the pairs.

    It helps where `f` is monotone, and doubles the variance where `f` is even. A pair costs two
    evaluations.

    Args:
        symmetry: A function of one draw that gives its partner instead. It must keep the law
            that is drawn from, which is the proposal if there is one. Where that law has a
            density, a map that changes it sets the flag `BAD_SYMMETRY`.

    >>> import jax, jaxmc as mc
    >>> f, points = lambda u: u + u**2, mc.Antithetic()
    >>> est = mc.estimate(jax.random.key(0), f, mc.Uniform(), 1e6, points=points)
    >>> print(f"{est.variance:.3f}")
    0.011
    """

    symmetry: Callable | None = static()
    _pairing = "mean"

    def __init__(self, symmetry: Callable | None = None) -> None:
        if symmetry is not None and not callable(symmetry):
            raise TypeError(
                f"Antithetic: `symmetry` must be a function of one draw; got {symmetry!r}."
            )
        vars(self).update(symmetry=symmetry)

    @property
    def _symmetry(self) -> Callable | None:
        return self.symmetry

    def _arranged(self, n: int, width: int) -> tuple[Self, int]:
        return replace(self, symmetry=None), n - n % 2

    def _generator(self, size: int, width: int, lanes: int) -> Generator:
        def generate(stream: Array, position: Array, pairs: int) -> Array:
            first = independent_points(stream, position, width, pairs)[:, :1]
            place = lax.broadcasted_iota(jnp.int32, (width, 2, pairs), 1)
            return jnp.where(place == 0, first, -first)

        return generate
