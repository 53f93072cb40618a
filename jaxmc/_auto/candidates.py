"""The proposals that `auto` chooses among, and the trial of each on Sobol points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.precision import limits, matmul
from .._backend.pytrees import choose, replace
from .._engine.problem import Problem
from .._numerics.elementary import log
from .._numerics.weights import normalised, resample, tempered_weights
from .._proposals.warped_mixture import PARTS, Component, Gaussian, WarpedMixture, in_units, log_sum
from .._streams.stream import split_stream
from .explore import Modes, search_component
from .gaussians import defended, standard_gaussian
from .pool import Pool, log_target_at, sobol_batch, threshold_of
from .shaping import SHAPES, Draws, blank_shape, by_importance, shapes

CANDIDATES = ("plain Sobol", *SHAPES, "one law for all modes")
TRIAL_REPLICATES = 8
_MOST_DRAWS = 8192
# The least shares of a mode's own core and copies, and those of the prior and its copies.
_MODE_FLOORS, _PRIOR_FLOORS = (0.25, 1 / 16, 1 / 32), (1 / 256, 1 / 128, 1 / 256)
_SHARE_STEPS = 12


class Trial(NamedTuple):
    proposal: WarpedMixture
    coefficient: Array
    """Of the cores' density as a control, in units of E|f|."""
    variance: Array
    """That of one draw, relative to the square of E|f|."""
    gain: Array
    """The share of it that Sobol points left: all those of a scramble, and a quarter of them."""
    unseen: Array
    """More variance, which the pool shows and the trial does not."""


def fit_candidates(problem: Problem, pool: Pool, modes: Modes, slopes: Any) -> Component:
    """Components with the first axes (candidates, modes + 1). The last one is the prior."""
    (rounds, width, size), threshold = pool.z.shape, threshold_of(problem)
    (directions, direction_labels), places = slopes, len(modes.active)
    log_sizes, count = pool.log_sizes(problem), min(_MOST_DRAWS, rounds * size)
    log_cells = -pool.log_sampled.ravel() - jnp.log(size)
    found = WarpedMixture(
        jax.vmap(lambda g: defended(g, problem.sampler.can_draw_target))(modes.gaussians),
        modes.shares(0.1)[:, None] * jnp.array([0.9, 0.05, 0.05]),
    )
    z, log_total = pool.flat_z, found._density()(pool.flat_z)

    def for_mode(place: Array, mode: Modes, unused: Component) -> Component:
        is_all = place == places
        alone = found.shares * (is_all | (jnp.arange(places) == place))[:, None]
        density = replace(found, shares=alone)._density()(z)
        sizes = (
            log_sizes
            if threshold is None
            else jnp.where(pool.flat_values[0] > mode.level, 0, -jnp.inf)
        )
        logs = sizes + pool.log_weights + (density - log_total)
        hits = jnp.sum(logs > -jnp.inf)
        weights = tempered_weights(logs, jnp.minimum(8, 0.6 * hits))
        # The splines must also see where there is no mass, and the tails.
        chances = (weights + normalised(log(weights) / 2) + normalised(density + log_cells)) / 3
        index = resample(chances, count)
        copies = count * chances[index]
        kept = normalised(log(weights[index] / copies))
        ess = 1 / jnp.sum(kept * kept * jnp.maximum(copies, 1))
        draws = Draws(pool.at(index), kept, log_cells[index] - log(copies), ess)
        fitted = shapes(
            draws,
            mode.gaussians,
            directions * (is_all | (direction_labels == place)),
            problem.sampler.can_draw_target,
            alone.sum(),
        )
        is_sound = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(fitted)]).all()
        return choose(is_sound & (hits > 0), fitted, unused)

    def if_active(inputs: tuple[Array, Modes, Component]) -> Component:
        place, mode, component = inputs
        unused = jax.tree.map(lambda x: jnp.stack([x] * len(SHAPES)), blank_shape(component))
        return lax.cond(mode.active, for_mode, lambda *inputs: inputs[-1], place, mode, unused)

    # One more place is for all the modes together, if there are several.
    heaviest, unit = jnp.argmax(modes.shares(0.1)), standard_gaussian(width)
    inputs = jax.tree.map(
        lambda x: jnp.concatenate([x, x[heaviest, None]]), (modes, found.components)
    )
    is_many = modes.active.sum() > 1
    extended = inputs[0]._replace(active=jnp.append(modes.active, is_many))
    fitted = lax.map(if_active, (jnp.arange(places + 1), extended, inputs[1]))

    whole = jnp.where(is_many, places, heaviest)
    volumes = jax.vmap(Gaussian.log_volume)(jax.tree.map(lambda x: x[whole], fitted.gaussian))

    def by_candidate(x: Array) -> Array:
        together = jnp.broadcast_to(x[whole, jnp.argmin(volumes)], x[:-1, 0].shape)
        return jnp.concatenate([x[:-1, :1], x[:-1], together[:, None]], axis=1).swapaxes(0, 1)

    fitted = jax.tree.map(by_candidate, fitted)

    # The prior turns with the heaviest mode, and its copies reach as far out as the modes lie.
    squares = jnp.sum(modes.gaussians.loc**2, axis=1) / width
    reach = jnp.sqrt(1 + jnp.max(squares, where=modes.active, initial=0))
    prior = jax.tree.map(lambda x: x[0], search_component(unit, [reach, reach * (1 + width**-0.5)]))
    prior = jax.tree.map(lambda x: jnp.stack([x[None]] * len(CANDIDATES)), blank_shape(prior))
    if unit.axes is not None:
        axes = fitted.gaussian.axes[:, heaviest].at[0].set(by_importance(unit, directions).axes)
        prior = prior._replace(gaussian=prior.gaussian._replace(axes=axes[:, None]))
    return jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), fitted, prior)


