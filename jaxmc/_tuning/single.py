"""Tuning for one set of arguments: a warm-up, and then the descent."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.devices import DeviceAxis, with_device_axis
from .._backend.pytrees import choose, replace
from .._backend.xla.batching import cannot_skip
from .._backend.xla.chunks import is_brief
from .._backend.xla.compiling import CpuProgram
from .._distributions.abilities.tuning import takes_long_steps
from .._distributions.base.distribution import Distribution
from .._engine.eager import runs_eagerly
from .._engine.problem import Problem
from .._proposals.defensive import defend
from .._results.status import Status
from .._results.tuned import Tuned
from .._streams.labels import Label
from .._streams.stream import derive, position_of, stream_of
from . import cold_start
from .coefficients import Coordinates, best_coefficients, regression_on
from .cold_start import Exploration
from .descent import Assessment, Descent, default_optimizer, descend
from .parameters import no_step, take_step
from .settings import Settings, Training, descent_stream, status_of
from .variance import Variance, draw, variance_of, with_controls
from .warm_up import ROUNDS, WarmUp, nominal_of, reach_without_draws, warm_up

# Adam's first steps then move the proposal by a twentieth of a standard deviation.
_LEARNING_RATE = 0.05
# Adam's noise is the same in each coordinate, so it adds up. Past this many, the rate is lowered.
_PARAMETERS_AT_FULL_RATE = 16


class Descended(NamedTuple):
    tuned: Tuned
    """It has no controls yet."""
    coefficients: tuple
    trained: Any
    """The parameters of the controls."""
    n_nonfinite: Array


def tune_single(
    problem: Problem, training: Training | None, key_data: Array, settings: Settings
) -> Descended:
    """Outside a trace, a named family's modes are found on NumPy, while the descent compiles."""
    numbers = 2 * settings.pairs * settings.steps * problem.footprint
    program = _compiled.brief_if(training is None and is_brief(numbers))
    inputs = problem, training, key_data
    if settings.family is None or settings.mesh is not None or not runs_eagerly(problem, key_data):
        return program(*inputs, None, settings=settings)
    search = cold_start.search_for(problem, settings.family, settings.pairs)
    example = cold_start.any_exploration(problem, search)
    descent = program.compile_ahead(*inputs, example, settings=settings)
    return descent(*inputs, cold_start.explored(problem, key_data, search))


@functools.partial(CpuProgram, static_argnames=("settings",))
def _compiled(*inputs: Any, settings: Settings) -> Descended:
    return with_device_axis(settings.mesh, functools.partial(_tune, settings=settings), *inputs)


def _tune(
    devices: DeviceAxis,
    problem: Problem,
    training: Training | None,
    key_data: Array,
    found: Exploration | None,
    settings: Settings,
) -> Descended:
    # The estimate is unbiased for any proposal, so its derivative does not pass through tuning.
    problem, training = lax.stop_gradient((problem, training))
    valid, frozen = problem.sampler.is_valid(), settings.frozen
    if settings.family is None:
        (origin, reach), lost, spent = _warmed_up(devices, problem, key_data, settings)
    else:
        search = cold_start.search_for(problem, settings.family, settings.pairs)
        found = found or cold_start.explored(problem, key_data, search)
        start, spent = problem.sampler.proposal, search.rounds * search.batch
        origin, reach = cold_start.cold_start(start, settings.family, found.modes, frozen)
    problem = problem.with_sampler(proposal=origin)
    if not problem.sampler.can_draw_target:
        reach = reach_without_draws(problem.sampler)

    def defended(fitted: Distribution | None) -> Distribution | None:
        return fitted and defend(fitted, nominal_of(problem.sampler), reach, settings.defensive)

    stream = descent_stream(key_data)
    descent = _descend(devices, problem, training, defended, stream, settings)
    step, coefficients, trained = descent.params
    fitted, diverged = take_step(origin, step, frozen), descent.diverged
    if origin is not None:
        diverged |= ~fitted._is_valid()
    fitted = choose(diverged, origin, fitted)
    proposal = defended(fitted)
    if found is not None:
        lost = cold_start.starves_a_region(found, replace(problem.sampler, proposal=proposal))
    status = status_of(problem, descent._replace(diverged=diverged), lost)
    tuned = Tuned(
        proposal=proposal,
        fitted=fitted,
        controls=(),
        history=jnp.exp(descent.log_variances),
        n=spent + 2 * settings.pairs * settings.steps,
        status=jnp.where(valid, status, int(Status.INVALID_PARAMETER)),
    )
    coefficients = descent.state.at(jnp.where(diverged, 0, coefficients))
    return Descended(
        tuned,
        problem.integrand.shaped_coefficients(coefficients),
        training and choose(diverged, training.start, trained),
        descent.n_nonfinite,
    )


