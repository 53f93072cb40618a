"""Keeping the values of a function, with their weights."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import Count, is_traced
from .._backend.autodiff import refuse_derivative
from .._backend.precision import count_as_float, float_dtype
from .._backend.pytrees import PyTree, replace
from .._backend.xla.chunks import usual_chunk
from .._backend.xla.compiling import CpuProgram, may_use_numpy
from .._backend.xla.groups import in_groups
from .._distributions.abilities.jumps import draws_jump
from .._distributions.abilities.targets import integral_of, is_region
from .._distributions.base.distribution import Distribution
from .._distributions.base.host_fits import Fits, fits_on_host, using_fits
from .._engine.build_problem import arrange, build_problem
from .._engine.derivatives.continuity import check_derivatives, spoiled
from .._engine.diagnostics.biases import probe_biases
from .._engine.diagnostics.flags import HARMLESS_BIAS
from .._engine.diagnostics.rounding import has_coarse_draws
from .._engine.eager import with_room
from .._engine.host_calls import with_room_for_probes
from .._engine.plan import Plan, RunSettings, eager_plan, planner
from .._engine.problem import Problem
from .._engine.step import chunk_function, evaluation_of
from .._engine.stored_draws import StoredDraws
from .._points.base import Points
from .._points.iid import IID
from .._results.status import Status, status_from
from .._streams.stream import in_order, key_data_of, stream_of
from .._tracing.form import Entry, Form
from .._tracing.public import public
from .._tracing.traced import has_fixed_noise
from .simulation import Simulation

_KINDS = {"b": "bool", "i": "count", "f": "real"}


@public
def simulate(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    n: int | float,
    *,
    args: PyTree = (),
    proposal: Distribution | None = None,
    points: Points = IID(),
) -> Simulation:
    """Keep f(X, *args) for `n` draws with their weights, to study its whole distribution.

    The draws are those of `estimate`, but memory grows with `n`.

    Args:
        key: A JAX PRNG key.
        f: A function of one draw, with real values. `lambda x: x` keeps the draws themselves.
        dist: The law of X. On a `Box`, each value is multiplied by the volume.
        n: The number of draws.
        args, proposal, points: As for `estimate`.

    Returns:
        A `Simulation`, which gives quantiles, tail probabilities and expected shortfalls.

    Example:
        >>> import jax, jaxmc as mc
        >>> losses = mc.simulate(jax.random.key(0), abs, mc.Normal(0, 1), 1e6)
        >>> print(f"{losses.quantile(0.95).value:.1f} {losses.expected_shortfall(0.95).value:.1f}")
        2.0 2.3
    """
    problem = build_problem(f, dist, args, proposal, points=points)
    simulation = simulate_problem(key_data_of(key), problem, n)
    if not is_region(problem.sampler.target):
        return simulation
    with jax.ensure_compile_time_eval():
        volume = integral_of(problem.sampler.target, 1.0)
    is_scaled = is_traced(volume) or float(volume) != 1
    return replace(simulation, _is_of_a_region=True, _is_scaled=is_scaled)


def simulate_problem(key_data: Array, problem: Problem, n: int | float) -> Simulation:
    problem, count = arrange(*with_room_for_probes(problem, n, keeps_values=True))
    if problem.integrand.layout.mark("c").any() or count >= 2**31:
        raise ValueError("`simulate` keeps fewer than 2^31 real values. Use jaxmc.estimate.")
    problem = replace(problem, gradient="auto" if problem.sampler.weighs_arguments else "pathwise")
    if may_use_numpy((problem, key_data), is_large=True):
        return _simulate_eagerly(problem, key_data, count)
    return _as_one_program(problem, key_data, n=count)


def _simulate(problem: Problem, key_data: Array, n: int) -> Simulation:
    # No mean depends on the proposal.
    problem = problem.with_sampler(proposal=lax.stop_gradient(problem.sampler.proposal))
    sampler = problem.sampler
    rows = in_groups(planner(_all_rows, problem, RunSettings(n)), problem, stream_of(key_data))
    if not sampler.weighs_arguments and draws_jump(sampler.target):
        rows = refuse_derivative(
            rows,
            sampler.target,
            "These draws jump as the parameters move, so give a law as the proposal.",
        )
    check = check_derivatives(problem, n)
    rows = spoiled(rows, problem, check, check.columns.any())
    status = _status(problem, key_data, float(n)) | status_from({Status.JUMP: check.columns})
    return _simulation(problem, rows, status)


def _all_rows(plan: Plan, problem: Problem, stream: Array) -> Array:
    rows_of = _row_function(problem, stream, plan)
    rows = lax.map(
        lambda index: rows_of(index % plan.chunks, index // plan.chunks),
        jnp.arange(plan.replicates * plan.chunks, dtype=jnp.int32),
        batch_size=plan.replicates if plan.batches_replicates else None,
    )
    rows = rows.reshape(plan.replicates, -1, rows.shape[-1])[:, : plan.n]
    return rows.reshape(plan.replicates * plan.n, -1).T


def _simulate_eagerly(problem: Problem, key_data: Array, n: int) -> Simulation:
    """One program makes a chunk, so that it serves every `n` of a like size. NumPy joins them."""
    plan, _, runs_briefly, _ = eager_plan(problem, RunSettings(n, usual_chunk(problem.footprint)))
    roomy, fits = with_room(problem, plan), fits_on_host(problem.sampler)
    probe_inputs = roomy, key_data, count_as_float(n)
    probe = _status_program.compile_ahead(*probe_inputs)
    rows_of = functools.partial(_chunk_program.brief_if(runs_briefly), roomy, fits, key_data)

    replicates, size = problem.sampler.error_model.replicates, 2 * plan.pairs
    width = problem.integrand.layout.columns + problem.sampler.is_weighted
    rows = np.empty((width, replicates, n // replicates), float_dtype())
    for replicate, first in itertools.product(range(replicates), range(0, n // replicates, size)):
        chunk = np.asarray(rows_of(np.int32(first // size), np.int32(replicate), plan=plan))
        place = rows[:, replicate, first : first + size]
        place[:] = chunk.T[:, : place.shape[1]]
    simulation = _simulation(problem, rows.reshape(width, n), probe(*probe_inputs))
    return replace(simulation, _stored=jax.device_put(simulation._stored))


def _simulation(problem: Problem, rows: Any, status: Array) -> Simulation:
    """`rows` has one row for each of f's values, and a last one for any log weights."""
    sampler, layout = problem.sampler, problem.integrand.layout
    form = Form(tuple(Entry(s.shape, kind=_KINDS[s.kind]) for s in layout.slots), layout.structure)
    stored = StoredDraws(rows[: layout.columns], rows[-1] if sampler.is_weighted else None, form)
    return Simulation(stored, sampler.points, status, problem.normalisation)


