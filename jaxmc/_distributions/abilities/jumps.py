"""Laws whose draws or densities jump as their parameters move, which a derivative must know.

`moves` is the same law, with a bool for each leaf that says whether it moves.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.arguments import is_traced
from ..._backend.autodiff import refuse_derivative
from ..._tracing.traced import Traced
from ..base.drawable import BatchFunction, Drawable, Truth, any_of
from ..base.sampling import flat_batch
from .optional import optional

_MOVING_BOUND = "A law whose draws jump has no derivative by a bound of its support."
_NO_DENSITY = "The draws of this law jump as its parameters move, and it has no density."


@optional("_jumps")
def draws_jump(law: Drawable) -> bool:
    """Whether draws jump as parameters move, so that a pathwise derivative is wrong."""
    return law._form.has("discrete") or any(map(draws_jump, law._parts()))


@optional("_jumps_with")
def draws_jump_with(law: Drawable, moves: Drawable) -> bool:
    """`draws_jump`, if only some parameters move."""
    own = any(jax.tree.leaves([getattr(moves, name) for name in law._constraints]))
    return (own and draws_jump(law)) or any(map(draws_jump_with, law._parts(), moves._parts()))


def traced_causes_of_jumps(law: Drawable) -> list[Array]:
    """The leaves that a derivative may move, and that would make the draws jump."""
    leaves, structure = jax.tree.flatten(law)

    def is_cause(index: int) -> bool:
        moves = [i == index for i in range(len(leaves))]
        return draws_jump_with(law, jax.tree.unflatten(structure, moves))

    traced = [index for index, leaf in enumerate(leaves) if is_traced(leaf)]
    return [leaves[index] for index in traced if is_cause(index)] if draws_jump(law) else []


@optional("_held")
def with_choices_held(law: Any) -> Any:
    """The law with no derivative by what moves its discrete choices. By default that is all."""
    if not draws_jump(law):
        return law
    bounds: list[Array] = []
    law._map_bounds(bounds.append)
    held = lax.stop_gradient(law)
    return refuse_derivative(held, bounds, _MOVING_BOUND) if bounds else held


@optional("_log_choices")
def choice_density(law: Drawable, count: int) -> BatchFunction:
    """From points to a log probability, whose derivative is what `with_choices_held` leaves out."""
    if not draws_jump(law):
        return lambda points: jnp.zeros(points.shape[1:])
    if not law._has_density:
        return lambda points: refuse_derivative(jnp.zeros(points.shape[1:]), law, _NO_DENSITY)
    sampler, density = lax.stop_gradient(law)._sampler(count), law._density()
    return lambda points: density(flat_batch(sampler(lax.stop_gradient(points)))).reshape(
        points.shape[1:]
    )


@optional("_moving_entries")
def moving_entries(law: Drawable, moves: Drawable) -> Array | bool:
    """Which numbers in a draw the moving parameters may move."""
    return True


@optional("_moves_singular_matrix")
def moves_singular_matrix(law: Drawable, moves: Drawable) -> Truth:
    """Whether a covariance moves that is singular, where its root has no derivative."""
    return any_of(map(moves_singular_matrix, law._parts(), moves._parts()))


@optional("_users_maps")
def users_maps(law: Drawable) -> list[tuple[Traced, Any]]:
    """The user's functions that a draw passes through, each with the law of its argument."""
    return [found for part in law._parts() for found in users_maps(part)]


@optional("_has_kinked_density")
def has_kinked_density(law: Drawable) -> bool:
    """Whether the density may bend or jump at a place that a parameter moves."""
    return any(map(has_kinked_density, law._parts()))


@optional("_tail_draws")
def tail_draws(law: Drawable, points: Array) -> Array:
    """Draws for a small block of points that reach into the tails, where jumps are looked for."""
    return law._sampler(points[0].size)(points)
