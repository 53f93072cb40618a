"""Looking for mass that the modes have left out.

In many dimensions the wide search hits a second region, but with weights too small to show it.
So these checks go by the region's shape instead: by symmetry, a tangent plane, or a count of hits.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._backend.arrays import with_numpy_form, xp
from ..._backend.control_flow import entry, map_stacked, update_if
from ..._backend.precision import matmul
from ..._engine.diagnostics.tails import FEWEST_CONTRIBUTORS
from ..._numerics.elementary import normal_log_sf
from ..._numerics.weights import normalised, resample
from ..._proposals.gaussian import Gaussian
from ..._proposals.warped_mixture import WarpedMixture
from ..._streams.normals import log_standard_normal
from . import constants as c
from .gradients import differences, lies_towards_no_mode, log_target_at_failures, new_region
from .history import SampleHistory
from .modes import Modes
from .objective import Objective


class Mirror(NamedTuple):
    """Some typical draws z of the history, and what lies at -z."""

    labels: Array
    missed: Array
    """The mass at -z over that at z, up to 1; or 0 if the proposal covers it."""
    log_coverage: Array
    """The proposal's log density at -z, less that at z."""


def look_in_mirror(objective: Objective, history: SampleHistory, proposal: WarpedMixture) -> Mirror:
    log_masses = history.log_masses(objective)
    index = resample(normalised(log_masses), c.MIRRORED_DRAWS)
    z = xp.take(history.z, index, axis=1)
    observed = objective.evaluate(-z)
    there = history.log_sizes(objective, observed.values) + observed.log_target
    log_ratio = xp.minimum(there - (log_masses - history.log_cells)[index], 0)
    here, opposite = xp.split(proposal._density()(xp.concatenate([z, -z], axis=1)), 2)
    has_mass = log_masses[index] > -xp.inf
    is_missed = has_mass & (opposite - here < log_ratio - c.UNCOVERED_LOG_WEIGHT)
    return Mirror(history.labels[index], xp.where(is_missed, xp.exp(log_ratio), 0), opposite - here)


def with_mirrored_mode(
    objective: Objective, history: SampleHistory, modes: Modes, proposal: WarpedMixture
) -> Modes:
    """Start a mode opposite another, if there is mass that `proposal` misses: the second tail."""
    mirror = look_in_mirror(objective, history, proposal)
    source = entry(modes, mirror.labels[xp.argmax(mirror.missed)])
    opposite = source._replace(
        gaussian=source.gaussian._replace(loc=-source.gaussian.loc),
        has_laplace_fit=xp.asarray(False),
        log_mass=source.log_mass + xp.log(mirror.missed.mean()),
        overlap=xp.zeros(()),
    )
    starts = (mirror.missed.mean() > c.MIRRORED_SHARE) & source.is_active
    starts &= ~modes.is_active[modes.free_slot]
    return update_if(starts, lambda modes: modes.with_mode(modes.free_slot, opposite), modes)


def misses_a_mirror_image(
    objective: Objective, history: SampleHistory, proposal: WarpedMixture, draws: int
) -> Array:
    mirror = look_in_mirror(objective, history, proposal)
    is_rare = mirror.log_coverage < math.log(FEWEST_CONTRIBUTORS / draws)
    return (mirror.missed * is_rare).mean() > c.MIRRORED_SHARE


def misses_a_region(
    objective: Objective,
    history: SampleHistory,
    modes: Modes,
    proposal: WarpedMixture,
    draws: int,
    gradients: int,
) -> Array:
    """Whether a region seems to matter that few of the final `draws` reach."""
    is_lost = misses_a_mirror_image(objective, history, proposal, draws)
    if not objective.is_normalised:
        return is_lost

    def matters(loc: Array, log_height: Array | float) -> Array:
        """For the half-space past `loc`, in which f has that mean."""
        log_probability = _log_normal_tail(xp.linalg.norm(loc))
        log_weight = log_standard_normal(loc[:, None]) - proposal._density()(loc[:, None])
        hits = float(draws) * xp.exp(log_probability - log_weight[0])
        is_large = log_probability + log_height > math.log(objective.harmless_share)
        return is_large & (hits < FEWEST_CONTRIBUTORS)

    is_hit = (history.observed.values != 0).any(axis=0)
    is_behind = is_hit & _lies_behind(history.z, modes)
    logs_behind = xp.where(is_behind, history.observed.log_target, -xp.inf)
    is_flat = xp.asarray(True)
    if gradients and objective.is_tail:
        for logs in (log_target_at_failures(history), logs_behind):
            loc, is_new = new_region(objective, history.z, logs, modes)
            is_lost |= is_new & matters(loc, -history.log_units()[0])
        is_flat = xp.isnan(loc).any()
    elif gradients:
        loc, height = _ramp(objective, history, history.z[:, xp.argmax(logs_behind)])
        is_new = is_behind.any() & lies_towards_no_mode(loc[:, None], modes)[0]
        is_lost |= is_new & matters(loc, xp.log(height))
        is_flat = xp.isnan(loc).any()

    # With no slope to follow, all that is left is how often the wide search hit behind the modes.
    least = xp.maximum(c.SHARE_BEHIND * (is_hit & history.is_search).sum(), c.FEWEST_HITS)
    are_many = ((is_behind & history.is_search).sum() >= least) & (~is_hit).any()
    return is_lost | (is_flat & are_many & (objective.dimension >= c.FEWEST_TO_HIDE))


def has_narrow_peaks(history: SampleHistory, modes: Modes) -> Array:
    """Whether there are several modes, and the wide search seldom hit one. More may then hide."""

    def hits(gaussian: Gaussian) -> Array:
        distances = xp.linalg.norm(gaussian.whiten(history.z), axis=0)
        return (history.is_search & (distances < math.sqrt(len(history.z)) + c.FAR)).sum()

    is_seldom_hit = map_stacked(hits, modes.gaussian) < FEWEST_CONTRIBUTORS
    return (modes.is_active.sum() > 1) & (modes.is_active & is_seldom_hit).any()


def _lies_behind(z: Array, modes: Modes) -> Array:
    """Whether all the modes lie far out, and each draw is on the other side of 0 from them."""
    is_behind = modes.lies_far_out[:, None] & (matmul(modes.gaussian.loc, z) < 0)
    return (~modes.is_active[:, None] | is_behind).all(axis=0)


def _ramp(objective: Objective, history: SampleHistory, z: Array) -> tuple[Array, Array]:
    """Where the tangent plane of f at z rises from 0, and its mean past there, over E|f|.

    The place is NaN if f is flat at z.
    """

    def size(z: Array) -> Array:
        logs = xp.log(abs(objective.evaluate(z).values)) - history.log_units()[:, None]
        return xp.exp(logs).sum(axis=0)

    value, gradient = differences(size, z[:, None], xp.ones((len(z), 1)))
    slope = xp.linalg.norm(gradient)
    normal = gradient[:, 0] / slope
    distance = (z * normal).sum() - value[0] / slope
    return distance * normal, xp.where(distance > c.FAR, slope / distance, 0)


@with_numpy_form(lambda z: np.log(math.erfc(z / math.sqrt(2)) / 2))
def _log_normal_tail(z: Array) -> Array:
    return normal_log_sf(z)
