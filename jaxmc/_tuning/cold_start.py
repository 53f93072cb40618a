"""The warm-up of a named family on normal scores: explore, then match what was found."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._auto.oracle import Oracle, traced_objective
from .._auto.tuner.constants import BATCH_UNIT, FEWEST_HITS, SEARCH_WIDTHS
from .._auto.tuner.explore import Search, explore, first_modes
from .._auto.tuner.gaussians import marginal_scales
from .._auto.tuner.modes import Modes
from .._auto.tuner.objective import Objective
from .._backend.arrays import using_numpy, xp
from .._backend.devices import DeviceAxis
from .._backend.precision import as_working_numpy, limits, matmul
from .._backend.pytrees import replace
from .._backend.xla.reductions import sum_first
from .._distributions.abilities.scores import draws_from_scores
from .._distributions.abilities.tuning import widened_law
from .._distributions.base.distribution import Distribution
from .._distributions.base.sampling import flat_batch
from .._engine.eager import runs_eagerly
from .._engine.problem import Problem
from .._engine.sampler import NormalScoreSampler, Sampler
from .._numerics.weights import log_sum_exp, normalised, resample
from .._proposals.gaussian import Gaussian
from .._streams.labels import Label
from .._streams.normals import log_standard_normal, standard_normal
from .._streams.stream import derive, independent_points, start, stream_of
from .parameters import Frozen
from .variance import draw
from .warm_up import WarmUp, nominal_of

# As many rounds of exploration as `auto` takes on a large budget.
ROUNDS = 20
# A family with one component is matched to up to this many modes together.
_MOST_COMPONENTS = 4
# This many draws stand for the mass that the exploration found.
_TYPICAL_DRAWS = 256
# Mass is starved where a draw would weigh this many times the mean, so that short runs miss it.
_HEAVIEST_TERM = 300
# Up to this share of the mass may be.
_STARVED_SHARE = 0.03
# A quick look at a member of a family takes this many draws: half its own, and half wide ones.
SCREENING_DRAWS = 256


def search_for(problem: Problem, family: str, pairs: int) -> Search:
    start: Any = problem.sampler.proposal
    components = len(start.components) if family == "mixture" else _MOST_COMPONENTS
    return Search(ROUNDS, max(2 * pairs // BATCH_UNIT, 2) * BATCH_UNIT, components)


class Exploration(NamedTuple):
    modes: Modes
    typical: Array
    """Normal scores that are spread as the mass is."""
    log_densities: Array
    """The density of the mass at those, over the standard normal one."""


def explored(problem: Problem, key_data: Array, search: Search) -> Exploration:
    """For a problem with a proposal on normal scores. Outside a trace it works on NumPy."""
    if not runs_eagerly(problem, key_data):
        return _explored(traced_objective(problem), key_data, search)
    oracle = Oracle(problem, search.rounds * search.batch, search.batch)
    with oracle.on_numpy():
        return as_working_numpy(_explored(oracle.objective, np.asarray(key_data), search))


def _explored(objective: Objective, key_data: Array | np.ndarray, search: Search) -> Exploration:
    history, modes, _ = explore(objective, derive(stream_of(key_data), Label.COLD_START), search)
    logs = history.log_masses(objective)
    index = resample(normalised(logs), _TYPICAL_DRAWS)
    z = xp.take(history.z, index, axis=1)
    log_densities = (logs - history.log_cells)[index] - log_sum_exp(logs)
    return Exploration(modes, z, log_densities - log_standard_normal(z))


def any_exploration(problem: Problem, search: Search) -> Exploration:
    """One with the shapes of that which will be made."""
    dimension = problem.sampler.nominal._point_dimension
    typical: Any = np.zeros((dimension, _TYPICAL_DRAWS))
    with using_numpy():
        return as_working_numpy(Exploration(first_modes(dimension, search), typical, typical[0]))


def starves_a_region(found: Exploration, sampler: Sampler) -> Array:
    """Whether the mass has several modes, and the proposal hardly reaches some of it.

    A descent does not see the rare and heavy draws there, so it may settle on the rest.
    """
    log_weights = found.log_densities - _log_ratios(sampler, found.typical)
    is_starved = log_weights > math.log(_HEAVIEST_TERM)
    return (found.modes.is_active.sum() > 1) & (is_starved.mean() > _STARVED_SHARE)


def suspicion(problem: Problem, fitted: Sampler, stream: Array) -> Array:
    """The share of a wide search's hits that the fitted law starves. It takes `SCREENING_DRAWS`.

    In many dimensions such hits have no weight, so this only says where to explore.
    """
    objective, law = traced_objective(problem), fitted.sampling_distribution
    points = independent_points(stream, start(), objective.dimension, SCREENING_DRAWS // 4)
    z = standard_normal(flat_batch(points)) * jnp.resize(
        jnp.array(SEARCH_WIDTHS), (points[0].size,)
    )
    observed, origin = objective.evaluate(z), nominal_of(fitted)
    own = replace(problem, sampler=fitted)
    means = abs(draw(own, stream, start(), SCREENING_DRAWS // 4, DeviceAxis()).outputs).mean(axis=1)
    wide = replace(fitted, proposal=widened_law(law, 1.0, floor=origin))
    logs = jnp.log(abs(observed.values) / means[:, None]).max(axis=0) - _log_ratios(wide, z)
    return (logs > math.log(_HEAVIEST_TERM)).sum() / (
        observed.values.any(axis=0).sum() + FEWEST_HITS
    )


def _log_ratios(sampler: Sampler, z: Array) -> Array:
    """The log of the proposal's density over the target's, at some normal scores."""
    proposal = sampler.sampling_distribution._density()
    if isinstance(sampler, NormalScoreSampler):
        return proposal(z) - log_standard_normal(z)
    x = draws_from_scores(sampler.target)(z)
    return proposal(x) - sampler.target._density()(x)


def cold_start(start: Any, family: str, modes: Modes, frozen: Frozen) -> WarmUp:
    """The family, with the moments of the modes."""
    shares = modes.shares(0.05)
    if family == "mixture":
        matched = _mixture(start, modes.gaussian, shares)
    else:
        matched = _single(start, family, modes.gaussian, shares)
    leaves = zip(jax.tree.leaves(start), jax.tree.leaves(matched), frozen, strict=True)
    fitted = jax.tree.unflatten(
        jax.tree.structure(start), [old if fixed else new for old, new, fixed in leaves]
    )
    squares = jnp.mean(modes.gaussian.loc**2, axis=1)
    return WarmUp(fitted, jnp.sqrt(1 + jnp.max(squares, where=modes.is_active, initial=0)))


def _covariance(gaussian: Gaussian) -> Array:
    root = gaussian.colour(jnp.eye(len(gaussian.loc))) - gaussian.loc[:, None]
    cov = matmul(root, root.T)
    return cov + jnp.diag(cov.diagonal()) * 64 * limits().eps


def _single(start: Any, family: str, gaussians: Gaussian, shares: Array) -> Distribution:
    """One law with the moments of all the modes together, so that it leaves none out."""
    loc = matmul(shares, gaussians.loc)
    gaps = gaussians.loc - loc
    scale = jnp.sqrt(matmul(shares, marginal_scales(gaussians) ** 2 + gaps**2))

    def covariance() -> Array:
        within = sum_first(shares[:, None, None] * jax.vmap(_covariance)(gaussians))
        return within + matmul(gaps.T * shares, gaps)

    def normal(law: Any) -> Any:
        return replace(
            law, loc=loc, **({"cov": covariance()} if hasattr(law, "cov") else {"scale": scale})
        )

    if family == "shift":
        return replace(start, loc=loc)
    if family == "low_rank":
        variances, axes = jnp.linalg.eigh(covariance() / jnp.outer(scale, scale))
        variances = jnp.maximum(variances, limits().eps)
        unusual = jnp.argsort(-abs(jnp.log(variances)))[: len(start.stretches)]
        return replace(
            normal(start), directions=axes[:, unusual], stretches=jnp.sqrt(variances[unusual])
        )
    return replace(start, base=normal(start.base)) if hasattr(start, "base") else normal(start)


def _mixture(start: Any, gaussians: Gaussian, shares: Array) -> Distribution:
    """Spare components share the heaviest mode, a little apart so that descent can part them."""
    count, is_spare = len(shares), shares == 0
    owners = jnp.where(is_spare, jnp.argmax(shares), jnp.arange(count))
    weights = shares[owners] / jnp.sum(owners == owners[:, None], axis=1)
    components = []
    for index, component in enumerate(start.components):
        own = jax.tree.map(lambda x, index=index: x[owners[index]], gaussians)
        nudge = 0.5 * is_spare[index] * jnp.cos(2.4 * index * jnp.arange(1, len(own.loc) + 1))
        loc = own.colour(nudge[:, None] / len(own.loc) ** 0.25)[:, 0]
        components.append(replace(component, loc=loc, cov=_covariance(own)))
    return replace(start, components=tuple(components), weights=weights)
