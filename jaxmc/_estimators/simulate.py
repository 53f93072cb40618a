"""Keeping the values of a function, with their weights."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._backend.autodiff import refuse_derivative
from .._backend.pytrees import PyTree, replace
from .._backend.xla.compiling import CpuProgram, is_eager
from .._distributions.base.distribution import Distribution
from .._distributions.base.host_fits import Fits, fits_on_host, using_fits
from .._engine.build_problem import arrange, build_problem
from .._engine.derivatives.continuity import check_derivatives, spoiled
from .._engine.diagnostics.biases import probe_biases
from .._engine.diagnostics.flags import HARMLESS_BIAS
from .._engine.diagnostics.rounding import has_coarse_draws
from .._engine.plan import RunSettings, make_plan
from .._engine.problem import Problem
from .._engine.step import evaluation_of, step_function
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
        dist: The law of X.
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
    problem, count = arrange(build_problem(f, dist, args, proposal, points=points), n)
    if problem.integrand.layout.mark("c").any() or count >= 2**31:
        raise ValueError("`simulate` keeps fewer than 2^31 real values. Use jaxmc.estimate.")
    key_data = key_data_of(key)
    fits = fits_on_host(problem.sampler) if is_eager((problem, key_data)) else ()
    return _compiled(problem, fits, key_data, n=count)


def _simulate(problem: Problem, fits: Fits, key_data: Array, n: int) -> Simulation:
    stream, sampler, layout = stream_of(key_data), problem.sampler, problem.integrand.layout
    problem = replace(problem, gradient="auto" if sampler.is_weighted else "pathwise")
    with using_fits(sampler, fits):
        rows = jnp.where(sampler.is_valid(), _rows(problem, stream, n), jnp.nan)
    if not sampler.is_weighted and sampler.target._jumps:
        rows = refuse_derivative(rows, sampler.target, "These draws jump as the parameters move.")
    check = check_derivatives(problem, n)
    rows = spoiled(rows, problem, check, check.columns.any())
    form = Form(tuple(Entry(s.shape, kind=_KINDS[s.kind]) for s in layout.slots), layout.structure)
    stored = StoredDraws(rows[: layout.columns], rows[-1] if sampler.is_weighted else None, form)

    biases = probe_biases(lax.stop_gradient(problem), stream, float(n))
    flags = {
        Status.INVALID_PARAMETER: ~sampler.is_valid(),
        Status.UNCOVERED: (biases.uncovered > 0).any()
        | (biases.cut * math.sqrt(n) > HARMLESS_BIAS),
        Status.BAD_SYMMETRY: biases.asymmetric,
        Status.COARSE_DRAWS: has_coarse_draws(sampler, problem.integrand, float(n)),
        Status.JUMP: check.columns,
        Status.FIXED_KEY: has_fixed_noise(problem) | biases.repeats_noise,
    }
    return Simulation(stored, sampler.points, status_from(flags), problem.normalisation)


def _rows(problem: Problem, stream: Array, n: int) -> Array:
    """A row for each of f's values, and a last one for any log weights."""
    plan = make_plan(problem, RunSettings(n))
    step = step_function(problem, evaluation_of(problem, keeps_logs=True), plan.n, plan.lanes)

    def chunk(index: Array) -> Array:
        position = plan.chunk_position(stream, index % plan.chunks, index // plan.chunks)
        batch = step(position, plan.pairs)
        rows = batch.values
        if batch.log_target is not None and batch.log_sampling is not None:
            logs = batch.log_target - lax.stop_gradient(batch.log_sampling)
            # Outside the target's support, f says nothing.
            rows = jnp.where((logs == -jnp.inf) & ~jnp.isfinite(rows), 0, rows)
            rows = jnp.concatenate([rows, logs[None]])
        return in_order(rows)

    rows = lax.map(chunk, jnp.arange(plan.replicates * plan.chunks, dtype=jnp.int32))
    return rows.reshape(plan.replicates, -1, rows.shape[-1])[:, : plan.n].reshape(n, -1).T


_compiled = CpuProgram(_simulate, static_argnames=("n",))
