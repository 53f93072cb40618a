"""Finding the mass of |f| times the target, before any descent on the variance.

The variance's gradient comes from the few largest terms, so from a poor start it finds nothing,
or settles on part of the mass. Each round here fits the proposal to its own weighted draws by
maximum likelihood instead (the cross-entropy method), with weights tempered so that enough draws
count. While the draws miss the mass altogether, the rounds search wider.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.devices import DeviceAxis
from .._backend.pytrees import choose
from .._backend.xla.fusion import fusion_barrier
from .._backend.xla.loops import packed_loop, short_steps
from .._distributions.abilities.tuning import widened_law
from .._distributions.base.distribution import Distribution
from .._engine.problem import Problem
from .._engine.sampler import Sampler
from .._engine.step import evaluation_of
from .._numerics.weights import normalised, tempered_weights
from .._proposals.defensive import defend, reach_of
from .._streams.stream import SMALLEST_TAIL, independent_points, position_of
from .parameters import Frozen, no_step, take_step

# This many rounds leave time both to search over a factor of 1,000 in width, and to settle.
ROUNDS = 28
# This share of each round's draws comes from wider laws, so that a poor fit can recover.
_DEFENSIVE_SHARE = 0.1
# Each round without a fit widens the search by this factor.
_WIDENING = 1.5
# After this many rounds with no hit, three in four look near the start again, for a narrow event.
_STEADY_WIDENINGS = 5
# A point's tail is raised to at most this power, which takes one in ten below 1e-8.
_LARGEST_STRETCH = 8.0
# The first hits may all lie in one of several regions, so the search waits for this many hits.
_ENOUGH_HITS = 64
# It waits for no more than this many rounds after the first hit.
_PATIENCE = 3
# Each natural gradient step is capped at about one standard deviation, so a fit takes several.
_FITTING_STEPS = 16
# A region is lost if it had this share of the first hits,
_LOST_SHARE = 0.05
# and the last round hit it fewer times than this.
_HITS_TO_KEEP = 3
# Tempering keeps an effective size of this share of the hits, and at most a tenth of the batch.
_ESS_PER_HIT = 0.3
_ESS_PER_PAIR = 0.2


class WarmUp(NamedTuple):
    fitted: Distribution
    reach: Array


class _Draws(NamedTuple):
    x: Array
    log_mass: Array
    """Log weights towards |f| times the target; -inf for a miss."""
    log_sampling: Array


class _Found(NamedTuple):
    x: Array
    weights: Array
    widening: Array


class _State(NamedTuple):
    result: WarmUp
    kept: _Draws
    """The hits so far, while they are too few."""
    misses: Array
    """The number of rounds since the last fit."""
    patience: Array
    found: _Found
    """What the search had found when the first fit was made."""
    latest: _Draws


def warm_up(
    problem: Problem, stream: Array, pairs: int, frozen: Frozen, devices: DeviceAxis
) -> tuple[WarmUp, Array]:
    """The fit, and whether it has left behind a region that the search found."""
    own = pairs // devices.size

    def round_(index: Array, state: _State) -> _State:
        fitted, reach = state.result
        is_blind = (state.misses >= _STEADY_WIDENINGS) & (state.patience == _PATIENCE)
        is_home = is_blind & (state.misses % 4 != 0)
        widening = jnp.where(is_home, 1, _WIDENING**state.misses)
        position = position_of(index * devices.size + devices.own_index, own)
        new = _draw(problem, widened_law(fitted, widening), reach, widening, stream, position, own)
        draws = choose(state.kept.log_mass > -jnp.inf, state.kept, new)
        hits = devices.sum(draws.log_mass > -jnp.inf)
        enough = hits >= min(_ENOUGH_HITS, pairs // 4 + 1)
        ready = enough | ((hits > 0) & ((state.patience == 0) | is_home))

        weights = tempered_weights(
            draws.log_mass, jnp.clip(_ESS_PER_HIT * hits, 1, max(_ESS_PER_PAIR * pairs, 1)), devices
        )
        refit = WarmUp(
            _fit(fitted, draws, weights, frozen, devices),
            reach_of(draws.x, weights, nominal_of(problem.sampler), devices),
        )
        return _State(
            choose(ready, refit, state.result),
            draws._replace(log_mass=jnp.where(enough, -jnp.inf, draws.log_mass)),
            jnp.where(ready, 0, state.misses + 1),
            jnp.where(ready, 0, state.patience - (hits > 0)),
            choose(
                (devices.sum(state.found.weights) > 0) | ~ready,
                state.found,
                _Found(draws.x, weights, widening),
            ),
            new,
        )

    nothing = jnp.full(2 * own, -jnp.inf, float)
    kept = _Draws(jnp.zeros((*problem.sampler.nominal.event_shape, 2 * own)), nothing, nothing)
    found = _Found(kept.x, jnp.zeros(2 * own), jnp.ones(()))
    first = WarmUp(problem.sampler.sampling_distribution, jnp.ones(()))
    state = _State(first, kept, jnp.zeros(()), jnp.int32(_PATIENCE), found, kept)
    state = packed_loop(0, ROUNDS, round_, state)
    return state.result, _has_lost_a_region(state, nominal_of(problem.sampler), devices)


def _has_lost_a_region(state: _State, target: Distribution, devices: DeviceAxis) -> Array:
    """Whether the fit moved away from some of the first hits, and no longer draws near them."""
    fitted, found = state.result.fitted, state.found
    # At the width of the search, the two laws differ by where they lie.
    searched = widened_law(target, found.widening)
    copies = (widened_law(fitted, 1.0, floor=searched), widened_law(fitted, found.widening))
    x = jnp.concatenate([found.x, state.latest.x], axis=-1)
    nearest = jnp.maximum(*(copy._density()(x) for copy in copies))
    early, late = jnp.split(nearest < searched._density()(x) - 1, 2)
    still_hit = devices.sum(late & (state.latest.log_mass > -jnp.inf)) >= _HITS_TO_KEEP
    return (
        (found.widening > 1) & (devices.sum(found.weights, where=early) > _LOST_SHARE) & ~still_hit
    )


def _draw(
    problem: Problem,
    fitted: Distribution,
    reach: Array,
    widening: Array,
    stream: Array,
    position: Array,
    pairs: int,
) -> _Draws:
    proposal = defend(fitted, nominal_of(problem.sampler), reach, _DEFENSIVE_SHARE)
    points = independent_points(stream, position, proposal._point_dimension, pairs)
    # Raising each tail to a power also reaches the ends of a bounded support, as widening cannot.
    power, log_tails = jnp.minimum(widening, _LARGEST_STRETCH), jnp.log(2 * abs(points))
    stretched = jnp.sign(points) * jnp.maximum(jnp.exp(power * log_tails) / 2, SMALLEST_TAIL)
    log_stretch = jnp.sum((1 - power) * log_tails - jnp.log(power), axis=0).ravel()

    sampler = proposal._sampler(2 * pairs)
    x = fusion_barrier(sampler, jnp.where(power == 1, points, stretched))
    x = x.reshape(*proposal.event_shape, 2 * pairs)
    batch = evaluation_of(problem.with_sampler(proposal=proposal), keeps_logs=True)(x)
    assert batch.log_target is not None and batch.log_sampling is not None
    log_sampling = batch.log_sampling + log_stretch
    outputs = batch.values[: problem.integrand.outputs]
    size = jnp.max(abs(outputs), axis=0) if problem.sampler.can_draw_target else 1
    log_mass = jnp.log(size) + batch.log_target - log_sampling
    return _Draws(x, jnp.where(jnp.isfinite(log_mass), log_mass, -jnp.inf), log_sampling)


def _fit(
    fitted: Distribution, draws: _Draws, weights: Array, frozen: Frozen, devices: DeviceAxis
) -> Distribution:
    """Weighted maximum likelihood, by natural gradient steps from the present fit."""
    log_fitted = fitted._density()(draws.x)
    # A few draws' worth of the present fit keep a handful of hits from collapsing it.
    prior = (1 + sum(x.size for x in no_step(fitted, frozen))) / 8 * devices.sum(weights**2)
    weights = weights + prior * normalised(log_fitted - draws.log_sampling, devices)
    weights = normalised(jnp.where(log_fitted > -jnp.inf, jnp.log(weights), -jnp.inf), devices)
    x = jnp.where(weights > 0, draws.x, draws.x[..., jnp.argmax(weights), None])

    def improve(_: Array, current: Distribution) -> Distribution:
        def log_likelihood(step: list[Array]) -> Array:
            return jnp.sum(weights * take_step(current, step, frozen)._density()(x))

        gradient = devices.total(jax.grad(log_likelihood)(no_step(current, frozen)))
        moved = take_step(current, [jnp.clip(g, -1, 1) for g in gradient], frozen)
        return choose(moved._is_valid(), moved, current)

    return short_steps(_FITTING_STEPS, improve, fitted)


def nominal_of(sampler: Sampler) -> Distribution:
    """The target; or, if that cannot be drawn from, the proposal as it now stands."""
    return sampler.nominal if sampler.can_draw_target else sampler.sampling_distribution


def reach_without_draws(sampler: Sampler) -> Array:
    """For a target that cannot be drawn from, the widening of the proposal that stands in."""
    return jnp.asarray(1 + 3 / math.prod(sampler.nominal.event_shape) ** 0.5)
