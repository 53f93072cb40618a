"""Sobol points with Joe and Kuo's direction numbers, and a nested scramble."""

import functools
import math
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_count
from .._backend.arrays import uses_numpy, xp
from .._backend.precision import float_dtype, limits
from .._backend.pytrees import pytree, replace, static
from .._backend.xla.fusion import fusion_barrier
from .._backend.xla.platforms import by_platform
from .._streams.stream import coordinate_keys, mix, point_from_bits
from .base import Generator, Points, check_size, inside_cube
from .error_models import ErrorModel, Replicates

# Joe and Kuo's table ends here.
MOST_DIMENSIONS = 21201
# The error falls faster than 1 / sqrt(n) within a replicate, so few and long ones are best. With
# fewer than this, the t interval grows wide.
_REPLICATES = 16
# This many pairs of points come from a table and one offset, which is cheaper than an index's bits.
_LONGEST_RUN = 128
# The scramble takes this many random words for each coordinate.
_KEYS = 6
_ROW_LENGTH = 512  # `sample` makes rows of this length, for the vector units.
_ROWS = 64  # This many rows come from one offset.


@pytree
class Sobol(Points):
    """Scrambled Sobol points, in up to 21,201 dimensions: randomised quasi-Monte Carlo.

    The error falls faster than 1 / sqrt(n), most of all where `f` is smooth and the first
    coordinates matter most. It comes from independent scrambles, with a t interval.

    Args:
        replicates: How many scrambles share `n`. By default there are 16 to 31 of 2^k points each,
            and `n` is rounded down by under 6% to fit. With a number, make `n` that many times a
            power of two yourself, or accuracy is lost.
        scramble: False gives the points of SciPy's unscrambled sequence, for `sample` alone.

    Example:
        >>> import jax, jaxmc as mc
        >>> print(mc.Sobol(scramble=False).sample(jax.random.key(0), 4, 2).tolist())
        [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    """

    replicates: int | None = static()
    scramble: bool = static()
    _is_binary = True
    _most_dimensions = MOST_DIMENSIONS

    def __init__(self, replicates: int | None = None, scramble: bool = True) -> None:
        count = None if replicates is None else as_count(replicates, "replicates", 2)
        vars(self).update(replicates=count, scramble=bool(scramble))

    @property
    def _error_model(self) -> ErrorModel:
        return Replicates(self.replicates or _REPLICATES)

    def _check_for_estimates(self) -> None:
        if not self.scramble:
            raise ValueError(
                "Unscrambled Sobol points are the same for every key, so they give no error bar. "
                "Use jaxmc.Sobol()."
            )

    def _one_set(self, n: int, dim: int) -> tuple[Points, int]:
        return replace(self, replicates=1)._arranged(n, dim)

    def _arranged(self, n: int, dim: int) -> tuple[Points, int]:
        if dim > MOST_DIMENSIONS:
            raise ValueError(
                f"Sobol points have at most {MOST_DIMENSIONS:,} dimensions, and a draw needs "
                f"{dim:,}. Use jaxmc.LatinHypercube()."
            )
        size = 2 ** min(max(n // _REPLICATES, 1).bit_length() - 1, 31)
        size = n // self.replicates if self.replicates else size
        check_size(self, size)
        count = self.replicates or n // size
        return replace(self, replicates=count), count * size

    def _with_replicates(self, count: int) -> Points:
        return replace(self, replicates=count)

    def _generator(self, size: int, dim: int, lanes: int) -> Generator:
        def generate(stream: Array, position: Array, pairs: int) -> Array:
            run = math.gcd(pairs, lanes, _LONGEST_RUN)
            table = _first_points(dim, 2 * run).reshape(dim, run, 2).transpose(0, 2, 1)
            starts = 2 * (position[0] + xp.arange(0, pairs, run, dtype=xp.uint32))
            # An index's last bits choose its cell. Shuffling them deals each cell to all lanes.
            starts ^= mix(starts // np.uint32(2 * lanes)) & np.uint32(2 * lanes - 1)
            offsets = fusion_barrier(_points_at, _directions(dim), starts)
            keys = coordinate_keys(stream, dim, _KEYS)[..., None, None]

            def digits() -> Array:
                return table[:, :, None] ^ offsets[:, None, :, None]

            def in_runs() -> Array:
                return fusion_barrier(lambda: _scrambled(digits(), keys[..., None])).reshape(shape)

            # A reshape within a kernel costs a CPU its vector units. After one, a GPU would store.
            shape = dim, 2, pairs
            if uses_numpy():
                return in_runs()
            return by_platform(
                cpu=in_runs, default=lambda: _scrambled(digits().reshape(shape), keys)
            )

        return generate

    def _in_cube(self, stream: Array, n: int, dim: int) -> Array:
        # A row of several points keeps the vector units busy, however few the dimensions.
        row = 2 ** max((_ROW_LENGTH // dim).bit_length() - 1, 0)
        run = min(_ROWS * row, max(2 ** (n - 1).bit_length(), row))
        starts = jnp.arange(0, n, run, dtype=jnp.uint32)
        offsets = fusion_barrier(lambda: jnp.tile(_points_at(_directions(dim), starts).T, row))
        keys = fusion_barrier(lambda: jnp.tile(coordinate_keys(stream, dim, _KEYS), row))

        def points() -> Array:
            digits = _first_points(dim, run).T.reshape(-1, row * dim) ^ offsets[:, None]
            if self.scramble:
                return inside_cube(_scrambled(digits, keys))
            u = _reverse_bits(digits).astype(float_dtype()) * 2.0**-32
            return jnp.minimum(u, 1 - limits().epsneg)

        return fusion_barrier(points).reshape(-1, dim)[:n]


@functools.lru_cache(maxsize=16)
def _directions(dim: int) -> np.ndarray:
    """For each coordinate and each bit of an index, the digits that the bit flips.

    The first digit is the lowest bit. Indices count in SciPy's order, that of the Gray code.
    """
    with resources.files(__package__).joinpath("direction_numbers.npz").open("rb") as file:
        table = dict(np.load(file))
    polynomials, initial = table["polynomials"][:dim], table["initial"][:, :dim]
    degrees = np.frexp(polynomials)[1] - 1
    numbers = np.zeros((32, dim), np.uint32)
    numbers[: len(initial)] = initial
    for bit in range(32):
        new = numbers[np.maximum(bit - degrees, 0), np.arange(dim)]
        for back in range(1, min(bit, degrees.max()) + 1):
            term = (polynomials >> np.maximum(degrees - back, 0).astype(np.uint32)) & 1
            new ^= np.where(back <= degrees, term * (numbers[bit - back] << back), 0)
        numbers[bit] = np.where(bit < degrees, numbers[bit], new)
    numbers[:, 0] = 1
    digits = _reverse_bits(numbers << np.arange(31, -1, -1, dtype=np.uint32)[:, None])
    digits[1:] ^= digits[:-1].copy()
    return np.ascontiguousarray(digits.T)


def _first_points(dim: int, count: int) -> np.ndarray:
    """The digits of the first `count` points, a power of two, with shape (dim, count)."""
    points = np.zeros((dim, 1), np.uint32)
    for bit in range(count.bit_length() - 1):
        points = np.concatenate([points, points ^ _directions(dim)[:, bit, None]], axis=1)
    return points


def _points_at(directions: Array | np.ndarray, indices: Array) -> Array:
    """The digits of the points at some indices. They are linear in an index's bits."""
    bits = indices >> xp.arange(32, dtype=xp.uint32)[:, None] & np.uint32(1)
    reduce_xor = np.bitwise_xor.reduce if uses_numpy() else lax.reduce_xor
    return reduce_xor(directions[:, :, None] * bits, (1,))


def _reverse_bits(x: Array | np.ndarray) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> shift) & np.uint32(mask) | (x & np.uint32(mask)) << shift
    return x >> 16 | x << 16  # type: ignore[return-value]


def _scrambled(digits: Array, keys: Array) -> Array:
    """Owen's scramble, by a hash in which each digit depends on the earlier ones alone.

    The idea is Laine and Karras's (2011). One random odd multiplier and addend already give every
    two points the joint law of Owen's scramble, and so its variance. The other steps break up the
    patterns among more points, which would make the replicates far from normal.
    """
    x = digits * (keys[0] | np.uint32(1)) + keys[1]
    x ^= x * np.uint32(0x6A09E666)
    x = x * (keys[2] | np.uint32(1)) + keys[3]
    x ^= x * np.uint32(0xBB67AE86)
    x ^= x * (keys[4] << np.uint32(1))
    cell = _reverse_bits(x)
    upper = cell >> np.uint32(31)
    from_end = xp.where(upper == 1, ~cell, cell)
    return point_from_bits(from_end << np.uint32(1) | upper, mix(x + keys[4]) ^ keys[5])
