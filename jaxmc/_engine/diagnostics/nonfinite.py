"""Where a run met NaN or infinity. Its sums only count such draws, so this looks for one again."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.arguments import describe
from ..._distributions.base.sampling import flat_batch
from ..._streams.stream import stream_of
from ..plan import Plan, RunSettings, make_plan
from ..problem import Problem
from ..step import draw_function

# The search makes no more than about this many numbers, which take a second.
_MOST_NUMBERS = 2**26
_SOURCES = "the law itself", "the weight, which is a ratio of densities,", "f"


def first_failure(problem: Problem, key_data: Array, n: int) -> str:
    """A sentence on the first such draw; empty if none is found, or if f calls the host."""
    if problem.has_side_effects:
        return ""
    plan = make_plan(problem, RunSettings(n))._replace(batches_replicates=False)
    chunks = itertools.product(range(plan.chunks), range(plan.replicates))
    for chunk in itertools.islice(
        chunks, _MOST_NUMBERS // (2 * plan.pairs * problem.footprint) + 1
    ):
        fails, argument = _look(problem, key_data, *map(np.int32, chunk), plan=plan)
        if fails[1:].any():
            draw = jax.tree.map(describe, problem.sampler.target._form.present(argument))
            shown = str(draw).replace("'", "") if not isinstance(draw, str) else draw
            last = "a control" if problem.integrand.controls else "f times the box's volume"
            return f" It was {(*_SOURCES, last)[int(fails.argmax())]} at the draw {shown}."
    return ""


@jax.jit(static_argnames="plan")
def _look(
    problem: Problem, key_data: Array, chunk: Array, replicate: Array, plan: Plan
) -> tuple[Array, Array]:
    """Which sources fail at a chunk's first bad draw, and the argument of f there."""
    sampler, position = problem.sampler, plan.chunk_position(stream_of(key_data), chunk, replicate)
    block = draw_function(problem, plan.set_size, plan.lanes)(position, plan.pairs)
    draws = flat_batch(block)
    arguments = sampler.argument_function()(draws)[0]
    logs = (
        jnp.subtract(*sampler.density_function()(draws)) if sampler.is_weighted else jnp.zeros(())
    )
    values = problem.integrand.f(arguments), problem.columns_at(arguments)
    is_lost = ~jnp.isfinite(arguments).reshape(-1, draws.shape[-1]).all(axis=0)
    fails = [
        is_lost,
        ~(logs < jnp.inf),
        *(~jnp.isfinite(x).all(axis=0) & (logs > -jnp.inf) for x in values),
    ]
    counted = jnp.stack(jnp.broadcast_arrays(*fails)) & plan.used(chunk).ravel()
    first = counted[1:].any(axis=0).argmax()
    return counted[:, first], arguments[..., first]
