"""Finding every mode of the mass in normal scores, from a cold start.

Each round draws from a normal law for each mode, from wider copies of them, and from a wide search.
Then each mode is refitted to the pool's draws that are nearest to it. It has its own tempering and,
for a tail probability, its own rising threshold, so a slow mode is not lost to a quick one.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.pytrees import choose
from .._engine.problem import Problem
from .._numerics.roots import bisect_floats
from .._numerics.weights import effective_size, normalised, resample, tempered_weights
from .._proposals.warped_mixture import Component, Gaussian, WarpedMixture, in_units
from .._streams.stream import split_stream
from .gaussians import (
    LARGEST_DENSE,
    defended,
    fit_gaussian,
    leap,
    quadratic_terms,
    standard_gaussian,
)
from .modes import best_split, repeated
from .pool import Pool, empty_pool, threshold_of, with_round
from .slopes import new_region

_SEARCH_WIDTHS, _WIDENING, _MOST_WIDENINGS = (2.0, 3.5), 1.2, 6
_FIRST_SEARCH, _LATER_SEARCH = 0.6, 0.125
# The shares of a core and its copies: on the way to a threshold, and otherwise.
_CLIMBING, _SETTLED = (0.4, 0.2, 0.4), (0.7, 0.15, 0.15)
_EQUAL_SHARE = 0.4
_NEGLIGIBLE, _MOST_OVERLAP = 16.0, 0.12


class Modes(NamedTuple):
    """The first axis counts places for modes, of which some are `active`."""

    gaussians: Gaussian
    leaps: Gaussian
    active: Array
    has_leap: Array
    is_moving: Array
    """Whether its weights are still tempered, or its threshold is still too low."""
    ess: Array
    """0 if it has no hit."""
    log_mass: Array
    level: Array
    overlap: Array
    """The share of its mass that the other modes explain."""

    def shares(self, equal: float) -> Array:
        by_mass = normalised(jnp.where(self.active, self.log_mass, -jnp.inf))
        shares = (1 - equal) * by_mass + equal * self.active / self.active.sum()
        return shares / shares.sum()


def birth_rounds(rounds: int) -> int:
    """A later newcomer would have no time to settle."""
    return 3 * rounds // 4


def explore(
    problem: Problem, stream: Array, rounds: int, size: int, places: int, births: int = 0
) -> tuple[Pool, Modes]:
    """Each round has `size` draws and, for a tail probability, `births` gradients."""
    modes = jax.tree.map(lambda x: jnp.broadcast_to(x, (places, *x.shape)), _new_mode(problem))
    modes = modes._replace(active=jnp.arange(places) == 0)

    def one_round(state: Any, index: Array) -> tuple[Any, None]:
        pool, modes, misses = state
        proposal = _proposal(problem, modes, misses, is_early=(index == 0) | (misses > 0))
        pool = with_round(
            pool, problem, proposal, modes.shares(0.05), split_stream(stream, index), index
        )
        modes = _refitted(problem, pool, modes, may_split=index < rounds - 3)
        if births:
            add = functools.partial(_with_newcomer, problem, pool, index)
            modes = lax.fori_loop(
                0, births * (index < birth_rounds(rounds)), lambda _, m: add(m), modes
            )
        hits = jnp.sum(modes.ess, where=modes.active)
        return (pool, modes, jnp.where(hits < 4, misses + 1, 0)), None

    pool = empty_pool(problem, _proposal(problem, modes, jnp.int32(0), True), rounds, size)
    return lax.scan(one_round, (pool, modes, jnp.int32(0)), jnp.arange(rounds))[0][:2]


def _new_mode(problem: Problem) -> Modes:
    unit, yes = standard_gaussian(problem.sampler.nominal._point_dimension), jnp.array(True)
    return Modes(unit, unit, yes, ~yes, yes, *jnp.array([0, -jnp.inf, -jnp.inf, 0]))


def _with_newcomer(problem: Problem, pool: Pool, index: Array, modes: Modes) -> Modes:
    """Start a mode for a new region among the latest failures; at first, for the highest score."""
    scores, free, new = pool.values[index, 0], jnp.argmin(modes.active), _new_mode(problem)
    fails = (scores > threshold_of(problem)) | ((index == 0) & (scores == scores.max()))
    logs = jnp.where(fails, pool.log_target[index], -jnp.inf)
    loc, is_new = new_region(problem, pool.z[index], logs, modes.gaussians.loc, modes.active)
    new, is_born = (
        new._replace(gaussians=new.gaussians._replace(loc=loc)),
        is_new & ~modes.active[free],
    )
    return jax.tree.map(lambda x, y: x.at[free].set(jnp.where(is_born, y, x[free])), modes, new)


def search_component(unit: Gaussian, widths: Any) -> Component:
    """The prior and two wider copies, with a first axis of length 1."""
    component = Component(unit, jnp.asarray(widths)[:, None] * jnp.ones_like(unit.loc))
    return jax.tree.map(lambda x: x[None], component)


def _leaps(problem: Problem) -> bool:
    is_flat = bool(problem.integrand.f.layout.mark("bi").all()) and problem.sampler.can_draw_target
    return not is_flat and problem.sampler.nominal._point_dimension <= LARGEST_DENSE


def _proposal(problem: Problem, modes: Modes, misses: Array, is_early: Any) -> WarpedMixture:
    shares, gaussians = modes.shares(_EQUAL_SHARE), [modes.gaussians]
    is_climbing = modes.is_moving[:, None] & (threshold_of(problem) is not None)
    shares = shares[:, None] * jnp.where(is_climbing, jnp.array(_CLIMBING), jnp.array(_SETTLED))
    if _leaps(problem):
        leaping = shares * modes.has_leap[:, None] / 2
        shares, gaussians = jnp.concatenate([shares - leaping, leaping]), [*gaussians, modes.leaps]
    components = [
        jax.vmap(lambda g: defended(g, problem.sampler.can_draw_target))(g) for g in gaussians
    ]
    widths = jnp.array(_SEARCH_WIDTHS) * _WIDENING ** jnp.minimum(misses, _MOST_WIDENINGS)
    # In a box, wider draws only crowd its corners.
    widths = jnp.where((misses % 2 == 1) & (np.arange(2) == 0), 0.5, widths)
    widths = widths**2 if not problem.sampler.can_draw_target else widths
    components.append(
        search_component(standard_gaussian(problem.sampler.nominal._point_dimension), widths)
    )
    search = jnp.where(is_early, _FIRST_SEARCH, _LATER_SEARCH)
    shares = jnp.concatenate([(1 - search) * shares, search * jnp.array([[0.3, 0.35, 0.35]])])
    return WarpedMixture(jax.tree.map(lambda *x: jnp.concatenate(x), *components), in_units(shares))


def _refitted(problem: Problem, pool: Pool, before: Modes, may_split: Array) -> Modes:
    (rounds, width, size), threshold = pool.z.shape, threshold_of(problem)
    log_sizes, log_weights = pool.log_sizes(problem), pool.log_weights
    labels, scores, shares = pool.labels.ravel(), pool.flat_values[0], before.shares(_EQUAL_SHARE)
    count = min(max(1024, 4 * width), rounds * size)

    def level_for(members: Array, elite: Array) -> Array:
        if threshold is None:
            return jnp.zeros(())
        # The search's draws score high with no weight, and would drag the level out of reach.
        own = jnp.where(members & ~pool.is_search.ravel(), scores, jnp.nan)
        most = jnp.minimum(elite, jnp.sum(~jnp.isnan(own)) - 1)
        level = bisect_floats(lambda level: jnp.sum(own > level, dtype=jnp.int32) <= most, ())
        return jnp.minimum(jnp.minimum(level, scores.max()), threshold)

    def refit(place: Array, modes: Modes) -> Modes:
        old, members = jax.tree.map(lambda x: x[place], before), labels == place
        draws = size * shares[place]
        wanted = jnp.maximum(jnp.clip(width, 0.12 * draws, 0.2 * draws), 4)
        level = level_for(members, 1.5 * wanted)
        own_sizes = log_sizes if threshold is None else jnp.where(scores > level, 0, -jnp.inf)
        logs = jnp.where(members, own_sizes + log_weights, -jnp.inf)
        hits = jnp.sum(logs > -jnp.inf)
        weights = tempered_weights(logs, jnp.minimum(wanted, 0.6 * hits))
        z, ess = pool.at(resample(weights, count)), 1 / (1 / effective_size(weights) + 0.5 / count)
        is_moving = effective_size(normalised(logs)) < wanted
        if threshold is not None:
            is_moving |= level < threshold

        def fitted(group: Array) -> Modes:
            share = group.mean()
            own_ess = jnp.maximum(ess * share, 1)
            in_group = jnp.where(members, log_sizes + log_weights, -jnp.inf)
            return old._replace(
                gaussians=fit_gaussian(z, group / group.sum(), own_ess, old.gaussians),
                has_leap=jnp.array(False),
                is_moving=is_moving,
                ess=own_ess,
                log_mass=jax.nn.logsumexp(in_group) + jnp.log(share),
                level=level,
                overlap=jnp.sum(weights * pool.overlaps.ravel(), where=~is_split),
            )

        side, is_split = best_split(z, ess)
        free = jnp.argmin(modes.active)
        is_split &= may_split & ~modes.active[free] & (hits > 0)
        groups = jnp.stack([~side | ~is_split, side]).astype(z.dtype)

        def store(index: Array, modes: Modes) -> Modes:
            new = choose(hits > 0, fitted(groups[index]), old._replace(ess=jnp.zeros(())))
            if _leaps(problem):
                new = lax.cond(is_moving & ~is_split, with_leap, lambda new: new, new)
            at = jnp.where(index == 0, place, free)
            return jax.tree.map(lambda x, y: x.at[at].set(y), modes, new)

        def with_leap(mode: Modes) -> Modes:
            terms = quadratic_terms(width, rounds * size)
            index = resample(tempered_weights(logs, jnp.maximum(wanted, 2 * terms)), count)
            log_mass = (log_sizes + pool.log_target.ravel())[index]
            found, fits = leap(pool.at(index), log_mass, mode.gaussians, terms)
            fits &= hits > 2 * terms
            return mode._replace(leaps=choose(fits, found, mode.gaussians), has_leap=fits)

        return lax.fori_loop(0, 1 + is_split, store, modes)

    def visit(place: Array, modes: Modes) -> Modes:
        return lax.cond(before.active[place], refit, lambda _, modes: modes, place, modes)

    modes = lax.fori_loop(0, len(shares), visit, before)
    is_empty = (modes.ess == 0) & jnp.any(modes.active & (modes.ess > 0))
    heaviest = jnp.max(modes.log_mass, where=modes.active, initial=-jnp.inf)
    active = (
        modes.active & ~is_empty & (modes.is_moving | ~(modes.log_mass < heaviest - _NEGLIGIBLE))
    )
    is_light = active & (modes.log_mass < heaviest)
    overlaps = jnp.where(is_light & ~modes.has_leap, modes.overlap, 0)
    # Two heavy modes may each explain the other, so those go one at a time.
    may_go = (jnp.arange(len(active)) == jnp.argmax(overlaps)) | (modes.log_mass < heaviest - 2)
    active &= (overlaps < _MOST_OVERLAP) | ~may_go
    return modes._replace(
        active=active
        & ~repeated(modes.gaussians, active, modes.is_moving, jnp.maximum(modes.ess, 1))
    )
