"""The one step that draws, evaluates and weighs. Every estimator, and `tune`, goes through it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.pytrees import replace
from .._backend.xla.fusion import fusion_barrier
from .._distributions.base.sampling import flat_batch
from .plan import Plan
from .problem import Problem
from .sampler import ChunkPosition, DrawFunction


class Batch(NamedTuple):
    """A batch of draws, and all that is computed from them. The batch axes are last.

    The last three are None without a proposal, and the logs unless they were asked for.
    """

    draws: Array
    values: Array
    """The integrand's columns."""
    terms: Array
    """The weighted columns that the loop sums."""
    root_weights: Array | None = None
    """The square roots of the weights, which stay in range where a huge f meets a tiny weight."""
    log_target: Array | None = None
    """The target's log density, less the normalisation's shift."""
    log_sampling: Array | None = None
    """The log density of the sampling distribution."""

    @property
    def log_weights(self) -> Array | None:
        if self.log_target is None or self.log_sampling is None:
            return None
        return self.log_target - self.log_sampling

    def flattened(self) -> "Batch":
        """From a block, with batch axes (2, pairs), to one batch axis."""
        return jax.tree.map(flat_batch, self)


Evaluation = Callable[[Array], Batch]
"""From draws with one batch axis to their `Batch`."""


def step_function(
    problem: Problem, evaluation: Evaluation, size: int, lanes: int = 1
) -> Callable[[ChunkPosition, int], Batch]:
    """The map from a position and a number of pairs to their batch, with axes (2, pairs).

    `size` is the number of draws in one replicate.
    """
    draw = draw_function(problem, size, lanes)

    def step(chunk: ChunkPosition, pairs: int) -> Batch:
        block = draw(chunk, pairs)
        if not problem.stores_draws:
            # A reshape in the middle of a kernel would cost it the vector units.
            return jax.vmap(evaluation, out_axes=-2)(block)
        batch = evaluation(flat_batch(block))
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], 2, pairs), batch)

    return step


def chunk_function(
    problem: Problem, evaluation: Evaluation, plan: Plan
) -> Callable[[ChunkPosition, Array], Batch]:
    """`step_function` for a chunk's position and number. The host is never shown padding."""

    def step(evaluation: Evaluation) -> Callable[[ChunkPosition], Batch]:
        function = step_function(problem, evaluation, plan.set_size, plan.lanes)
        return lambda position: function(position, plan.pairs)

    whole = step(evaluation)
    if not (plan.is_ragged and problem.calls_host):
        return lambda position, _: whole(position)

    order = (2 * np.arange(plan.pairs) + np.arange(2)[:, None]).ravel()
    used = np.flatnonzero(order < plan.length.last_draws)
    # The padding repeats draws that count.
    back = np.minimum(np.searchsorted(used, np.arange(len(order))), len(used) - 1)
    last = step(lambda draws: jax.tree.map(lambda x: x[..., back], evaluation(draws[..., used])))
    return lambda position, chunk: lax.cond(chunk == plan.chunks - 1, last, whole, position)


def draw_function(problem: Problem, size: int, lanes: int = 1) -> DrawFunction:
    """The sampler's draws. They have no derivative if the problem uses the likelihood ratio."""
    sampler = problem.sampler
    sampler = lax.stop_gradient(sampler) if problem.uses_likelihood_ratio else sampler
    draw = sampler.draw_function(size, lanes)
    if not problem.stores_draws:
        return draw
    return lambda chunk, pairs: fusion_barrier(lambda: draw(chunk, pairs))


def evaluation_of(problem: Problem, keeps_logs: bool = False) -> Evaluation:
    """Evaluate and weigh. Storing the log densities takes time, so it must be asked for."""
    evaluate = problem.evaluator()
    if not problem.sampler.is_weighted:
        return lambda draws: Batch(draws, *[evaluate(draws)] * 2)
    weights = weight_function(problem, keeps_logs)

    def evaluation(draws: Array) -> Batch:
        roots, log_target, log_sampling = weights(draws)
        values = evaluate(draws)
        terms = terms_of(problem, values, roots, draws, log_sampling)
        return Batch(draws, values, terms, roots, log_target, log_sampling)

    return evaluation


def weight_function(
    problem: Problem, keeps_logs: bool = False
) -> Callable[[Array], tuple[Array, Array | None, Array | None]]:
    """The map from draws to the last three fields of their `Batch`.

    With the likelihood ratio, the sampling distribution has no derivative in the weights.
    """
    holds = problem.uses_likelihood_ratio
    densities = problem.sampler.density_function(holds_bounds=holds)
    needs_log_sampling = keeps_logs or problem.integrand.has_tuned_control

    def weights(draws: Array) -> tuple[Array, Array | None, Array | None]:
        log_target, log_sampling = densities(draws)
        log_target = log_target - problem.normalisation.log_shift
        held = lax.stop_gradient(log_sampling) if holds else log_sampling
        return (
            root_weights(log_target - held),
            log_target if keeps_logs else None,
            log_sampling if needs_log_sampling else None,
        )

    return lambda draws: fusion_barrier(lambda: weights(draws))


def terms_of(
    problem: Problem, values: Array, roots: Array, draws: Array, log_sampling: Array | None
) -> Array:
    weighted = weigh(problem.normalisation.shifted(values), roots)
    scores = problem.sampler.as_sampled(draws)
    return problem.integrand.with_tuned_controls(weighted, scores, log_sampling)


class _Known:
    """Stands for a function whose values are at hand."""

    def __init__(self, function: Any, values: Array) -> None:
        self.layout, self.values = function.layout, values

    def __call__(self, _: Array) -> Array:
        return self.values


def terms_from(problem: Problem, draws: Array, values: list[Array]) -> Array:
    """The terms, if f had the first of `values`, and the controls that users wrote any others."""
    f, others = _Known(problem.integrand.f, values[0]), values[1:]
    controls = tuple(
        replace(control, fn=_Known(control.fn, others.pop(0)))
        if others and hasattr(control.fn, "as_written")
        else control
        for control in problem.integrand.controls
    )
    return evaluation_of(problem.with_integrand(f=f, controls=controls))(draws).terms


def root_weights(log_weights: Array) -> Array:
    return jnp.exp(log_weights / 2)


def weigh(values: Array, roots: Array) -> Array:
    """Values times weights. A draw of weight 0 gives 0, whatever its value."""
    return jnp.where(roots == 0, 0, values) * roots * roots