def try_candidates(
    problem: Problem, pool: Pool, modes: Modes, components: Component, stream: Array, size: int
) -> Trial:
    """Trials along a first axis, each of `TRIAL_REPLICATES` scrambles of `size` points."""
    streams = lax.map(lambda index: split_stream(stream, index), jnp.arange(TRIAL_REPLICATES))
    points = lax.map(
        lambda stream: sobol_batch(stream, problem.sampler.nominal._point_dimension, size), streams
    )
    points = jnp.moveaxis(points, 0, 1).reshape(
        problem.sampler.nominal._point_dimension, TRIAL_REPLICATES, size
    )
    mass = normalised(pool.log_sizes(problem) + pool.log_weights)

    by_mode = modes.shares(0.02)
    by_mode = jnp.stack([0 * by_mode, *[by_mode] * len(SHAPES), jnp.eye(1, len(by_mode))[0]])

    def add(logs: tuple[Array, ...], index: Array, parts: Array) -> tuple[Array, ...]:
        core = jnp.where(index < len(modes.active), parts[0], -jnp.inf)
        return log_sum([logs[0], *parts]), log_sum([logs[1], core])

    def one(inputs: tuple[Component, Array]) -> Trial:
        proposal, expected = _with_shares(*inputs, pool, mass, problem.sampler.can_draw_target)
        z = proposal._sampler(points[0].size)(points).reshape(len(points), -1)
        log_source, log_cores = proposal.fold(
            z, add, tuple(jnp.full((2, z.shape[1]), -jnp.inf, float))
        )
        terms, cores = (
            _relative_terms(problem, pool, z, log_source),
            jnp.exp(log_cores - log_source),
        )
        cores = cores / jnp.maximum(proposal.shares[:-1, 0].sum(), 1e-3)
        terms, cores = terms - terms.mean(axis=1, keepdims=True), cores - cores.mean()
        coefficient = (
            matmul(terms, cores) / (jnp.sum(cores * cores) + 1) * (problem.sampler.can_draw_target)
        )
        terms = (terms - coefficient[:, None] * cores).reshape(len(terms), TRIAL_REPLICATES, size)
        variance = jnp.mean(terms * terms)
        quarters = terms.reshape(*terms.shape[:2], 2, 4, -1).mean(axis=(2, 4))
        left = [jnp.mean(x.var(axis=1, ddof=1)) for x in (quarters.mean(axis=2), quarters)]
        gain = jnp.stack(left) * jnp.array([size, size / 4]) / variance
        gain = jnp.where(variance > 0, jnp.minimum(gain, 1), 1)
        return Trial(proposal, coefficient, variance, gain, jnp.maximum(expected - 3 * variance, 0))

    return lax.map(one, (components, by_mode))


