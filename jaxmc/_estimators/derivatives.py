"""The derivative of a run: a second pass over the same draws, which stores none of them.

Once the mean c is known, the derivatives of the mean and of the centred products are those of
plain sums over draws, so the second pass carries nothing that a backward pass would need.

In the score form the draws stay where they are, and each one's share of a sum is weighted by
q / stop_gradient(q), where q is the density drawn from. That is 1, with the derivative of log q.
Moving the draws instead would miss what happens at a jump of f.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._numerics.moments import Moments, sum_products
from .._points.stream import advance, start
from .loop import Totals, chunk_function, run
from .plan import make_plan
from .problem import Problem


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def differentiable_run(problem: Problem, stream: Array, n: int, chunk_size: int | None) -> Totals:
    return run(problem, stream, n, chunk_size)


def _run_jvp(n: int, chunk_size: int | None, primals: tuple, tangents: tuple) -> tuple:
    problem, stream = primals
    leaves, structure = jax.tree.flatten(problem)
    changes = jax.tree.leaves(tangents[0], is_leaf=lambda x: isinstance(x, SymbolicZero))
    moves = [_moves(change) for change in changes]
    _refuse_wrong_derivatives(jax.tree.unflatten(structure, moves))
    totals = differentiable_run(problem, stream, n, chunk_size)

    def sums(moving: dict[int, Array]) -> Any:
        moved = jax.tree.unflatten(structure, [moving.get(i, x) for i, x in enumerate(leaves)])
        return _centred_sums(moved, stream, n, chunk_size, totals)

    chosen = [index for index, flag in enumerate(moves) if flag]
    _, (columns, weights) = jax.jvp(
        sums, ({i: leaves[i] for i in chosen},), ({i: changes[i] for i in chosen},)
    )
    still = jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), totals)
    return totals, still._replace(
        columns=still.columns._replace(mean=columns[0], products=columns[1]),
        weights=weights and still.weights._replace(mean=weights[0], products=weights[1]),
    )


differentiable_run.defjvp(_run_jvp, symbolic_zeros=True)


def _moves(change: Any) -> bool:
    return not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0


def _refuse_wrong_derivatives(moves: Any) -> None:
    """Raise where the answer would be a silent 0. `moves` is a Problem with a bool a leaf."""
    if moves.uses_score:
        bounds: list[Any] = []
        moves.dist._map_bounds(bounds.append)
        if any(bounds):
            raise TypeError(
                "The derivative with respect to the target's bounds is not available with a "
                "proposal or in the score form. Draw u from Uniform(0, 1) and compute "
                "low + (high - low) * u inside a continuous `f`, or hold the bounds fixed with "
                "jax.lax.stop_gradient."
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
    problem: Problem, stream: Array, n: int, chunk_size: int | None, totals: Totals
) -> Any:
    """For the columns and the weights, sums with the derivatives of (mean, products)."""
    plan = make_plan(n, problem.footprint, chunk_size)
    chunk_terms = chunk_function(problem, stream, plan, differentiable=True)

    def block_sums(block: Array, log_density: Array | None, used: Array, about: Moments) -> Any:
        centre = (about.mean + about.mean_error)[:, None, None]
        scale = about.scale[:, None, None]
        share = (
            1.0 if log_density is None else jnp.exp(log_density - lax.stop_gradient(log_density))
        )
        if problem.proposal is None:
            # Centring is the baseline of the score form.
            centred = jnp.where(used, (block - centre) / scale, 0)
            first = centred * share
        else:
            # The weight p / q cancels the share, so the mean does not depend on the proposal.
            first = jnp.where(used, block / scale, 0)
            centred = jnp.where(used, first / share - centre / scale, 0)
        products = sum_products(centred * share, centred, len(about.products) - 1)
        return jnp.sum(first, axis=(1, 2)) / float(n) * about.scale, products

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def chunk_sums(position: Array, index: Array) -> Any:
        terms, used = chunk_terms(position), plan.used(index)
        return (
            block_sums(terms.columns, terms.log_density, used, totals.columns),
            totals.weights
            and block_sums(terms.root_weights**2, terms.log_density, used, totals.weights),
        )

    def step(carry: Any, _: None) -> tuple[Any, None]:
        position, index, total = carry
        total = jax.tree.map(jnp.add, total, chunk_sums(position, index))
        return (advance(position, plan.pairs), index + 1, total), None

    zeros = tuple(
        moments and (jnp.zeros_like(moments.mean), jnp.zeros_like(moments.products))
        for moments in (totals.columns, totals.weights)
    )
    return lax.scan(step, (start(), jnp.int32(0), zeros), length=plan.chunks)[0][2]
