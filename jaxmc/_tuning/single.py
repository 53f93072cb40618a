"""Tuning for one set of arguments: a warm-up, and then the descent."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._auto.evaluators import traced_objective
from .._auto.tuner.modes import Modes
from .._backend.devices import DeviceAxis, with_device_axis
from .._backend.precision import limits, matmul
from .._backend.pytrees import choose
from .._backend.xla.batching import cannot_skip
from .._backend.xla.chunks import is_brief
from .._backend.xla.compiling import CpuProgram
from .._distributions.base.distribution import Distribution
from .._engine.eager import runs_eagerly
from .._engine.problem import Problem
from .._numerics.moments import Moments
from .._numerics.regression import regress
from .._proposals.defensive import defend
from .._results.status import Status
from .._results.tuned import Tuned
from .._streams.labels import Label
from .._streams.stream import derive, position_of, stream_of
from . import cold_start
from .descent import Assessment, Descent, default_optimizer, descend
from .parameters import no_step, take_step
from .settings import Settings, Training, status_of
from .variance import Batch, Variance, draw, variance_of, with_controls
from .warm_up import ROUNDS, WarmUp, nominal_of, reach_without_draws, warm_up

# Adam's first steps then move the proposal by a twentieth of a standard deviation.
_LEARNING_RATE = 0.05
# Adam's noise is the same in each coordinate, so it adds up. Past this many, the rate is lowered.
_PARAMETERS_AT_FULL_RATE = 16


class Outcome(NamedTuple):
    tuned: Tuned
    """It has no controls yet."""
    coefficients: tuple
    trained: Any
    """The parameters of the controls."""
    n_nonfinite: Array


class _Coefficients(NamedTuple):
    """Coordinates in which the variance curves about equally in every direction."""

    origin: Array
    residual_size: Array
    whitening: Array

    def at(self, step: Array) -> Array:
        return self.origin + self.residual_size * matmul(step, self.whitening)


def tune_single(
    problem: Problem, training: Training | None, key_data: Array, settings: Settings
) -> Outcome:
    """Outside a trace, a named family's modes are found on NumPy, while the descent compiles."""
    numbers = 2 * settings.pairs * settings.steps * problem.footprint
    program = _compiled.brief_if(training is None and is_brief(numbers))
    inputs = problem, training, key_data
    if settings.family is None or settings.mesh is not None or not runs_eagerly(problem, key_data):
        return program(*inputs, None, settings=settings)
    search = cold_start.search_for(problem, settings.family, settings.pairs)
    example = cold_start.any_modes(problem, search)
    descent = program.compile_ahead(*inputs, example, settings=settings)
    return descent(*inputs, cold_start.find_modes_eagerly(problem, key_data, search))


@functools.partial(CpuProgram, static_argnames=("settings",))
def _compiled(*inputs: Any, settings: Settings) -> Outcome:
    return with_device_axis(settings.mesh, functools.partial(_tune, settings=settings), *inputs)


def _tune(
    devices: DeviceAxis,
    problem: Problem,
    training: Training | None,
    key_data: Array,
    modes: Modes | None,
    settings: Settings,
) -> Outcome:
    # The estimate is unbiased for any proposal, so its derivative does not pass through tuning.
    problem, training = lax.stop_gradient((problem, training))
    valid, frozen = problem.sampler.is_valid(), settings.frozen
    (origin, reach), lost, spent = _warmed_up(devices, problem, key_data, modes, settings)
    problem = problem.with_sampler(proposal=origin)
    if not problem.sampler.can_draw_target:
        reach = reach_without_draws(problem.sampler)

    def defended(fitted: Distribution | None) -> Distribution | None:
        return fitted and defend(fitted, nominal_of(problem.sampler), reach, settings.defensive)

    stream = derive(stream_of(key_data), Label.DESCENT)
    descent = _descend(devices, problem, training, defended, stream, settings)
    step, coefficients, trained = descent.params
    fitted, diverged = take_step(origin, step, frozen), descent.diverged
    if origin is not None:
        diverged |= ~fitted._is_valid()
    fitted = choose(diverged, origin, fitted)
    status = status_of(problem, descent._replace(diverged=diverged), lost)
    tuned = Tuned(
        proposal=defended(fitted),
        fitted=fitted,
        controls=(),
        history=jnp.exp(descent.log_variances),
        n=spent + 2 * settings.pairs * settings.steps,
        status=jnp.where(valid, status, int(Status.INVALID_PARAMETER)),
    )
    coefficients = descent.state.at(jnp.where(diverged, 0, coefficients))
    return Outcome(
        tuned,
        problem.integrand.shaped_coefficients(coefficients),
        training and choose(diverged, training.start, trained),
        descent.n_nonfinite,
    )


