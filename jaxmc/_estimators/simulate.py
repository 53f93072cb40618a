"""Keeping the values of a function, with their weights."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._backend.autodiff import refuse_derivative
from .._backend.pytrees import replace
from .._backend.xla.compiling import jit_for_cpu
from .._backend.xla.fusion import fusion_barrier
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import arrange, build_problem
from .._engine.derivatives.continuity import judge_derivatives, spoiled
from .._engine.diagnostics.biases import probe_biases
from .._engine.diagnostics.flags import is_coarse
from .._engine.loop import place_of
from .._engine.plan import Run, make_plan
from .._engine.problem import Problem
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
    args: Any = (),
    proposal: Distribution | None = None,
    points: Points = IID(),
) -> Simulation:
    """Keep f(X, *args) for `n` draws with their weights, to study its whole distribution.

    The arguments and the draws are those of `estimate`, but memory grows with `n`. With
    `f = lambda x: x`, the result holds the weighted draws themselves.

    >>> import jax, jaxmc as mc
    >>> losses = mc.simulate(jax.random.key(0), abs, mc.Normal(0, 1), 1e6)
    >>> print(f"{losses.quantile(0.95).value:.1f} {losses.expected_shortfall(0.95).value:.1f}")
    2.0 2.3
    """
    problem, count = arrange(build_problem(f, dist, args, proposal, points=points), n)
    if problem.f.layout.mark("c").any() or count >= 2**31:
        raise ValueError("`simulate` keeps fewer than 2^31 real values. Use jaxmc.estimate.")
    return _compiled(problem, key_data_of(key), n=count)


def _simulate(problem: Problem, key_data: Array, n: int) -> Simulation:
    stream, plan = stream_of(key_data), make_plan(problem, Run(n))
    moving = problem.is_weighted or not problem.dist._jumps
    problem = replace(problem, gradient="auto" if problem.is_weighted else "pathwise")
    draw = problem.draw_function(plan.n, plan.lanes)
    log_weights = problem.weight_function() if problem.is_weighted else None

    def chunk(index: Array) -> Array:
        place = place_of(stream, plan, index % plan.chunks, index // plan.chunks)
        x = fusion_barrier(lambda: draw(place, plan.pairs)).reshape(*problem.source.event_shape, -1)
        rows = problem.evaluate(x)
        if log_weights is not None:
            logs = log_weights(x)[0]
            # Outside the target's support, f says nothing.
            rows = jnp.where((logs == -jnp.inf) & ~jnp.isfinite(rows), 0, rows)
            rows = jnp.concatenate([rows, logs[None]])
        return in_order(rows.reshape(len(rows), 2, plan.pairs))

    rows = lax.map(chunk, jnp.arange(plan.replicates * plan.chunks, dtype=jnp.int32))
    rows = rows.reshape(plan.replicates, -1, rows.shape[-1])[:, : plan.n].reshape(n, -1).T
    rows = jnp.where(problem.is_valid(), rows, jnp.nan)
    if not moving:
        rows = refuse_derivative(rows, problem.dist, "These draws jump as the parameters move.")
    verdict = judge_derivatives(problem, n)
    rows = spoiled(rows, problem, verdict, verdict.columns.any())
    layout = problem.f.layout
    form = Form(tuple(Entry(s.shape, kind=_KINDS[s.kind]) for s in layout.slots), layout.structure)
    record = StoredDraws(rows[: problem.outputs], rows[-1] if problem.is_weighted else None, form)
    biases = probe_biases(lax.stop_gradient(problem), stream, float(n))
    flags = {
        Status.INVALID_PARAMETER: ~problem.is_valid(),
        Status.UNCOVERED: (biases.uncovered > 0).any() | (biases.cut * math.sqrt(n) > 0.1),
        Status.BAD_SYMMETRY: biases.asymmetric,
        Status.COARSE_DRAWS: is_coarse(problem, float(n)),
        Status.JUMP: verdict.columns,
        Status.FIXED_KEY: has_fixed_noise(problem) | biases.repeats_noise,
    }
    return Simulation(record, problem.points, status_from(flags), problem.is_ratio)


_compiled = jit_for_cpu(_simulate, static_argnames=("n",))
