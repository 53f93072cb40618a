"""The counter-based stream of independent points.

A point is a uniform u stored modulo 1, between -1/2 and 1/2: it holds u when u < 1/2, and u - 1
otherwise. Its size is the nearer tail, so both tails keep full relative precision, down to
2^-64. It is never 0 or +-1/2. Negating a point turns u into 1 - u.

Draws come in pairs, 2m and 2m + 1. A block of points has the shape (width, 2, pairs): the
coordinate, the place in the pair, and m. The long axis is last, for the vector units.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arrays import xp
from .._backend.autodiff import clip_value
from .._backend.precision import float_dtype, limits
from .._backend.pytrees import choose
from .._backend.xla.chunks import staged
from .._backend.xla.fusion import fusion_barrier
from .._backend.xla.platforms import by_platform
from .labels import Label, Role
from .threefry import threefry

SMALLEST_TAIL = 2.0**-64
"""No point lies nearer than this to an end of the unit interval."""
STREAM_SCOPE = "jaxmc_stream"
"""Marks, in a traced function, where a key is turned into draws."""
POINTS_IN_A_KEY = 4
"""A key takes this many coordinates, since a float32 point holds only about 25 random bits."""
_GOLDEN = np.uint32(0x9E3779B9)
_MASK = np.array([0x243F6A89, 0xB7E15163], np.uint32)  # Odd numbers from the digits of pi and e.


def key_data_of(key: Any) -> Array:
    """The uint32 words of one JAX key, typed or old-style, of any implementation."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return jax.random.key_data(key)
    elif dtype != np.uint32 or shape[-1:] not in ((2,), (4,)):
        raise TypeError(
            f"`key` must be a JAX PRNG key; got {key!r}. Make one with jax.random.key(seed)."
        )
    elif len(shape) == 1:
        return jnp.asarray(key)
    raise ValueError(
        f"`key` must be a single key; got an array of keys with shape {shape}. "
        "Pick one, or map the call over them with jax.vmap."
    )


def stream_of(key_data: Array | np.ndarray) -> Array:
    """The two words of a key's own stream, which is apart from jax.random's.

    Threefry's outputs are unrelated for any two keys, however alike, so a mask is enough.
    """
    first, *others = xp.pad(key_data.ravel(), (0, key_data.size % 2)).reshape(-1, 2)
    for pair in others:
        first = xp.stack(threefry(pair, *first))
    with jax.named_scope(STREAM_SCOPE):
        return first + _MASK


def pilot_stream() -> Array:
    """For draws that look at a law or a function, and are the same at every call."""
    return jnp.zeros(2, jnp.uint32)


def encrypt(stream: Array, role: Role, first: Array, second: Array) -> tuple[Array, Array]:
    """Two random words for each counter. No other role of any stream gives the same ones."""
    return threefry(stream + np.uint32(role) * _MASK if role else stream, first, second)


def derive(stream: Array, label: Label, index: Any = 0) -> Array:
    """A new stream for a named use, or for one of several such uses."""
    counter = xp.uint32(label), xp.asarray(index, xp.uint32)
    return fusion_barrier(lambda: xp.stack(encrypt(stream, Role.LABELLED_STREAMS, *counter)))


def advance(position: Array, pairs: int) -> Array:
    """Add to a 64-bit position in the stream, kept as (low, high) words since x64 may be off."""
    low = position[0] + np.uint32(pairs % 2**32)
    return jnp.stack([low, position[1] + np.uint32(pairs >> 32) + (low < position[0])])


def start() -> Array:
    return xp.zeros(2, xp.uint32)


def position_of(chunk: Array, pairs: int) -> Array:
    """Where a chunk starts: the 64-bit product, by halves of words."""
    low, high = chunk.astype(jnp.uint32) & 0xFFFF, chunk.astype(jnp.uint32) >> 16
    few, many = np.uint32(pairs & 0xFFFF), np.uint32(pairs >> 16)
    middle = high * few + (low * few >> 16)
    carried = low * many + (middle & 0xFFFF)
    top = high * many + (middle >> 16) + (carried >> 16)
    return jnp.stack([chunk.astype(jnp.uint32) * np.uint32(pairs), top])


def split_stream(stream: Array, first: Any, second: Any = 0) -> Array:
    """A new stream for each two numbers, such as those of a replicate and a chunk."""
    counter = (xp.asarray(number).astype(xp.uint32) for number in (first, second))
    return fusion_barrier(lambda: xp.stack(encrypt(stream, Role.NUMBERED_STREAMS, *counter)))


