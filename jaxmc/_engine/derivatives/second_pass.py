"""The derivative of a run: a second pass over the same draws, which stores none of them.

Once the mean c is known, the derivatives of the mean and of the centred products are those of
plain sums over draws, so the second pass carries nothing that a backward pass would need.

In the score form the draws stay where they are, and each one's share of a sum is weighted by
q / stop_gradient(q), where q is the density drawn from. That is 1, with the derivative of log q.
Moving the draws instead would miss what happens at a jump of f, which `continuity.py` looks for.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._backend.autodiff import moves_of, no_change
from ..._backend.devices import device_count, on_each_device
from ..._backend.modes import with_usual_promotion
from ..._backend.precision import limits
from ..._numerics.moments import Moments, sum_products
from ..loop import Totals, chunk_function, place_of, run
from ..plan import Plan, Run, make_plan
from ..problem import Problem
from ..sums import pair_up
from .continuity import moves_a_bound


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def differentiable_run(
    problem: Problem, stream: Array, holds_draws: Array, settings: Run
) -> Totals:
    return run(problem, stream, settings)


@with_usual_promotion
def _run_jvp(settings: Run, primals: tuple, tangents: tuple) -> tuple:
    problem, stream, holds_draws = primals
    leaves, structure = jax.tree.flatten(problem)
    changes = jax.tree.leaves(tangents[0], is_leaf=lambda x: isinstance(x, SymbolicZero))
    moves = moves_of(tangents[0])
    _refuse_wrong_derivatives(problem, jax.tree.unflatten(structure, moves))
    totals, plan = differentiable_run(*primals, settings), make_plan(problem, settings)

    def share(device: Array, problem: Problem, stream: Array, holds: Array, totals: Totals) -> Any:
        return _centred_sums(problem, stream, holds, plan, totals, device)

    def sums(moving: dict[int, Array]) -> Any:
        moved = jax.tree.unflatten(structure, [moving.get(i, x) for i, x in enumerate(leaves)])
        parts = on_each_device(plan.mesh, share, moved, stream, holds_draws, totals)
        return jax.tree.map(lambda x: x.sum(axis=0), parts)

    chosen = [index for index, flag in enumerate(moves) if flag]
    _, (columns, pairs, weights) = jax.jvp(
        sums, ({i: leaves[i] for i in chosen},), ({i: changes[i] for i in chosen},)
    )
    still = no_change(totals)

    def pooled(moments: Any, parts: Any) -> Any:
        return parts and moments._replace(mean=parts[0].mean(0), products=parts[1].sum(0))

    return totals, still._replace(
        columns=pooled(still.columns, columns),
        pairs=pooled(still.pairs, pairs),
        replicates=still.replicates and (columns[0], still.replicates[1]),
        weights=pooled(still.weights, weights),
    )


differentiable_run.defjvp(_run_jvp, symbolic_zeros=True)


def _refuse_wrong_derivatives(problem: Problem, moves: Any) -> None:
    """Raise where the answer would surely be wrong. `moves` is a Problem with a bool a leaf."""
    if (problem.uses_score or problem.is_weighted) and moves_a_bound(moves.dist):
        raise TypeError(
            "The derivative with respect to the target's bounds is not available with a "
            "proposal or in the score form. Draw u from Uniform(0, 1) and compute "
            "low + (high - low) * u inside a continuous `f`, or hold the bounds fixed with "
            "jax.lax.stop_gradient."
        )
    drawn = (problem.source, moves.source), (problem.maker, moves.maker)
    if not problem.uses_score and any(law._jumps_with(moved) for law, moved in drawn):
        raise TypeError(
            "The draws of a discrete law, or a mixture's choice of component, jump as this "
            'parameter moves, so the pathwise derivative would be wrong. Use gradient="auto".'
        )
    if (
        moves.gradient != "pathwise"
        and moves.f.layout.mark("bi").all()
        and any(jax.tree.leaves(moves.f))
    ):
        raise TypeError(
            "`f` has bool or integer values, so its derivative with respect to `args`, or to what "
            "it closes over, is 0 at every draw even where the expectation changes. Move that "
            "parameter into the distribution, smooth `f`, or hold it fixed with "
            "jax.lax.stop_gradient."
        )


def _centred_sums(
    problem: Problem, stream: Array, holds_draws: Array, plan: Plan, totals: Totals, device: Array
) -> Any:
    """One device's sums with the derivatives of (mean, products), for each replicate.

    There are three of them: for the columns, the pairs and the weights.
    """
    chunk_terms = chunk_function(
        problem, plan, True, holds_draws if problem.may_hold_draws else None
    )
    pairing = problem.points._pairing
    # A baseline that includes the draw itself shrinks its share by (n - 1) / n.
    unshrink = plan.n / (plan.n - 1) if problem.points._is_independent else 1.0

    def block_sums(block: Array, share: Any, used: Array, about: Moments) -> Any:
        centre = (about.mean + about.mean_error)[:, None, None]
        # Terms that are all 0 have no scale, but may have a derivative, as a * x has at a = 0.
        unit = jnp.where(about.scale > limits().tiny, about.scale, 1)
        scale = unit[:, None, None]
        if not problem.is_weighted:
            # Centring is the baseline of the score form.
            centred = jnp.where(used, (block - centre) / scale, 0)
            first = centred * (1 + (share - 1) * unshrink)
        else:
            # The weight p / q cancels the share, so the mean does not depend on the proposal.
            first = jnp.where(used, block / scale, 0)
            centred = jnp.where(used, first / share - centre / scale, 0)
        products = sum_products(centred * share, centred, len(about.products) - 1)
        return jnp.sum(first, axis=(1, 2)) / float(plan.n) * unit, products

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def chunk_sums(chunk: Array, replicate: Array) -> Any:
        exists, chunk = chunk < plan.chunks, jnp.minimum(chunk, plan.chunks - 1)
        columns, roots, log_density = chunk_terms(place_of(stream, plan, chunk, replicate))
        used = plan.used(chunk) if plan.mesh is None else plan.used(chunk) & exists
        share = (
            1.0 if log_density is None else jnp.exp(log_density - lax.stop_gradient(log_density))
        )
        own, pairs = block_sums(columns, share, used, totals.columns), None
        if pairing and totals.pairs:
            _, products = block_sums(
                pair_up(columns, pairing), 1.0, used[:1] if used.ndim else used, totals.pairs
            )
            pairs = own[0], products
        return own, pairs, totals.weights and block_sums(roots**2, share, used, totals.weights)

    steps = -(-plan.chunks // device_count(plan.mesh))
    zeros = tuple(
        moments and (jnp.zeros_like(moments.mean), jnp.zeros_like(moments.products))
        for moments in (totals.columns, totals.pairs, totals.weights)
    )

    def replicate_sums(replicate: Array) -> Any:
        def step(carry: Any, _: None) -> tuple[Any, None]:
            chunk, total = carry
            return (chunk + 1, jax.tree.map(jnp.add, total, chunk_sums(chunk, replicate))), None

        return lax.scan(step, (device * steps, zeros), length=steps)[0][1]

    if plan.replicates == 1:
        return jax.tree.map(lambda x: x[None], replicate_sums(jnp.int32(0)))
    return lax.map(replicate_sums, jnp.arange(plan.replicates, dtype=jnp.int32))
