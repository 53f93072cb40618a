"""The derivative of a run: a second pass over the same draws, which stores none of them.

Once the mean c is known, the derivatives of the mean and of the centred products are those of
plain sums over draws, so the second pass carries nothing that a backward pass would need.

In the score form the draws stay where they are, and each one's share of a sum is weighted by
q / stop_gradient(q), where q is the density drawn from. That is 1, with the derivative of log q.
A law's discrete choices always take that form. What moves across a jump of f is `boundary.py`'s.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._backend.autodiff import (
    RefusedDerivative,
    held_if,
    moves_of,
    no_change,
    on_derivative,
    refuse_derivative,
)
from ..._backend.devices import device_count, on_each_device
from ..._backend.modes import with_usual_modes
from ..._backend.precision import limits, matmul
from ..._backend.pytrees import PyTree, replace
from ..._backend.xla.groups import in_groups
from ..._distributions.abilities.jumps import draws_jump_with, has_kinked_density
from ..._numerics.moments import Moments, sum_products
from ..loop import run
from ..plan import Plan, RunSettings, planner
from ..problem import Problem
from ..sampler import NO_LIKELIHOOD_RATIO, ChoiceSampler
from ..step import Batch, Evaluation, chunk_function, evaluation_of, terms_of, weight_function
from ..totals import Totals
from .boundary import BoundaryTerm, boundary_term
from .continuity import DerivativeCheck, moves_a_bound
from .moving import MovingDecisions

# More values than this have too few crossings each, and the likelihood ratio serves them better.
_MOST_VALUES_THAT_JUMP = 8


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def differentiable_run(
    problem: Problem, stream: Array, check: DerivativeCheck, settings: RunSettings
) -> tuple[Totals, DerivativeCheck]:
    """The totals, and the check with what the derivative itself finds."""
    return run(problem, stream, settings), check


@with_usual_modes
def _run_jvp(settings: RunSettings, primals: tuple, tangents: tuple) -> tuple:
    problem, stream, _ = primals
    leaves, structure = jax.tree.flatten(problem)
    changes = jax.tree.leaves(tangents[0], is_leaf=lambda x: isinstance(x, SymbolicZero))
    moves = moves_of(tangents[0])
    moving, problem_moves = MovingDecisions(problem, moves), jax.tree.unflatten(structure, moves)
    _refuse_wrong_derivatives(problem, problem_moves, moving)
    totals, check = differentiable_run(*primals, settings)
    jacobians: dict[int, Array] = {}
    if moving.has_term:
        term = boundary_term(problem, moving, stream, check.holds_draws, totals.draws, settings)
        check = _with_findings(check, term, problem, problem_moves, moving)
        jacobians = {
            index: jnp.where(check.holds_draws & (index in moving.of_draws), 0, x)
            for index, x in term.jacobians.items()
        }

    def changes_of_sums(plan: Plan, leaves: list, changes: dict[int, Array], *others: Any) -> Any:
        def share(device: Array, problem: Problem, *others: Any) -> Any:
            return _centred_sums(plan, device, problem, *others)

        def sums(given: dict[int, Array]) -> Any:
            moved = jax.tree.unflatten(structure, [given.get(*x) for x in enumerate(leaves)])
            parts = on_each_device(plan.mesh, share, moved, *others)
            return jax.tree.map(lambda x: x.sum(axis=0), parts)

        return jax.jvp(sums, ({index: leaves[index] for index in changes},), (changes,))[1]

    moved = {index: changes[index] for index, flag in enumerate(moves) if flag}
    plan = planner(changes_of_sums, problem, settings, keeps_steps=True)
    draws, pairs, weights = in_groups(plan, leaves, moved, stream, check.holds_draws, totals)
    for index, jacobian in jacobians.items():
        rows = matmul(jacobian.reshape(len(jacobian), -1), changes[index].ravel()).real
        rows = rows.reshape(-1, problem.columns)
        draws = draws[0] + rows[0], draws[1] + rows[1:] * (settings.n / len(draws[1]))
        pairs = pairs and (draws[0], pairs[1])
    still = no_change(totals)

    def pooled(moments: Any, parts: PyTree) -> Any:
        return parts and moments._replace(mean=parts[0].mean(0), products=parts[1].sum(0))

    changed = still._replace(
        draws=pooled(still.draws, draws),
        pairs=pooled(still.pairs, pairs),
        replicate_means=still.replicate_means and (draws[0], still.replicate_means[1]),
        weights=pooled(still.weights, weights),
    )
    return (totals, check), (changed, no_change(check))


differentiable_run.defjvp(_run_jvp, symbolic_zeros=True)


def _with_findings(
    check: DerivativeCheck,
    term: BoundaryTerm,
    problem: Problem,
    moves: Problem,
    moving: MovingDecisions,
) -> DerivativeCheck:
    """A jump is lost if it could not be followed, or if this derivative is differentiated again."""
    is_lost = term.is_lost | on_derivative(
        lambda inputs, _: inputs[1], jnp.zeros_like(term.has_jump), (problem, term.has_jump)
    )
    outputs, target, holds = problem.integrand.outputs, problem.sampler.target, check.holds_draws
    columns = is_lost[:outputs] | is_lost[outputs:].any()
    may_hold = problem.may_hold_draws and not has_kinked_density(target)
    if may_hold and moving.of_draws and not moves_a_bound(moves.sampler.target):
        is_crowded = term.has_jump.sum() > _MOST_VALUES_THAT_JUMP
        holds = holds | (columns.any() | is_crowded) & ~target._is_degenerate()
    indices = np.arange(len(check.leaves))
    culprits = np.isin(indices, moving.of_functions) | np.isin(indices, moving.of_draws) & ~holds
    columns &= culprits.any()
    leaves = check.leaves | culprits & columns.any()
    return DerivativeCheck(holds, check.columns | columns, leaves, term.has_jump.any())


def _refuse_wrong_derivatives(problem: Problem, moves: Problem, moving: MovingDecisions) -> None:
    """Raise where the answer would surely be wrong. `moves` has a bool in place of each leaf."""
    sampler, holds_draws = problem.sampler, problem.uses_likelihood_ratio
    holds_arguments = (holds_draws or sampler.is_weighted) and not sampler.moves_arguments
    if holds_arguments and moves_a_bound(moves.sampler.target):
        raise RefusedDerivative(
            "The derivative with respect to the target's bounds is not available with a "
            "proposal or in the score form. Draw u from Uniform(0, 1) and compute "
            "low + (high - low) * u inside a continuous `f`, use jaxmc.sensitivity, or hold the "
            "bounds fixed with jax.lax.stop_gradient."
        )
    stages = zip(sampler.stages, moves.sampler.stages, strict=True)
    if problem.gradient == "pathwise" and any(draws_jump_with(law, moved) for law, moved in stages):
        remedy = 'gradient="auto"' if sampler.target._has_density else "jaxmc.sensitivity"
        raise RefusedDerivative(
            "The draws of a discrete law, or a mixture's choice of component, jump as this "
            f"parameter moves, so the pathwise derivative would be wrong. Use {remedy}."
        )
    is_whole = problem.integrand.layout.mark("bi").all()
    if is_whole and not moving.can_follow and any(jax.tree.leaves(moves.integrand.f)):
        raise RefusedDerivative(
            "`f` has bool or integer values, so its derivative by `args`, or by what it closes "
            "over, comes from its jumps alone. Those cannot be followed in stored draws, in a "
            "key's noise, on the host, or in draws by rejection or from another library. Use "
            "jaxmc.sensitivity, move that parameter into the distribution, or hold it fixed with "
            "jax.lax.stop_gradient."
        )


def _differentiable_evaluation(problem: Problem, holds_draws: Array) -> Evaluation:
    """`evaluation_of`, with a batch whose `log_sampling` carries the likelihood ratio, if any.

    Where the problem `may_hold_draws`, the bool `holds_draws` chooses the form as the program runs.
    """
    target, holds = problem.sampler.target, problem.uses_likelihood_ratio
    if problem.sampler.is_weighted:
        return _weighted_evaluation(problem)
    evaluation = evaluation_of(problem)
    if not holds:
        density = held_if(~holds_draws, target)._density() if problem.may_hold_draws else None

        def either_form(rows: Array) -> Batch:
            draws, logs = rows, None
            if problem.weighs_choices:
                draws, logs = rows[:-1].reshape(*target.event_shape, -1), rows[-1]
            if density is not None:
                whole = density(lax.stop_gradient(draws))
                logs = jnp.where(holds_draws, whole, 0 if logs is None else logs)
                draws = held_if(holds_draws, draws)
            return evaluation(draws)._replace(log_sampling=logs)

        return either_form
    if not target._has_density:
        return lambda draws: evaluation(refuse_derivative(draws, target, NO_LIKELIHOOD_RATIO))
    density = target._density()
    return lambda draws: evaluation(draws)._replace(log_sampling=density(draws))


def _weighted_evaluation(problem: Problem) -> Evaluation:
    holds, weights = problem.uses_likelihood_ratio, weight_function(problem)
    densities = problem.sampler.density_function(holds_bounds=True) if holds else None

    def evaluation(draws: Array) -> Batch:
        roots, _, log_sampling = weights(draws)
        # f may be NaN where the weight is 0, and NaN times 0 would spoil a derivative.
        # So it sees the heaviest draw there, and is held constant if that weighs nothing too.
        heaviest = jnp.argmax(roots)
        safe = jnp.where(roots == 0, jnp.take(draws, heaviest[None], axis=-1), draws)
        guarded, safe = held_if(roots[heaviest] == 0, (problem, safe))
        values = guarded.evaluator(holds)(safe)
        held = lax.stop_gradient(log_sampling) if holds else log_sampling
        terms = terms_of(problem, values, roots, draws, held)
        return Batch(draws, values, terms, roots, None, densities(draws)[1] if densities else None)

    return evaluation


def _centred_sums(
    plan: Plan, device: Array, problem: Problem, stream: Array, holds_draws: Array, totals: Totals
) -> Any:
    """One device's sums with the derivatives of (mean, products), for each replicate.

    There are three of them: for the single draws, the pairs and the weights.
    """
    evaluation = _differentiable_evaluation(problem, holds_draws)
    drawing = problem
    if problem.weighs_choices:
        drawing = replace(
            problem, sampler=ChoiceSampler(problem.sampler.target, problem.sampler.points)
        )
    draw_and_evaluate = chunk_function(drawing, evaluation, plan)
    model = problem.sampler.error_model

    def block_sums(
        block: Array, ratio: Array | float, used: Array, about: Moments
    ) -> tuple[Array, Array]:
        centre = (about.mean + about.mean_error)[:, None, None]
        # Terms that are all 0 have no scale, but may have a derivative, as a * x has at a = 0.
        unit = jnp.where(about.scale > limits().tiny, about.scale, 1)
        scale = unit[:, None, None]
        if not problem.sampler.is_weighted:
            # Centring is the baseline of the score form.
            centred = jnp.where(used, (block - centre) / scale, 0)
            first = centred * (1 + (ratio - 1) * model.baseline_correction(plan.n))
        else:
            # The weight p / q cancels the ratio, so the mean does not depend on the proposal.
            first = jnp.where(used, block / scale, 0)
            centred = jnp.where(used, first / ratio - centre / scale, 0)
        products = sum_products(centred * ratio, centred, len(about.products) - 1)
        return jnp.sum(first, axis=(1, 2)) / float(plan.n) * unit, products

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def chunk_sums(chunk: Array, replicate: Array) -> Any:
        exists, chunk = chunk < plan.chunks, jnp.minimum(chunk, plan.chunks - 1)
        batch = draw_and_evaluate(plan.chunk_position(stream, chunk, replicate), chunk)
        used = plan.used(chunk) if plan.mesh is None else plan.used(chunk) & exists
        logs = batch.log_sampling
        ratio = 1.0 if logs is None else jnp.exp(logs - lax.stop_gradient(logs))
        of_draws = block_sums(batch.terms, ratio, used, totals.draws)
        of_pairs = of_weights = None
        if totals.pairs is not None:
            used_pairs = used[:1] if used.ndim else used
            _, products = block_sums(model.pair_terms(batch.terms), 1.0, used_pairs, totals.pairs)
            of_pairs = of_draws[0], products
        if totals.weights is not None and batch.root_weights is not None:
            of_weights = block_sums(batch.root_weights[None] ** 2, ratio, used, totals.weights)
        return of_draws, of_pairs, of_weights

    steps = -(-plan.chunks // device_count(plan.mesh))
    zeros = tuple(
        moments and (jnp.zeros_like(moments.mean), jnp.zeros_like(moments.products))
        for moments in (totals.draws, totals.pairs, totals.weights)
    )

    def replicate_sums(replicate: Array) -> Any:
        def step(total: Any, chunk: Array) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, chunk_sums(chunk, replicate)), None

        return lax.scan(step, zeros, device * steps + jnp.arange(steps, dtype=jnp.int32))[0]

    if plan.replicates == 1:
        return jax.tree.map(lambda x: x[None], replicate_sums(jnp.int32(0)))
    replicates = jnp.arange(plan.replicates, dtype=jnp.int32)
    return lax.map(replicate_sums, replicates, batch_size=0 if plan.batches_replicates else None)
