"""Three linear maps from independent normals to a Brownian path (Glasserman, 2004, section 3.1).

All give the same law. They differ in how much of the path the first few normals set, which is what
Sobol points need. Each takes an array of shape (times, batch).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import is_traced
from ..._backend.autodiff import safe_divide, safe_sqrt
from ..._backend.precision import float_dtype, matmul
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.rewrites import cumulative_sum

Construction = Callable[[Array], Array]
# Later components hold 0.3% of a path's variance, and each would add to the cost of every step.
_MOST_COMPONENTS = 64
_SPARE_VECTORS = 16  # The subspace iteration converges sooner with these further vectors.
_ITERATIONS = 6  # The subspace iteration takes this many steps.
# Up to this many times, one product with a full matrix is faster than a rotation and a running sum.
_LONGEST_DENSE = 256


class Rotation(NamedTuple):
    """The orthogonal matrix `left @ right.T - I`, as a product of a few reflections."""

    left: Array
    right: Array


def steps_between(times: Any) -> Any:
    """From time 0 to the first, and from each to the next."""
    return (jnp if is_traced(times) else np).diff(times, prepend=0)


def principal_rotation(times: Any) -> Rotation:
    """One whose first columns are the path's principal components, as standardised increments.

    Any rotation gives the right law (Irrgeher and Leobacher, 2016), so it needs no derivative.
    """
    np_: Any = jnp if is_traced(times) else np
    times = lax.stop_gradient(times) if is_traced(times) else np.asarray(times, np.float64)
    count = len(times)
    roots = np_.sqrt(steps_between(times) / times[-1])[:, None]

    # These cosines are the answer on an even grid.
    orders = np.arange(min(count, _MOST_COMPONENTS + _SPARE_VECTORS)) + 0.5
    vectors = np.cos(np.outer(np.arange(count) + 0.5, orders) * np.pi / (count + 0.5))
    for _ in range(_ITERATIONS):
        paths = np_.cumsum(roots * np_.linalg.qr(vectors)[0], axis=0)
        vectors = roots * np_.cumsum(paths[::-1], axis=0)[::-1]
    vectors = np_.linalg.qr(vectors)[0]
    turn = np_.linalg.svd(np_.cumsum(roots * vectors, axis=0), full_matrices=False)[2].T
    rank = min(count - 1, _MOST_COMPONENTS)
    if not rank:
        return Rotation(jnp.full((1, 1), 2, float_dtype()), jnp.ones((1, 1)))

    # Householder's QR factorisation completes them to a basis, whatever their signs.
    product = matmul if is_traced(times) else np.matmul
    packed, factors = np_.linalg.qr(product(vectors, turn[:, :rank]), mode="raw")
    mirrors = np_.tril(packed.T, -1) + np.eye(count, rank)
    overlaps = np.eye(rank) + factors[:, None] * np_.triu(product(mirrors.T, mirrors), 1)
    left = product(mirrors, np_.linalg.solve(overlaps, np_.diag(factors)))
    return Rotation(jnp.asarray(left, float_dtype()), jnp.asarray(mirrors, float_dtype()))


def by_steps(times: Array) -> Construction:
    roots = safe_sqrt(steps_between(times))[:, None]
    return lambda z: cumulative_sum(roots * z)


def by_principal_components(times: Array, rotation: Rotation) -> Construction:
    (left, right), add_up = lax.stop_gradient(rotation), by_steps(times)
    if len(times) > _LONGEST_DENSE:
        return lambda z: add_up(matmul(left, matmul(right.T, z)) - z)
    matrix = add_up(matmul(left, right.T) - jnp.eye(len(times)))
    return lambda z: matmul(matrix, z)


def by_bridge(times: Array) -> Construction:
    """The last time comes first. Each round then fills in the middle of every gap."""
    grid = jnp.concatenate([jnp.zeros(1), times])
    known, rounds = np.array([0, len(times)]), []
    while len(known) < len(grid):
        order = np.argsort(known)
        is_gap = np.diff(known[order]) > 1
        # These are rows of the path so far, which is in the order of its making.
        before, after = order[:-1][is_gap], order[1:][is_gap]
        middles = (known[before] + known[after]) // 2
        passed, left = grid[middles] - grid[known[before]], grid[known[after]] - grid[middles]
        share = safe_divide(passed, passed + left)
        rounds.append((before, after, share[:, None], safe_sqrt(share * left)[:, None]))
        known = np.concatenate([known, middles])

    def construct(z: Array) -> Array:
        path = jnp.concatenate([jnp.zeros_like(z[:1]), jnp.sqrt(grid[-1]) * z[:1]])
        for before, after, share, deviation in rounds:
            noise = z[len(path) - 1 :][: len(before)]
            middles = path[before] + share * (path[after] - path[before]) + deviation * noise
            path = fusion_barrier(lambda *parts: jnp.concatenate(parts), path, middles)
        return path[np.argsort(known)[1:]]

    return construct