def cores_of(proposal: WarpedMixture) -> WarpedMixture:
    shares = jnp.zeros_like(proposal.shares).at[:-1, 0].set(proposal.shares[:-1, 0])
    return replace(proposal, shares=shares / jnp.maximum(shares.sum(), limits().tiny))


def _relative_terms(problem: Problem, pool: Pool, z: Array, log_source: Array) -> Array:
    """The weighted values in units of E|f|. For a ratio, the weights and the centred values."""
    values, log_weights = problem.evaluate(z), log_target_at(problem, z) - log_source
    values = jnp.where(jnp.isfinite(values), values, 0)
    if problem.sampler.can_draw_target:
        return jnp.sign(values) * jnp.exp(
            log(abs(values)) + log_weights - pool.log_units(problem)[:, None]
        )
    shares = normalised(pool.log_weights)
    centre = matmul(pool.flat_values, shares)[:, None]
    spread = matmul(abs(pool.flat_values - centre), shares)[:, None]
    standard = jnp.where(spread > 0, (values - centre) / spread, 0)
    weights = normalised(log_weights) * len(log_weights)
    return jnp.concatenate([standard, jnp.ones_like(values[:1])]) * weights


def _with_shares(
    components: Component, by_mode: Array, pool: Pool, mass: Array, controlled: bool
) -> tuple[WarpedMixture, Array]:
    """The mixture whose shares give the least variance on the pool, and that variance."""
    is_plain = ~by_mode.any()
    floors = jnp.concatenate(
        [by_mode[:, None] * jnp.array(_MODE_FLOORS), jnp.array([_PRIOR_FLOORS])]
    )
    floors = jnp.where(is_plain, jnp.zeros_like(floors).at[-1, 0].set(1), floors)
    unweighted = WarpedMixture(components, (floors > 0).astype(floors.dtype))
    log_cells = -pool.log_sampled.ravel() - jnp.log(pool.z.shape[-1])

    def keep(parts: Array, index: Array, logs: Array) -> Array:
        return parts.at[index].set(jnp.exp(jnp.minimum(logs + log_cells, 0)))

    parts = unweighted.fold(pool.flat_z, keep, jnp.zeros((*floors.shape, len(mass)))).reshape(
        floors.size, -1
    )

    def whole(shares: Array) -> Array:
        return matmul(shares.ravel(), parts) + 1e-15 * mass + limits().tiny

    def improve(_: int, shares: Array) -> Array:
        pulls = matmul(parts, jnp.square(mass / whole(shares))).reshape(-1, PARTS)
        moved = shares * jnp.sqrt(pulls / jnp.sum(shares * pulls))
        moved = jnp.maximum(jnp.nan_to_num(moved / moved.sum()), floors)
        return moved / moved.sum()

    first = floors.at[:-1, 0].multiply(4)
    proposal = WarpedMixture(
        components, in_units(lax.fori_loop(0, _SHARE_STEPS, improve, first / first.sum()))
    )
    total = whole(proposal.shares)
    cores = jnp.where(
        is_plain | (not controlled), total, matmul(cores_of(proposal).shares.ravel(), parts)
    )
    slope = jnp.sum(mass * (cores / total)) / jnp.maximum(
        jnp.sum(cores * (cores / total)), limits().tiny
    )
    return proposal, jnp.sum((mass - slope * cores) * ((mass - slope * cores) / total))
