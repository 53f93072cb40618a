"""The stages that `auto` and `tail_probability` share: explore, shape, choose, estimate."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.precision import limits
from .._backend.pytrees import PyTree, assemble, replace
from .._backend.xla.stages import Stage, run_stages
from .._controls.mixture_control import MixtureControl
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import arrange, build_problem
from .._engine.diagnostics.tails import FEWEST_CONTRIBUTORS
from .._engine.plan import RunSettings
from .._engine.problem import Problem
from .._engine.solve import solve, solve_arranged
from .._numerics.elementary import normal_log_sf
from .._numerics.weights import normalised
from .._points.sobol import Sobol
from .._proposals.normal_scores import NormalScores
from .._proposals.warped_mixture import Component
from .._results.advice import ADVICE
from .._results.builder import revised
from .._results.estimate import Estimate
from .._results.status import Status, status_from
from .._results.tuned import Tuned
from .._streams.labels import Label
from .._streams.normals import log_standard_normal
from .._streams.stream import derive, key_data_of, stream_of
from .budget import FEWEST_TO_TUNE, Budget, make_budget
from .candidates import CANDIDATES, Trial, cores_of, fit_candidates, try_candidates
from .explore import Modes, explore
from .pool import Pool, threshold_of
from .slopes import directions, failure_point, new_region

# Trials are noisy, and plain Sobol points gain most from a longer run.
_PLAIN_FAVOUR = 4.0
_HARMLESS_SHARE = 1e-5
AUTO_ADVICE = ADVICE | {
    Status.NOTHING_SEEN: (
        "f was 0 on every draw, even in a wide search, or true on every draw. The event may be "
        "impossible or certain. If it is merely rare, give jaxmc.tail_probability a score that "
        "rises towards it, or raise n."
    ),
    Status.LOST_REGION: (
        "The search hit a region of failure that the proposal hardly reaches, so the value may be "
        "too low. Raise n, or estimate the failure modes in smaller groups and add them up."
    ),
    Status.FEW_DRAWS: "Tuning did not find all the mass, so a few draws carry the result. Raise n.",
}


def build_auto_problem(f: Callable, name: str, dist: Distribution, args: PyTree) -> Problem:
    problem = build_problem(f, dist, args, "shift", points=Sobol(), name=name)
    if not problem.sampler.target._follows_points:
        raise TypeError(
            f"The draws of this {problem.sampler.target._name} cannot be steered. Give its density "
            "instead, as jaxmc.Unnormalized(dist.log_prob, shape=...), or jaxmc.FromDensity for "
            "one number."
        )
    return problem


def run_pipeline(key: Array, problem: Problem, dist: Distribution, n: int) -> Estimate:
    def on_scores(scores: Any) -> NormalScores:
        return assemble(NormalScores, dist=dist, scores=scores, _family=None)

    key_data, points = key_data_of(key), Sobol()
    if n < FEWEST_TO_TUNE:
        proposal, status = on_scores(problem.sampler.proposal), jnp.int32(0)
        tuned = Tuned(proposal, proposal, (), jnp.zeros(0), 0, status, points)
        return replace(solve(key, problem, n), tuned=tuned)

    budget = make_budget(
        n, problem.sampler.nominal._point_dimension, threshold_of(problem) is not None
    )
    stages = Stage(_explore), Stage(_shape), Stage(_choose), Stage(_estimate, runs_briefly=False)
    result = run_stages(stages, budget, problem, key_data)
    proposal = on_scores(result.tuned.proposal)
    return replace(result, tuned=replace(result.tuned, proposal=proposal, fitted=proposal))


def _explore(budget: Budget, problem: Problem, key_data: Array) -> tuple[Pool, Modes]:
    # The estimate is unbiased for any proposal, so its derivative does not pass through tuning.
    problem, stream = lax.stop_gradient(problem), derive(stream_of(key_data), Label.EXPLORATION)
    return explore(problem, stream, budget.rounds, budget.batch, budget.places, budget.births)


def _shape(budget: Budget, problem: Problem, _: Array, explored: tuple[Pool, Modes]) -> Component:
    problem, (pool, modes) = lax.stop_gradient(problem), explored
    slopes = jnp.zeros((problem.sampler.nominal._point_dimension, 1)), jnp.zeros(1, jnp.int32)
    if budget.slopes:
        slopes = directions(problem, pool, modes.gaussians, budget.slopes)
    return fit_candidates(problem, pool, modes, slopes)


def _choose(
    budget: Budget,
    problem: Problem,
    key_data: Array,
    explored: tuple[Pool, Modes],
    components: Component,
) -> tuple[Tuned, Any]:
    problem, (pool, modes), point = lax.stop_gradient(problem), explored, None
    stream = derive(stream_of(key_data), Label.TRIALS)
    trials = try_candidates(problem, pool, modes, components, stream, budget.trial)
    gains = _predicted_gains(trials, budget, has_prior=problem.sampler.can_draw_target)
    best = jax.tree.map(lambda x: x[jnp.argmax(gains)], trials)
    controls: tuple = ()
    if problem.sampler.can_draw_target:
        log_units = pool.log_units(problem)
        log_size = jnp.clip(log_units.min(), math.log(limits().tiny) / 2, 0)
        is_plain = jnp.argmax(gains) == 0
        cores = jax.tree.map(
            lambda a, b: jnp.where(is_plain, a, b), best.proposal, cores_of(best.proposal)
        )
        coefficient = best.coefficient * jnp.exp(log_units - log_size)
        controls = (MixtureControl(cores, jnp.exp(log_size), coefficient),)
    if threshold_of(problem) is not None:
        locs = modes.gaussians.loc
        nearest = jnp.argmin(jnp.where(modes.active, jnp.sum(locs * locs, axis=1), jnp.inf))
        z = failure_point(problem, pool, locs[nearest], budget.design_steps)
        x = problem.sampler.argument_function()(jnp.nan_to_num(z)[:, None])[0][..., 0]
        point = problem.sampler.target._form.present(jnp.where(jnp.isnan(z[0]), jnp.nan, x))
    by_name = dict(zip(CANDIDATES, gains, strict=True))
    found = jnp.sum(modes.active & (modes.log_mass > -jnp.inf))
    mass = normalised(pool.log_sizes(problem) + pool.log_weights)
    beyond = jnp.sum(
        mass, where=abs(pool.z).max(axis=1).ravel() > problem.sampler.target._largest_normal_score
    )
    flags = {Status.NOTHING_SEEN: found == 0, Status.OUT_OF_REACH: beyond > _HARMLESS_SHARE}
    if budget.births:
        flags[Status.LOST_REGION] = _misses_a_region(problem, pool, modes, best.proposal, budget)
    tuned = Tuned(best.proposal, None, controls, jnp.zeros(0), budget.tuning, status_from(flags))
    return replace(tuned, points=Sobol(), gains=by_name, modes=found), point


def _estimate(budget: Budget, problem: Problem, key_data: Array, *earlier: Any) -> Estimate:
    tuned, point = earlier[-1]
    controls = tuple(control.as_traced() for control in tuned.controls)
    final = problem.with_integrand(controls=controls)
    final = final.with_sampler(proposal=tuned.proposal, points=Sobol(budget.replicates))
    final, count = arrange(final, budget.replicates * budget.replicate_size)
    result, total = solve_arranged(final, key_data, settings=RunSettings(count)), count + tuned.n
    return revised(
        result,
        n=total,
        status=result.status | tuned.status & ~int(Status.NOTHING_SEEN),
        tuned=tuned,
        failure_point=point,
    )


def _misses_a_region(
    problem: Problem, pool: Pool, modes: Modes, proposal: Distribution, budget: Budget
) -> Array:
    """Whether a failure in the pool shows a region that matters, and that few draws will reach."""
    logs = jnp.where(pool.outputs(problem)[0] > 0, pool.log_target.ravel(), -jnp.inf)
    loc, is_new = new_region(problem, pool.flat_z, logs, modes.gaussians.loc, modes.active)
    log_mass = normal_log_sf(jnp.linalg.norm(loc))
    log_weight = log_standard_normal(loc[:, None]) - proposal._density()(loc[:, None])
    draws = float(budget.replicates * budget.replicate_size) * jnp.exp(log_mass - log_weight[0])
    matters = log_mass > pool.log_units(problem)[0] + math.log(_HARMLESS_SHARE)
    return is_new & matters & (draws < FEWEST_CONTRIBUTORS)


def _predicted_gains(trials: Trial, budget: Budget, has_prior: bool) -> Array:
    """Crude sampling's variance over each candidate's, at the length of the final run."""
    # What Sobol points gain grows about as a power of their number.
    lengths = np.log(budget.replicate_size) / np.log([budget.trial, max(budget.trial / 4, 4)])
    gain = jnp.prod(trials.gain ** ((0.4 + 0.6 * lengths) / 2), axis=1)
    variances = trials.variance * gain + 0.3 * trials.unseen
    variances = jnp.nan_to_num(variances, nan=jnp.inf) + jnp.square(limits().eps)
    crude = trials.variance[0] + trials.unseen[0] + jnp.square(limits().eps)
    return jnp.minimum(crude, 1e20) / variances.at[0].divide(_PLAIN_FAVOUR if has_prior else 1)
