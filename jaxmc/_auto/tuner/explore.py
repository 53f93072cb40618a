"""Finding every mode of the mass in normal scores, from a cold start.

Each round draws from a normal law for each mode, from wider copies of them, and from a wide search.
Then each mode is refitted to the draws that are nearest to it.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._backend.arrays import columns_of, store, xp
from ..._backend.control_flow import loop, stack, update_if
from ..._backend.pytrees import replace
from ..._proposals.warped_mixture import WarpedMixture, in_units
from ..._streams.stream import split_stream
from . import constants as c
from .gaussians import defended, widened_target
from .gradients import new_region
from .history import SampleHistory, empty_history, reweighted, sobol_points, with_round
from .lost_regions import with_mirrored_mode
from .modes import Modes, new_mode, pruned
from .objective import Objective, rounded
from .outliers import with_outlier_mode
from .refit import refitted, tries_laplace_fits


class Search(NamedTuple):
    """The size of an exploration."""

    rounds: int
    batch: int
    """The draws in one round."""
    most_modes: int
    new_modes: int = 0
    """For a tail probability, how many gradients look for a new region in each early round."""
    new_mode_rounds: int = 0
    """How many rounds count as early."""


class _Exploration(NamedTuple):
    history: SampleHistory
    modes: Modes
    proposals: WarpedMixture
    """That of each round, along a first axis."""
    misses: Array
    """How many rounds in a row have hit nothing."""


def mirror_rounds(rounds: int) -> tuple[int, int]:
    """The later one leaves a new mode just enough rounds to settle."""
    return rounds // 2 - 1, rounds - c.ROUNDS_TO_SETTLE - 1


def first_modes(dimension: int, search: Search) -> Modes:
    """One active mode, which is the standard normal law."""
    modes = stack([new_mode(xp.zeros(dimension))] * search.most_modes)
    return modes._replace(is_active=xp.arange(search.most_modes) == 0)


def explore(
    objective: Objective, stream: Array, search: Search
) -> tuple[SampleHistory, Modes, WarpedMixture]:
    """The last is the sum of the rounds' proposals, each times the number of its draws."""
    # In hundreds of dimensions, stray draws of a mean's wide search make modes that lead nowhere.
    is_patient = objective.is_tail or not objective.is_large

    def one_round(index: Array, state: _Exploration) -> _Exploration:
        history, modes, proposals, misses = state
        proposal = _proposal(objective, modes, misses, is_early=(index == 0) | (misses > 0))
        points = sobol_points(split_stream(stream, index), objective.dimension, search.batch)
        history = with_round(history, objective, proposal, proposals, index, points)
        proposals = jax.tree.map(lambda all_, new: store(all_, index, new), proposals, proposal)
        masses = modes.shares(c.EQUAL_SHARE_IN_OVERLAPS)
        history = reweighted(history, proposal, masses, index + 1, search.batch)

        if objective.is_normalised and not objective.is_tail:
            is_early = index < c.NEW_MODE_ROUNDS * search.rounds
            history, modes = with_outlier_mode(objective, history, modes, is_early)
        may_split = index < search.rounds - c.ROUNDS_TO_SETTLE
        modes = pruned(refitted(objective, history, modes, search.batch, may_split), is_patient)
        if search.new_modes:
            modes = _with_new_modes(objective, history, modes, index, search)
        mirrored = functools.partial(with_mirrored_mode, objective, history, proposal=proposal)
        looks = (index == xp.asarray(mirror_rounds(search.rounds))).any()
        modes = update_if(looks, mirrored, modes)
        hits = modes.ess.sum(where=modes.is_active)
        misses = xp.where(hits < c.FEWEST_HITS, misses + 1, 0)
        return _Exploration(history, modes, proposals, misses)

    modes = first_modes(objective.dimension, search)
    first = _proposal(objective, modes, xp.int32(0), is_early=True)
    proposals = jax.tree.map(lambda x: xp.zeros((search.rounds, *x.shape), x.dtype), first)
    history = empty_history(objective, search.rounds * search.batch)
    end = loop(search.rounds, one_round, _Exploration(history, modes, proposals, xp.int32(0)))
    together = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), end.proposals)
    return end.history, end.modes, replace(together, shares=search.batch * together.shares)


def _proposal(objective: Objective, modes: Modes, misses: Array, is_early: Any) -> WarpedMixture:
    """Its components are the modes; then any Laplace fits; and last the wide search."""
    is_climbing = modes.is_moving[:, None] & objective.is_tail
    parts = xp.where(is_climbing, xp.asarray(c.CLIMBING_PARTS), xp.asarray(c.SETTLED_PARTS))
    shares = [modes.shares(c.EQUAL_SHARE_IN_ROUNDS)[:, None] * parts]
    components = [defended(modes.gaussian, objective.is_normalised)]
    if tries_laplace_fits(objective):
        half = shares[0] * modes.has_laplace_fit[:, None] / 2
        shares = [shares[0] - half, half]
        components.append(defended(modes.laplace_fit, objective.is_normalised))

    widths = xp.asarray(c.SEARCH_WIDTHS) * c.WIDENING ** xp.minimum(misses, c.MOST_WIDENINGS)
    widths = xp.where((misses % 2 == 1) & (np.arange(2) == 0), c.NARROW_SEARCH_WIDTH, widths)
    widths = xp.where(objective.has_scale, widths[:, None], widths[:, None] ** 2)
    wide = widened_target(objective.dimension, widths)
    # A support that was not declared is most often one of positive numbers.
    loc = wide.gaussian.loc + xp.where(
        objective.has_scale, 0, c.NARROW_SEARCH_WIDTH * (misses % 4 == 1)
    )
    components.append(stack([wide._replace(gaussian=wide.gaussian._replace(loc=loc))]))
    search = xp.where(is_early, c.FIRST_SEARCH_SHARE, c.LATER_SEARCH_SHARE)
    shares = [*((1 - search) * x for x in shares), search * xp.asarray([c.SEARCH_PARTS])]
    joined = jax.tree.map(lambda *x: xp.concatenate(x), *components)
    return rounded(WarpedMixture(joined, in_units(xp.concatenate(shares))))


def _with_new_modes(
    objective: Objective, history: SampleHistory, modes: Modes, index: Array, search: Search
) -> Modes:
    """Start a mode for each new region among the latest failures; at first, for the best score."""
    z, observed = jax.tree.map(
        lambda x: columns_of(x, index * search.batch, search.batch), (history.z, history.observed)
    )
    fails = (observed.scores > objective.threshold) | (
        (index == 0) & (observed.scores == observed.scores.max())
    )
    log_target = xp.where(fails, observed.log_target, -xp.inf)

    def add(_: Array, modes: Modes) -> Modes:
        loc, is_new = new_region(objective, z, log_target, modes)
        starts = is_new & ~modes.is_active[modes.free_slot]
        return update_if(
            starts, lambda modes: modes.with_mode(modes.free_slot, new_mode(loc)), modes
        )

    return loop(search.new_modes * (index < search.new_mode_rounds), add, modes)
