"""Threefry-2x32 at its full 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

JAX uses the same cipher, but runs its rounds in a loop on the CPU. Unrolled, they become one
vectorised kernel.
"""

import numpy as np
from jax import Array

# These and the parity word are the constants of the published cipher.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Encrypt counters of two uint32 words under a key of two."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + schedule[0], second + schedule[1]
    for injection in range(1, 6):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            first = first + second
            second = ((second << np.uint32(bits)) | (second >> np.uint32(32 - bits))) ^ first
        first = first + schedule[injection % 3]
        second = second + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return first, second
