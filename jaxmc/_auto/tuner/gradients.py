"""What finite differences tell: the directions that matter, new regions, and the design point.

They need no derivative of `f`, and each one counts as the evaluations that it takes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ..._backend.arrays import xp
from ..._backend.control_flow import loop
from ..._backend.precision import by_precision, limits, matmul
from ..._backend.pytrees import choose
from ..._numerics.weights import resample, tempered_weights
from . import constants as c
from .history import SampleHistory
from .modes import Modes
from .objective import Objective


class Directions(NamedTuple):
    gradients: Array
    """Unit gradients at typical draws, or zeros, with shape (dimension, count)."""
    labels: Array
    """The mode of each."""


def differences(height: Callable[[Array], Array], z: Array, units: Array) -> tuple[Array, Array]:
    """The heights at a batch of points, and their gradients by forward differences."""
    size, count = z.shape
    steps = by_precision(*c.DIFFERENCE_STEPS) * units
    moved = z[:, None] + xp.eye(size, size + 1, 1)[..., None] * steps[:, None]
    heights = height(moved.reshape(size, -1)).reshape(size + 1, count)
    gradients = (heights[1:] - heights[0]) / steps
    return heights[0], xp.where(xp.isfinite(gradients).all(axis=0), gradients, 0)


def important_directions(
    objective: Objective, history: SampleHistory, modes: Modes, count: int
) -> Directions:
    if not count:
        return Directions(xp.zeros((objective.dimension, 1)), xp.zeros(1, xp.int32))

    def height(z: Array) -> Array:
        observed = objective.evaluate(z)
        if not objective.is_normalised:
            return observed.log_target
        if observed.scores is not None:
            return observed.scores
        return (
            observed.values[0]
            if objective.outputs == 1
            else history.log_sizes(objective, observed.values)
        )

    index = resample(xp.sqrt(tempered_weights(history.log_masses(objective), count)), count)
    labels = history.labels[index]
    gradients = differences(height, history.z[:, index], modes.gaussian.scale[labels].T)[1]
    gradients = gradients / xp.maximum(abs(gradients).max(axis=0), limits().tiny)
    return Directions(gradients / xp.maximum(xp.linalg.norm(gradients, axis=0), 1), labels)


def _scores(objective: Objective, z: Array) -> Array:
    scores = objective.evaluate(z).scores
    assert scores is not None
    return scores


def _tangent_plane(objective: Objective, z: Array) -> tuple[Array, Array]:
    """The score's unit gradient at z, and how far along it a straight score meets the threshold."""
    height = functools.partial(_scores, objective)
    score, gradient = differences(height, z[:, None], xp.ones((len(z), 1)))
    size = abs(gradient).max()
    steepness = size * xp.linalg.norm(gradient / size)
    return gradient[:, 0] / steepness, (objective.threshold - score[0]) / steepness


def lies_towards_no_mode(z: Array, modes: Modes) -> Array:
    locs = modes.gaussian.loc
    squares = (locs * locs).sum(axis=1, keepdims=True)
    has_side = (modes.is_active & modes.lies_far_out)[:, None]
    return ~(has_side & (matmul(locs, z) > c.SAME_SIDE * squares)).any(axis=0)


def new_region(
    objective: Objective, z: Array, log_target: Array, modes: Modes
) -> tuple[Array, Array]:
    """The centre of a region of failure that lies towards no active mode, and whether there is one.

    It takes the likeliest such failure, where `log_target` is not -inf. Its weight may be tiny, as
    those of a wide search are in many dimensions, but its tangent plane shows where the mass is.
    """
    logs = xp.where(lies_towards_no_mode(z, modes), log_target, -xp.inf)
    z = z[:, xp.argmax(logs)]
    normal, across = _tangent_plane(objective, z)
    distance = (z * normal).sum() + across
    loc = xp.minimum(distance, c.FARTHEST) * normal
    is_new = (distance > c.FAR) & lies_towards_no_mode(loc[:, None], modes)[0]
    return loc, (logs.max() > -xp.inf) & is_new


def log_target_at_failures(history: SampleHistory) -> Array:
    return xp.where(history.observed.values[0] != 0, history.observed.log_target, -xp.inf)


def design_step(z: Array, normal: Array, across: Array) -> Array:
    """Towards the nearest point of a tangent plane (Hasofer, Lind, Rackwitz and Fiessler)."""
    move = across * normal - c.DESIGN_DAMPING * (z - (z * normal).sum(axis=0) * normal)
    return move * xp.minimum(c.LONGEST_DESIGN_STEP / xp.linalg.norm(move, axis=0), 1)


def design_point(objective: Objective, history: SampleHistory, modes: Modes, steps: int) -> Array:
    """The failing normal scores nearest to 0; NaN if no draw failed.

    It starts from the nearest mode, and takes one more evaluation than its steps do.
    """

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z = state[0]
        normal, across = _tangent_plane(objective, z)
        move = design_step(z, normal, across)
        moved = z + move, abs(across) < c.ON_THE_BOUNDARY
        return choose(xp.isfinite(move).all(), moved, (z, xp.asarray(False)))

    locs = modes.gaussian.loc
    first = locs[xp.argmin(xp.where(modes.is_active, (locs * locs).sum(axis=1), xp.inf))]
    found, has_settled = loop(steps, step, (first, xp.asarray(False)))

    logs = log_target_at_failures(history)
    nearest_hit = history.z[:, xp.argmax(logs)]
    is_nearer = xp.linalg.norm(found) <= xp.linalg.norm(nearest_hit) + 1e-3
    z = xp.where(has_settled & is_nearer, found, nearest_hit)
    z = xp.where(logs.max() > -xp.inf, z, xp.nan)
    fails_at_origin = _scores(objective, xp.zeros((len(z), 1)))[0] > objective.threshold
    return xp.where(fails_at_origin, 0, z)