def _status(problem: Problem, key_data: Array, n: Count) -> Array:
    biases = probe_biases(lax.stop_gradient(problem), stream_of(key_data), n)
    is_cut = biases.cut * jnp.sqrt(n) > HARMLESS_BIAS
    flags = {
        Status.INVALID_PARAMETER: ~problem.sampler.is_valid(),
        Status.UNCOVERED: (biases.uncovered > 0).any() | is_cut,
        Status.BAD_SYMMETRY: biases.asymmetric,
        Status.COARSE_DRAWS: has_coarse_draws(problem.sampler, problem.integrand, n),
        Status.FIXED_KEY: has_fixed_noise(problem) | biases.repeats_noise,
    }
    return status_from(flags)


def _row_function(problem: Problem, stream: Array, plan: Plan) -> Callable[[Array, Array], Array]:
    """The map from a chunk and a replicate to their draws' values, and last any log weight."""
    step = chunk_function(problem, evaluation_of(problem, keeps_logs=True), plan)
    is_valid = problem.sampler.is_valid()

    def rows_of(chunk: Array, replicate: Array) -> Array:
        batch = step(plan.chunk_position(stream, chunk, replicate), chunk)
        rows = batch.values
        if batch.log_target is not None and batch.log_sampling is not None:
            logs = batch.log_target - lax.stop_gradient(batch.log_sampling)
            # Outside the target's support, f says nothing.
            rows = jnp.where((logs == -jnp.inf) & ~jnp.isfinite(rows), 0, rows)
            rows = jnp.concatenate([rows, logs[None]])
        return jnp.where(is_valid, in_order(rows), jnp.nan)

    return rows_of


def _chunk_of_rows(
    problem: Problem, fits: Fits, key_data: Array, chunk: Array, replicate: Array, plan: Plan
) -> Array:
    with using_fits(problem.sampler, fits):
        return _row_function(problem, stream_of(key_data), plan)(chunk, replicate)


_as_one_program = CpuProgram(_simulate, static_argnames=("n",))
_chunk_program = CpuProgram(_chunk_of_rows, static_argnames=("plan",))
_status_program = CpuProgram(_status, runs_briefly=True)
