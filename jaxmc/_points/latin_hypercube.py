"""Latin hypercubes, from permutations that are computed and never stored."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_count
from .._backend.pytrees import pytree, replace, static
from .._backend.xla.fusion import fusion_barrier
from .._streams.stream import coordinate_keys, independent_points, mix
from .base import Generator, Points, check_size, indices_in_block, point_in_cell
from .error_models import ErrorModel, Replicates

# More replicates give a steadier error bar, and fewer give finer slices.
_REPLICATES = 32
# The default is moved within this range to a number that divides n, so that no draw is wasted.
_NEARBY_REPLICATES = range(20, 51)
# Three rounds are the fewest that make a Feistel network look like a random permutation.
_ROUNDS = 3


@pytree
class LatinHypercube(Points):
    """Points that fill each of equally many slices of every coordinate once.

    It removes the variance that is additive in the coordinates. The error comes from independent
    replicates, with a t interval.

    Args:
        replicates: How many hypercubes share `n`, which is rounded down to a multiple. The
            default is about 32.

    Example:
        >>> import jax, jaxmc as mc
        >>> u = mc.LatinHypercube().sample(jax.random.key(0), 5, 2)
        >>> print((5 * u[:, 0]).astype(int).sort())
        [0 1 2 3 4]
    """

    replicates: int | None = static()
    _extends = False

    def __init__(self, replicates: int | None = None) -> None:
        count = None if replicates is None else as_count(replicates, "replicates", 2)
        vars(self).update(replicates=count)

    @property
    def _error_model(self) -> ErrorModel:
        return Replicates(self.replicates or _REPLICATES)

    def _one_set(self, n: int, dim: int) -> tuple[Points, int]:
        return replace(self, replicates=1)._arranged(n, dim)

    def _arranged(self, n: int, dim: int) -> tuple[Points, int]:
        nearby = sorted(
            _NEARBY_REPLICATES, key=lambda count: (n % count > 0, abs(count - _REPLICATES))
        )
        count = self.replicates or min(nearby[0], n)
        check_size(self, n // count)
        return replace(self, replicates=count), n - n % count

    def _generator(self, size: int, dim: int, lanes: int) -> Generator:
        def generate(stream: Array, position: Array, pairs: int) -> Array:
            index = indices_in_block(position, (dim, 2, pairs), size)
            cells = _permute(index, size, coordinate_keys(stream, dim, 2 * _ROUNDS + 1))
            return point_in_cell(cells, size, independent_points(stream, position, dim, pairs))

        return generate


def _permute(index: Array, size: int, keys: Array) -> Array:
    """A keyed permutation of 0 .. size - 1: a Feistel network on a rectangle that holds them.

    An index that lands in the rectangle's spare corner goes through again (cycle walking).
    """
    bits = (size.bit_length() + 1) // 2
    rows, mask = np.uint32(-(-size // 2**bits)), np.uint32(2**bits - 1)

    def add(x: Array, y: Array, modulus: np.uint32) -> Array:
        return jnp.minimum(x + y, x + y - modulus)

    def shuffle(index: Array) -> Array:
        row, column = index >> np.uint32(bits), index & mask
        for first, second in zip(keys[1::2, :, None, None], keys[2::2, :, None, None], strict=True):
            row = add(row, (mix(column + first) >> 16) * rows >> 16, rows)
            column = (column + mix(row + second)) & mask
        return row << np.uint32(bits) | column

    cells = fusion_barrier(shuffle, index)
    if size % 2**bits:
        cells = lax.while_loop(
            lambda cells: cells.max() >= size,
            lambda cells: jnp.where(cells >= size, shuffle(cells), cells),
            cells,
        )
    # A random rotation makes each cell uniform, whatever the quality of the network.
    return add(cells, keys[0, :, None, None] % np.uint32(size), np.uint32(size))
