"""The modes of the mass: when to split one, when two are the same, and when to drop one."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._backend.arrays import covering, put, xp
from ..._backend.control_flow import entry, loop
from ..._backend.precision import limits, matmul
from ..._numerics.weights import normalised
from ..._proposals.gaussian import Gaussian
from . import constants as c
from .gaussians import standard_gaussian


class Modes(NamedTuple):
    """One mode; or slots for modes along a first axis, of which some are active."""

    gaussian: Gaussian
    laplace_fit: Gaussian
    is_active: Array
    has_laplace_fit: Array
    is_moving: Array
    """Whether its weights are still tempered, or its threshold is still too low."""
    ess: Array
    """0 if it has no hit."""
    log_mass: Array
    level: Array
    """Its own threshold: on a tail's score, or on the log size of a mean's outliers."""
    overlap: Array
    """The share of its mass that the other modes explain."""

    def shares(self, equal: float) -> Array:
        """Shares by mass, but for the part `equal`, which all active modes get alike."""
        by_mass = normalised(xp.where(self.is_active, self.log_mass, -xp.inf))
        shares = (1 - equal) * by_mass + equal * self.is_active / self.is_active.sum()
        return shares / shares.sum()

    def with_mode(self, slot: Array, mode: "Modes") -> "Modes":
        return jax.tree.map(lambda all_, one: put(all_, slot, one), self, mode)

    @property
    def has_level(self) -> Array:
        return self.is_active & (self.level > -xp.inf)

    @property
    def lies_far_out(self) -> Array:
        """Whether each has a side of the origin, and a region of its own there."""
        return xp.square(self.gaussian.loc).sum(axis=1) > c.FAR**2

    @property
    def free_slot(self) -> Array:
        """The first one that is not active; or, if all are, an active one."""
        return xp.argmin(self.is_active)


def new_mode(loc: Array) -> Modes:
    unit = standard_gaussian(len(loc))
    yes, zero, lowest = xp.asarray(True), xp.zeros(()), xp.full((), -xp.inf, float)
    return Modes(
        gaussian=unit._replace(loc=loc),
        laplace_fit=unit,
        is_active=yes,
        has_laplace_fit=~yes,
        is_moving=yes,
        ess=zero,
        log_mass=lowest,
        level=lowest,
        overlap=zero,
    )


def best_split(z: Array, ess: Array) -> tuple[Array, Array]:
    """The smaller of two groups among equally weighted draws, and whether a gap parts them.

    2-means starts from several planes at once: across each principal direction, across their sum,
    and in front of the farthest draw.
    """
    points = _principal_components(z - z.mean(axis=1, keepdims=True))
    size, count = points.shape
    farthest = points[:, xp.argmax((points * points).sum(axis=0))]
    normals = xp.concatenate([xp.eye(size), xp.ones((1, size)), farthest[None]])
    cuts = put(xp.zeros(size + 2), -1, c.OUTLIER_CUT * (farthest * farthest).sum())

    def groups(heights: Array, cuts: Array) -> tuple[Array, Array]:
        """For each plane, the weights that average over its upper side and over its lower one."""
        is_above = (heights > cuts[:, None]).astype(points.dtype)
        above = is_above.sum(axis=1, keepdims=True)
        return is_above / above, (1 - is_above) / (count - above)

    def improve(_: Array, planes: tuple[Array, Array]) -> tuple[Array, Array]:
        sides = groups(matmul(planes[0], points), planes[1])
        upper, lower = (matmul(side, points.T) for side in sides)
        return upper - lower, ((upper - lower) * (upper + lower)).sum(axis=1) / 2

    normals, cuts = loop(c.LLOYD_STEPS, improve, (normals, cuts))
    heights = matmul(normals, points)
    sides = xp.stack(groups(heights, cuts))
    centres = (heights * sides).sum(axis=2)
    deviations = xp.sqrt((xp.square(heights - centres[..., None]) * sides).sum(axis=2))
    separations = (centres[0] - centres[1]) / deviations.sum(axis=0)
    separations = xp.where(xp.isnan(separations), 0, separations)

    best = xp.argmax(separations)
    side = heights[best] > cuts[best]
    has_two = side.any() & ~side.all() & (ess > c.FEWEST_TO_SPLIT)
    is_apart = separations[best] > c.APART + 2 / xp.sqrt(ess)
    return side ^ (side.mean() > 0.5), has_two & is_apart


def _principal_components(gaps: Array) -> Array:
    gaps = gaps / xp.maximum(abs(gaps).max(), limits().tiny)
    if len(gaps) <= c.SPLIT_DIRECTIONS:
        return gaps

    def improve(_: Array, axes: Array) -> Array:
        return xp.linalg.qr(matmul(gaps, matmul(axes.T, gaps).T))[0]

    first = np.random.default_rng(0).standard_normal((len(gaps), c.SPLIT_DIRECTIONS))
    return matmul(loop(c.POWER_STEPS, improve, xp.asarray(first, float)).T, gaps)


def pruned(modes: Modes, is_patient: bool = True) -> Modes:
    """Without the modes that are empty, negligible, explained by the others, or repeats.

    If it `is_patient`, one that still moves is never negligible.
    """
    is_active, log_mass = modes.is_active, modes.log_mass
    heaviest = log_mass.max(where=is_active, initial=-xp.inf)
    is_empty = (modes.ess == 0) & (is_active & (modes.ess > 0)).any()
    is_spared = modes.is_moving & (modes.has_level | is_patient)
    is_negligible = ~is_spared & (log_mass < heaviest - c.NEGLIGIBLE_LOG_MASS)
    is_active = is_active & ~is_empty & ~is_negligible

    is_judged = is_active & (log_mass < heaviest) & ~modes.has_laplace_fit
    overlaps = xp.where(is_judged, modes.overlap, 0)
    is_worst = xp.arange(len(overlaps)) == xp.argmax(overlaps)
    may_go = is_worst | (log_mass < heaviest - c.LIGHT_LOG_MASS)
    modes = modes._replace(is_active=is_active & ((overlaps < c.MOST_OVERLAP) | ~may_go))

    used = covering(modes.is_active)
    is_kept = modes.is_active[used] & ~_is_repeat(entry(modes, used))
    return modes._replace(is_active=put(modes.is_active, used, is_kept))


def _is_repeat(modes: Modes) -> Array:
    """Which modes are the same as a better known one."""
    gaussians, ess = modes.gaussian, xp.maximum(modes.ess, 1)
    squares = xp.square(gaussians.whiten(gaussians.loc.T)).sum(axis=1)
    noise = gaussians.loc.shape[1] * (1 / ess + 1 / ess[:, None])
    distances = xp.sqrt(xp.maximum(squares - noise, 0))
    is_near = xp.maximum(distances, distances.T) < 2 * c.TOGETHER
    # A broad mode may still be on its way to another peak. Once it rests, touching is enough.
    volumes, rests = gaussians.log_volume(), ~modes.is_moving
    is_alike = rests & rests[:, None] & (abs(volumes - volumes[:, None]) < c.ALIKE_LOG_VOLUMES)
    is_near |= is_alike & (1 / distances + 1 / distances.T > 1 / c.TOUCHING)
    slots = xp.arange(len(ess))
    is_better = (ess > ess[:, None]) | ((ess == ess[:, None]) & (slots < slots[:, None]))
    return (is_near & is_better & modes.is_active).any(axis=1)