def _warmed_up(
    devices: DeviceAxis, problem: Problem, key_data: Array, modes: Modes | None, settings: Settings
) -> tuple[WarmUp, Array, int]:
    """And whether it lost a region, and the evaluations that it took."""
    start: Any = problem.sampler.proposal
    if (family := settings.family) is not None:
        search = cold_start.search_for(problem, family, settings.pairs)
        if modes is None:
            modes = cold_start.find_modes(traced_objective(problem), key_data, search)
        found = cold_start.cold_start(start, family, modes, settings.frozen)
        return found, jnp.array(False), search.rounds * search.batch
    if all(settings.frozen) or not start._takes_long_steps:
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

    def assess(index: Array, params: Any, coordinates: _Coefficients) -> Assessment:
        present = problem.with_sampler(proposal=defended(take_step(origin, params[0], frozen)))
        position = position_of(index * devices.size + devices.own_index, own)
        drawing = present.with_integrand(controls=()) if training else present
        drawn = draw(drawing, stream, position, own, devices)
        if drawing.integrand.regressors:
            # The first batch on which the controls vary gives the coefficients their start.
            unset = jnp.all(coordinates.whitening == 0)
            coordinates = lax.cond(
                cannot_skip(unset),
                lambda: choose(unset, _start_coefficients(drawn, devices), coordinates),
                lambda: coordinates,
            )

        def variance(params: Any) -> tuple[Array, tuple[Variance, Array]]:
            step, change, trained = devices.shared(params)
            batch, coefficients = drawn, coordinates.at(change)
            if training:
                controls = training.problem_at(trained).integrand.controls
                batch = with_controls(present.with_integrand(controls=controls), drawn, devices)
                coefficients = _best_coefficients(lax.stop_gradient(batch), devices)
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
    unset = _Coefficients(zeros, jnp.zeros((outputs, 1)), jnp.zeros((regressors, regressors)))
    count = sum(leaf.size for leaf in jax.tree.leaves(params))
    rate = _LEARNING_RATE * min(1, (_PARAMETERS_AT_FULL_RATE / count) ** 0.5)
    optimizer = settings.optimizer or default_optimizer(rate, settings.steps)
    return descend(assess, params, unset, optimizer, settings.steps, settings.on_step)


def _best_coefficients(batch: Batch, devices: DeviceAxis) -> Array:
    """A control in training changes, so each batch has its own regression."""
    if not len(batch.regressors):
        return jnp.zeros((len(batch.outputs), 0))
    fit = _start_coefficients(batch, devices)
    # A network often starts as 0, and with a coefficient of 0 it would have no gradient.
    return jnp.where(fit.whitening.any(axis=0), fit.origin, 1)


def _start_coefficients(batch: Batch, devices: DeviceAxis) -> _Coefficients:
    outputs, count = len(batch.outputs), batch.outputs.shape[1] * devices.size
    columns = jnp.concatenate([batch.outputs, batch.regressors])
    scale = jnp.maximum(devices.max(abs(columns), axis=1), limits().tiny)
    columns = columns / scale[:, None]
    means = devices.mean(columns, axis=1)
    centred = columns - means[:, None]
    crossed = devices.total(matmul(centred[outputs:], centred.T))
    products = jnp.concatenate([devices.sum(centred**2, axis=1)[None], crossed])
    fit = regress(Moments(means * scale, 0 * means, scale, products, 0 * products), outputs, count)

    variances, directions = jnp.linalg.eigh(crossed[:, outputs:])
    known = variances > 256 * limits().eps * jnp.maximum(variances.max(), limits().eps * count)
    whitening = (directions * jnp.where(known, lax.rsqrt(variances), 0)).T / scale[outputs:]
    return _Coefficients(
        fit.coefficients, (jnp.sqrt(fit.residual_squares) * scale[:outputs])[:, None], whitening
    )
