"""The directions of the lines that look for boundaries, in normal scores.

Most lie along the principal axes of the boundaries' normals, where a line crosses squarely. The
rest are random, so that no boundary lies along them all. A crossing counts by the square of its
cosine with the normal, over the mean of that for all lines, so a grazing one has a small weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.autodiff import safe_divide
from ..._backend.precision import matmul

BLOCKS = 8
"""A batch of lines has this many blocks. The last has random directions, and each other has one."""
# The axes are those of this many normals.
_NORMALS = 32
# This share of a random direction's length is spread evenly over the coordinates.
_EVEN_SHARE = 0.25


class Directions(NamedTuple):
    axes: Array
    """A unit vector for each block but the last, with shape (dimension, BLOCKS - 1)."""
    sizes: Array
    """A unit vector. A random direction has these entries, with random signs."""

    def of_lines(self, signs: Array) -> Array:
        """The directions of a batch, from the signs for its last block."""
        along_axes = jnp.repeat(self.axes, signs.shape[1], axis=1)
        return jnp.concatenate([along_axes, self.sizes[:, None] * signs], axis=1)

    def mean_square(self, gradients: Array) -> Array:
        """The mean over all lines of the squared slope, for a batch of gradients."""
        slopes = jnp.concatenate([matmul(self.axes.T, gradients), self.sizes[:, None] * gradients])
        return jnp.sum(slopes * slopes, axis=0) / BLOCKS


def directions_for(gradients: Array, weights: Array) -> Directions:
    """Those that suit a weighted batch of the boundaries' gradients, if any has weight."""
    normals = _unit(gradients[:, _spaced(weights, _NORMALS)])
    eigenvalues, vectors = jnp.linalg.eigh(matmul(normals.T, normals))
    # Squaring gives nearly all blocks to an axis that stands out.
    axes = _unit(matmul(normals, vectors[:, _spaced(eigenvalues**2, BLOCKS - 1)]))
    squares = jnp.mean(normals * normals, axis=1)
    return Directions(axes, jnp.sqrt((1 - _EVEN_SHARE) * squares + _EVEN_SHARE / len(squares)))


def _spaced(weights: Array, count: int) -> Array:
    """Indices in proportion to the weights."""
    ends = jnp.cumsum(weights)
    return jnp.sum(ends[:-1] < (jnp.arange(count)[:, None] + 0.5) / count * ends[-1], axis=1)


def _unit(vectors: Array) -> Array:
    vectors = safe_divide(vectors, abs(vectors).max(axis=0))
    return safe_divide(vectors, jnp.linalg.norm(vectors, axis=0))