def coordinate_keys(stream: Array, width: int, count: int) -> Array:
    """Random words of shape (count, width), apart from the stream's points."""
    counter = xp.indices((count, width), xp.uint32)
    return fusion_barrier(lambda: encrypt(stream, Role.COORDINATE_KEYS, *counter)[0])


def mix(word: Array) -> Array:
    """A cheap hash, for shuffles. The multipliers are those of MurmurHash3's last step."""
    word = (word ^ word >> 16) * np.uint32(0x85EBCA6B)
    word = (word ^ word >> 13) * np.uint32(0xC2B2AE35)
    return word ^ word >> 16


def key_words(points: Array) -> Array:
    """The two words of a key, from the bits of `POINTS_IN_A_KEY` rows of random numbers."""
    rows = lax.stop_gradient(points).reshape(2, 2, *points.shape[1:]).astype(jnp.float32)
    first, second = lax.bitcast_convert_type(rows, jnp.uint32)
    return mix(first) + second


def in_order(block: Array) -> Array:
    """A (..., 2, pairs) block as (2 * pairs, ...)."""
    if block.ndim == 2:
        # A choice between the two rows vectorises, and a transpose does not.
        return jnp.where(np.array([True, False]), block[0, :, None], block[1, :, None]).ravel()
    return jnp.moveaxis(block, (-1, -2), (0, 1)).reshape(2 * block.shape[-1], *block.shape[:-2])


def point_from_bits(high: Array, low: Array) -> Array:
    """The point for 64 random bits: one picks the tail, and 62 the place in it."""

    def leading_bits(word: Array) -> Array:
        # x86 converts signed integers to floats much faster than unsigned ones.
        return (word >> np.uint32(1)).view(xp.int32).astype(float_dtype())

    tail = leading_bits(high) * 2.0**-32 + (leading_bits(low) * 2.0**-63 + SMALLEST_TAIL)
    largest = 0.5 - limits().epsneg / 2
    tail = xp.where(tail < largest, tail, largest)
    return xp.where(high & np.uint32(1), -tail, tail)


def independent_points(
    stream: Array, position: Array, width: int, pairs: int, role: Role = Role.POINTS
) -> Array:
    """The block of points for `pairs` pairs of draws from `position` on."""

    def along(axis: int, places: int = 2) -> Array:
        return lax.broadcasted_iota(jnp.uint32, (width, places, pairs), axis)

    def counter(pair: Array) -> tuple[Array, Array]:
        low = position[0] + pair
        high = position[1] + (low < position[0])
        return low, high * np.uint32(width) + along(0, pair.shape[1])

    if float_dtype() == np.float64:

        def block_each() -> Array:
            low, high = counter(along(2))
            words = encrypt(stream, role, low, high * np.uint32(2) + along(1))
            # With no 64-bit number in it, the kernel handles twice as many at a time.
            return lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in words))

        packed = fusion_barrier(block_each)

        def unpacked() -> Array:
            parts = packed.real, packed.imag
            return point_from_bits(*(lax.bitcast_convert_type(x, jnp.uint32) for x in parts))

        return staged(unpacked, packed.size)

    # Each draw of a pair takes one word. Its bits past the 32nd, which float32 shows only in the
    # tails, are its partner's word, scrambled. Each point is exactly uniform, and the two are
    # independent on every scale above 2^-32.
    def point(own: Array, partners: Array) -> Array:
        return point_from_bits(own, partners * _GOLDEN)

    def block_shared() -> Array:
        words = encrypt(stream, role, *counter(along(2, places=1)))
        # A kernel has one output; a complex one carries both points.
        return lax.complex(point(*words), point(*words[::-1]))

    def stored() -> Array:
        both = fusion_barrier(block_shared)
        return jnp.where(along(1) == 0, both.real, both.imag)

    def recomputed() -> Array:
        # XLA would store the words if it saw that both draws of a pair have the same counter.
        draw = 2 * along(2) + along(1)
        low, high = counter(draw >> 1)
        # This is 0. It keeps LLVM from seeing a loop's index, and tripling the cipher's additions.
        zero = position[1] >> 31
        words = encrypt(stream, role, low ^ zero, high)
        return point(*choose(draw & 1 == 0, words, words[::-1]))

    return by_platform(cpu=stored, default=recomputed)


def unfold(point: Array) -> Array:
    """The u of a point."""
    return xp.where(point < 0, 1 + point, point)


def fold(u: Array) -> Array:
    """The point of a u strictly between 0 and 1."""
    return jnp.where(u > 0.5, u - 1, u)


def inside_unit(point: Array) -> Array:
    """The u of a point, kept strictly between 0 and 1."""
    return clip_value(unfold(point), limits().tiny, 1 - limits().epsneg)
