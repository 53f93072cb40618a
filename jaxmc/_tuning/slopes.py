"""What finite differences tell: the directions that matter, and the most likely failure point.

They need no derivative of `f`, and each one counts as the evaluations that it takes.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._estimators.problem import Problem
from .._numerics.arrays import by_precision, limits
from .._numerics.pytrees import choose
from .explore import Modes
from .pool import Pool, log_target_at, measure, threshold_of
from .weights import resample, tempered

_LONGEST_STEP = 4.0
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


def directions(problem: Problem, pool: Pool, modes: Modes, count: int) -> tuple[Array, Array]:
    """Unit gradients at `count` typical draws, of shape (width, count), and the mode of each."""

    def height(z: Array) -> Array:
        if problem.is_ratio:
            return log_target_at(problem, z)
        values = measure(problem, z)
        return values[0] if len(values) == 1 else pool.log_sizes(problem, values)

    logs = pool.log_sizes(problem) + pool.log_weights
    index = resample(jnp.sqrt(tempered(logs, count)), count)
    labels = pool.labels.ravel()[index]
    slopes = _slopes(height, pool.at(index), modes.gaussians.scale[labels].T)[1]
    slopes = slopes / jnp.maximum(abs(slopes).max(axis=0), limits().tiny)
    return slopes / jnp.maximum(jnp.linalg.norm(slopes, axis=0), 1), labels


def nearest_failure(problem: Problem, z: Array, steps: int) -> tuple[Array, Array]:
    """The nearest point to 0 where the score is the threshold, and whether the search settled.

    Each step solves that for the score's tangent plane (Hasofer, Lind, Rackwitz and Fiessler).
    """
    threshold = threshold_of(problem)

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z = state[0]
        score, slope = _slopes(lambda z: measure(problem, z)[0], z[:, None], jnp.ones((len(z), 1)))
        steepness = jnp.linalg.norm(slope)
        normal = slope[:, 0] / steepness
        across = (threshold - score[0]) / steepness
        move = across * normal - _DAMPING * (z - jnp.sum(z * normal) * normal)
        move = move * jnp.minimum(_LONGEST_STEP / jnp.linalg.norm(move), 1)
        return choose(jnp.isfinite(move).all(), (z + move, abs(across) < 0.05), (z, False))

    return lax.fori_loop(0, steps, step, (z, jnp.array(False)))


def failure_point(problem: Problem, pool: Pool, modes: Modes, steps: int) -> Array:
    """In normal scores; NaN if no draw failed. It takes one more evaluation than its steps."""
    hits = pool.outputs(problem)[0] > 0
    nearest_hit = pool.at(jnp.argmax(jnp.where(hits, pool.log_target.ravel(), -jnp.inf))[None])[
        :, 0
    ]
    locs = modes.gaussians.loc
    centre = locs[jnp.argmin(jnp.where(modes.active, jnp.sum(locs * locs, axis=1), jnp.inf))]
    found, settled = nearest_failure(problem, centre, steps)
    is_nearer = jnp.linalg.norm(found) <= jnp.linalg.norm(nearest_hit) + 1e-3
    z = jnp.where(hits.any(), jnp.where(settled & is_nearer, found, nearest_hit), jnp.nan)
    fails_at_0 = measure(problem, jnp.zeros((len(z), 1)))[0, 0] > threshold_of(problem)
    return jnp.where(fails_at_0, 0, z)
