"""Moving each mode towards the mass of the draws that are nearest to it.

Each has its own tempering and, for a tail probability, its own rising threshold. So a slow mode is
not lost to a quick one.
"""

import functools
from typing import NamedTuple

from jax import Array

from ..._backend.arrays import covering, xp
from ..._backend.control_flow import entry, loop, loop_where, update_if
from ..._backend.pytrees import choose
from ..._numerics.roots import level_passed_by
from ..._numerics.weights import effective_size, log_sum_exp, normalised, resample, tempered_weights
from . import constants as c
from .gaussians import fit_to_mass, laplace_fit, laplace_terms
from .history import SampleHistory
from .modes import Modes, best_split
from .objective import Objective


class _Members(NamedTuple):
    """The draws that are nearest to one mode. Any others that come along have no mass."""

    places: Array
    """Where they are in the history."""
    log_masses: Array
    log_goal: Array
    """The log masses that the mode aims at now: for a tail, those past its own threshold."""
    level: Array
    wanted: Array
    """The effective sample size that tempering keeps."""

    @property
    def hits(self) -> Array:
        return (self.log_goal > -xp.inf).sum()


def tries_laplace_fits(objective: Objective) -> bool:
    is_flat = objective.has_whole_values and objective.is_normalised
    return not is_flat and objective.dimension <= c.LARGEST_DENSE


def refitted(
    objective: Objective, history: SampleHistory, modes: Modes, batch: int, may_split: Array
) -> Modes:
    """Refit each active mode, and split it if a gap parts its draws and a slot is free."""
    log_masses, shares = history.log_masses(objective), modes.shares(c.EQUAL_SHARE_IN_ROUNDS)
    log_sizes, is_mean = history.log_sizes(objective), not objective.is_tail

    def refit(slot: Array, so_far: Modes) -> Modes:
        own = (
            xp.where(log_sizes > modes.level[slot], log_masses, -xp.inf) if is_mean else log_masses
        )
        members = _members(objective, history, own, slot, batch * shares[slot])
        return _refit(objective, history, members, so_far, slot, may_split)

    def visit(slot: Array, so_far: Modes) -> Modes:
        return update_if(modes.is_active[slot], functools.partial(refit, slot), so_far)

    return loop_where(modes.is_active, visit, modes)


def _members(
    objective: Objective, history: SampleHistory, log_masses: Array, slot: Array, draws: Array
) -> _Members:
    """`draws` is the mode's share of a round."""
    own = covering(history.labels == slot)
    index, is_member = xp.arange(len(log_masses))[own], history.labels[own] == slot
    fewest, most = (share * draws for share in c.ELITE_SHARES)
    wanted = xp.maximum(xp.minimum(xp.maximum(objective.dimension, fewest), most), c.FEWEST_HITS)
    log_masses = xp.where(is_member, log_masses[own], -xp.inf)
    if history.observed.scores is None:
        return _Members(index, log_masses, log_masses, xp.zeros(()), wanted)

    # The search's draws score high with no weight, and would drag the level out of reach.
    scores, counts = history.observed.scores[own], is_member & ~history.is_search[own]
    elite = xp.minimum(c.ELITE_MARGIN * wanted, counts.sum() - 1)
    level = level_passed_by(xp.where(counts, scores, xp.nan), elite)
    level = xp.minimum(xp.minimum(level, history.observed.scores.max()), objective.threshold)
    log_goal = xp.where(is_member & (scores > level), history.log_weights[own], -xp.inf)
    return _Members(index, log_masses, log_goal, level, wanted)


def _resample_size(history: SampleHistory) -> int:
    dimension, draws = history.z.shape
    return min(max(c.REFIT_DRAWS, c.REFIT_DRAWS_A_DIMENSION * dimension), draws)


def _refit(
    objective: Objective,
    history: SampleHistory,
    members: _Members,
    modes: Modes,
    slot: Array,
    may_split: Array,
) -> Modes:
    old, free, has_hits = entry(modes, slot), modes.free_slot, members.hits > 0
    kept = xp.minimum(members.wanted, c.MOST_OF_HITS * members.hits)
    weights = tempered_weights(members.log_goal, kept)
    z = xp.take(history.z, members.places[resample(weights, _resample_size(history))], axis=1)
    # Resampling adds noise of its own.
    ess = 1 / (1 / effective_size(weights) + 0.5 / z.shape[1])
    is_moving = effective_size(normalised(members.log_goal)) < members.wanted
    if objective.is_tail:
        is_moving |= members.level < objective.threshold

    side, is_split = best_split(z, ess)
    is_split &= may_split & ~modes.is_active[free] & has_hits
    groups = xp.stack([~side | ~is_split, side]).astype(z.dtype)

    def fitted(group: Array) -> Modes:
        own_ess = xp.maximum(ess * group.mean(), 1)
        draws = z, group / group.sum(), own_ess
        gaussian = fit_to_mass(objective, draws, old.gaussian, is_last=False)
        return old._replace(
            gaussian=gaussian,
            has_laplace_fit=xp.asarray(False),
            is_moving=is_moving,
            ess=own_ess,
            log_mass=log_sum_exp(members.log_masses) + xp.log(group.mean()),
            level=members.level if objective.is_tail else old.level,
            overlap=xp.where(is_split, 0, (weights * history.overlaps[members.places]).sum()),
        )

    def add_group(group: Array, modes: Modes) -> Modes:
        new = choose(has_hits, fitted(groups[group]), old._replace(ess=xp.zeros(())))
        if tries_laplace_fits(objective):
            add_fit = functools.partial(_with_laplace_fit, history, members)
            new = update_if(is_moving & ~is_split, add_fit, new)
        return modes.with_mode(xp.where(group == 0, slot, free), new)

    return loop(1 + is_split, add_group, modes)


def _with_laplace_fit(history: SampleHistory, members: _Members, mode: Modes) -> Modes:
    terms = laplace_terms(*history.z.shape)
    weights = tempered_weights(members.log_goal, xp.maximum(members.wanted, 2 * terms))
    chosen = resample(weights, _resample_size(history))
    index = members.places[chosen]
    log_density = members.log_masses[chosen] - history.log_cells[index]
    found, fits = laplace_fit(history.z[:, index].astype(float), log_density, mode.gaussian, terms)
    fits &= members.hits > 2 * terms
    return mode._replace(laplace_fit=choose(fits, found, mode.gaussian), has_laplace_fit=fits)