def _warmed_up(
    devices: DeviceAxis, problem: Problem, key_data: Array, settings: Settings
) -> tuple[WarmUp, Array, int]:
    """And whether it lost a region, and the evaluations that it took."""
    start: Any = problem.sampler.proposal
    if all(settings.frozen) or not takes_long_steps(start):
        return WarmUp(start, jnp.ones(())), jnp.array(False), 0
    stream = derive(stream_of(key_data), Label.WARM_UP)
    found, lost = warm_up(problem, stream, settings.pairs, settings.frozen, devices)
    return found, lost, 2 * settings.pairs * ROUNDS


def _descend(
    devices: DeviceAxis,
    problem: Problem,
    training: Training | None,
    defended: Callable[[Any], Any],
    stream: Array,
    settings: Settings,
) -> Descent:
    """On a step of the proposal, a step of the free coefficients, and the controls' parameters."""
    origin, frozen, own = problem.sampler.proposal, settings.frozen, settings.pairs // devices.size

    def assess(index: Array, params: Any, coordinates: Coordinates) -> Assessment:
        present = problem.with_sampler(proposal=defended(take_step(origin, params[0], frozen)))
        position = position_of(index * devices.size + devices.own_index, own)
        drawing = present.with_integrand(controls=()) if training else present
        drawn = draw(drawing, stream, position, own, devices)
        if drawing.integrand.regressors:
            # The first batch on which the controls vary gives the coefficients their start.
            unset = jnp.all(coordinates.whitening == 0)
            coordinates = lax.cond(
                cannot_skip(unset),
                lambda: choose(unset, regression_on(drawn, devices), coordinates),
                lambda: coordinates,
            )

        def variance(params: Any) -> tuple[Array, tuple[Variance, Array]]:
            step, change, trained = devices.shared(params)
            batch, coefficients = drawn, coordinates.at(change)
            if training:
                controls = training.problem_at(trained).integrand.controls
                batch = with_controls(present.with_integrand(controls=controls), drawn, devices)
                coefficients = best_coefficients(lax.stop_gradient(batch), devices)
            fitted = None if all(frozen) else take_step(origin, step, frozen)
            found = variance_of(present, batch, fitted, coefficients, devices)
            return found.scaled, (found, batch.n_nonfinite)

        # The chain rule comes last, so that the gradient's sums need not wait for the variance.
        gradient, (found, n_nonfinite) = jax.grad(variance, has_aux=True)(params)
        gradient = jax.tree.map(lambda x: x / (found.scaled + found.floor), gradient)
        return Assessment(
            found.loss,
            gradient,
            lambda params: variance(params)[1][0].loss,
            found.log,
            n_nonfinite,
            coordinates,
        )

    outputs, regressors = problem.integrand.outputs, problem.integrand.regressors
    zeros = jnp.zeros((outputs, regressors))
    params = no_step(origin, frozen), zeros, training and training.start
    unset = Coordinates(zeros, jnp.zeros((outputs, 1)), jnp.zeros((regressors, regressors)))
    count = sum(leaf.size for leaf in jax.tree.leaves(params))
    rate = _LEARNING_RATE * min(1, (_PARAMETERS_AT_FULL_RATE / count) ** 0.5)
    optimizer = settings.optimizer or default_optimizer(rate, settings.steps)
    return descend(assess, params, unset, optimizer, settings.steps, settings.on_step)
