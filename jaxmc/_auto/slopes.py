"""What finite differences tell: the directions that matter, and the most likely failure point.

They need no derivative of `f`, and each one counts as the evaluations that it takes.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.precision import by_precision, limits, matmul
from .._backend.pytrees import choose
from .._engine.problem import Problem
from .._numerics.weights import resample, tempered_weights
from .._proposals.warped_mixture import Gaussian
from .pool import Pool, log_target_at, measure, threshold_of

_LONGEST_STEP, _FAR, _FARTHEST, _SAME_SIDE = 4.0, 2.0, 9.0, 0.75
# A full step along the boundary would circle where that curves as much as a sphere does.
_DAMPING = 0.6


def _slopes(height: Callable[[Array], Array], z: Array, steps: Array) -> tuple[Array, Array]:
    """The heights at a batch of points, and their gradients by forward differences."""
    width, count = z.shape
    steps = by_precision(2.0**-7, 2.0**-20) * steps
    moved = z[:, None] + np.eye(width, width + 1, 1)[..., None] * steps[:, None]
    heights = height(moved.reshape(width, -1)).reshape(width + 1, count)
    slopes = (heights[1:] - heights[0]) / steps
    return heights[0], jnp.where(jnp.isfinite(slopes).all(axis=0), slopes, 0)


def directions(
    problem: Problem, pool: Pool, gaussians: Gaussian, count: int
) -> tuple[Array, Array]:
    """Unit gradients at `count` typical draws, of shape (width, count), and the mode of each."""

    def height(z: Array) -> Array:
        if not problem.sampler.can_draw_target:
            return log_target_at(problem, z)
        values = measure(problem, z)
        return values[0] if len(values) == 1 else pool.log_sizes(problem, values)

    logs = pool.log_sizes(problem) + pool.log_weights
    index = resample(jnp.sqrt(tempered_weights(logs, count)), count)
    labels = pool.labels.ravel()[index]
    slopes = _slopes(height, pool.at(index), gaussians.scale[labels].T)[1]
    slopes = slopes / jnp.maximum(abs(slopes).max(axis=0), limits().tiny)
    return slopes / jnp.maximum(jnp.linalg.norm(slopes, axis=0), 1), labels


def tangent_plane(problem: Problem, z: Array) -> tuple[Array, Array]:
    """The score's unit gradient at z, and how far along it a straight score meets the threshold."""
    score, slope = _slopes(lambda z: measure(problem, z)[0], z[:, None], jnp.ones((len(z), 1)))
    size = abs(slope).max()
    steepness = size * jnp.linalg.norm(slope / size)
    return slope[:, 0] / steepness, (threshold_of(problem) - score[0]) / steepness


def new_region(
    problem: Problem, z: Array, log_target: Array, locs: Array, active: Array
) -> tuple[Array, Array]:
    """The centre of a region of failure that lies towards no active mode, and whether there is one.

    It takes the likeliest such failure, where `log_target` is not -inf. Its weight may be tiny, as
    those of a wide search are in many dimensions, but its tangent plane shows where the mass is.
    """
    squares = jnp.sum(locs * locs, axis=1, keepdims=True)
    has_side = active[:, None] & (squares > _FAR**2)

    def is_new(z: Array) -> Array:
        return ~jnp.any(has_side & (matmul(locs, z) > _SAME_SIDE * squares), axis=0)

    logs = jnp.where(is_new(z), log_target, -jnp.inf)
    z = z[:, jnp.argmax(logs)]
    normal, across = tangent_plane(problem, z)
    distance = jnp.sum(z * normal) + across
    loc = jnp.minimum(distance, _FARTHEST) * normal
    return loc, (logs.max() > -jnp.inf) & (distance > _FAR) & is_new(loc[:, None])[0]


def failure_point(problem: Problem, pool: Pool, centre: Array, steps: int) -> Array:
    """The failing normal scores nearest to 0; NaN if no draw failed.

    From `centre`, each step goes towards the nearest point of the tangent plane (Hasofer, Lind,
    Rackwitz and Fiessler). It takes one more evaluation than its steps do.
    """

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z = state[0]
        normal, across = tangent_plane(problem, z)
        move = across * normal - _DAMPING * (z - jnp.sum(z * normal) * normal)
        move = move * jnp.minimum(_LONGEST_STEP / jnp.linalg.norm(move), 1)
        return choose(jnp.isfinite(move).all(), (z + move, abs(across) < 0.05), (z, False))

    found, settled = lax.fori_loop(0, steps, step, (centre, jnp.array(False)))
    hits = pool.outputs(problem)[0] > 0
    nearest_hit = pool.at(jnp.argmax(jnp.where(hits, pool.log_target.ravel(), -jnp.inf))[None])[
        :, 0
    ]
    is_nearer = jnp.linalg.norm(found) <= jnp.linalg.norm(nearest_hit) + 1e-3
    z = jnp.where(hits.any(), jnp.where(settled & is_nearer, found, nearest_hit), jnp.nan)
    fails_at_0 = measure(problem, jnp.zeros((len(z), 1)))[0, 0] > threshold_of(problem)
    return jnp.where(fails_at_0, 0, z)
