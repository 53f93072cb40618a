"""Where a line crosses a boundary: how f jumps, and how the boundary lies and moves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.precision import limits
from ..._backend.pytrees import choose
from ..._backend.xla.batching import any_in_batch
from ..._numerics.bisection import Cells, one_sided_limits
from ..._streams.stream import mix
from .moving import MovingDecisions

# A crossing is examined from these places, in widths of its cell from the cell's middle.
_PLACES = -4.5, -1.5, 0, 1.5, 4.5
# The places are scaled by each of these in turn, until the decision is seen to change. A region
# may be thinner than they are apart, and rounding may put a boundary elsewhere in this program.
_SCALINGS = 1, 1 / 3, 8, 64, 512
# A margin that changes by this many standard deviations more than its slope explains has jumped.
_MARGIN_STEP = 2**-6
# So has a number in a draw. Two margins that change by no more share one boundary.
_DRAW_STEP = 2**-10
# Two boundaries move alike if their speeds agree to this share.
_SAME_SPEED = 2**-6


class Crossings(NamedTuple):
    """The last axis counts them. In the gradients, all is 0 for a crossing that does not count."""

    before: Array
    """The values just before the boundary. Where they do not jump, those after it are the same."""
    after: Array
    by_scores: Array
    """The gradient of the margin by the normal scores."""
    by_argument: Array
    """That by f's argument, as the user's `stop_gradient` leaves it."""
    by_leaves: list[Array]
    """That by each leaf of the functions that moves a boundary."""
    size: Array
    """That of each value's jump, or 0 if it may be rounding."""
    is_doubtful: Array
    """For each value, whether it jumps in a way that this boundary does not account for."""


class Scales(NamedTuple):
    """How much each value, and each continuous number in an argument, changes along a line."""

    values: Array
    arguments: Array


def examine(
    moving: MovingDecisions,
    leaves: list,
    to_arguments: Callable[[Array], Array],
    cells: Cells,
    width: float,
    scores: Array,
    direction: Array,
    scales: Scales,
) -> Crossings:
    """`scores` are those in the middle of each cell, and `direction` is that of its line."""
    pull_back = jax.vmap(jax.vjp(to_arguments, scores)[1])
    salts = mix(jnp.arange(len(cells.line), dtype=jnp.uint32))

    def attempt(reach: Array) -> tuple[Crossings, Array]:
        places = scores[:, None] + reach * jnp.array(_PLACES)[:, None] * direction[:, None]
        headings = jnp.tile(direction, len(_PLACES))
        x, rates = jax.jvp(to_arguments, (places.reshape(headings.shape),), (headings,))
        slopes = jax.vmap(moving.slope, (None, -1, -1), -1)(leaves, x, rates)
        x, rates, slopes = (a.reshape(*a.shape[:-1], len(_PLACES), -1) for a in (x, rates, slopes))
        x, rates = (jnp.delete(a, 2, axis=-2) for a in (x, rates))
        is_smooth, is_erratic = _steadiness(x, rates, 3 * reach, scales.arguments)
        sides = one_sided_limits(cells, slopes, width, reach, scales.values)

        gradients = jax.vmap(moving.margin_gradients, (None, -1, -1, -1), -1)
        found = gradients(leaves, x[..., 1, :], x[..., 2, :], salts)
        (by_scores,) = pull_back(found.unheld)
        sizes = abs(by_scores).max(axis=1)
        sizes *= jnp.linalg.norm(by_scores / sizes[:, None], axis=1)
        rises = jnp.sum(by_scores * direction, axis=1)
        # A margin that jumps is no cause. It follows from another decision, or an unknown one.
        steps = (abs(found.gaps) - 12 * reach * abs(rises)) / sizes
        speeds = [
            x.reshape(2, -1, len(salts)) / (jnp.sign(rises) * sizes)[:, None]
            for x in found.by_leaves
        ]
        is_tie = (steps[1] <= _DRAW_STEP) & _disagree(speeds)
        is_finite = jnp.isfinite(sum(x[0].sum(axis=0) for x in speeds) + sizes[0])
        is_sound = found.differs & (steps[0] <= _MARGIN_STEP) & is_finite

        changes = (sides.before != sides.after) & is_smooth & (cells.weight > 0)
        counts = changes & is_sound & jnp.isfinite(sides.after - sides.before)
        is_doubtful = (
            sides.is_jump & (is_erratic | changes & (~counts | is_tie))
            | sides.is_singular & is_smooth
        )

        def kept(gradient: Array) -> Array:
            return jnp.where(counts.any(axis=0), gradient / sizes[0], 0)

        before = jnp.where(jnp.isfinite(sides.before), sides.before, 0)
        after = jnp.where(counts, sides.after, before)
        first = jax.tree.map(lambda x: kept(x[0]), (by_scores, found.by_argument, found.by_leaves))
        size = abs(sides.after - sides.before)
        size = jnp.where((size < jnp.inf) & ~sides.is_singular, size, scales.values[:, None])
        size = jnp.where(sides.is_jump & is_smooth | is_doubtful, size, 0)
        crossings = Crossings._make((before, after, *first, size, is_doubtful))
        return crossings, jnp.any(changes & sides.is_jump, axis=0) & ~found.differs

    def again(state: tuple[Array, Crossings, Array]) -> tuple[Array, Crossings, Array]:
        count, old, is_missing = state
        new, is_still = attempt(reaches[count])
        return count + 1, choose(is_missing, new, old), is_missing & is_still

    def goes_on(state: tuple[Array, Crossings, Array]) -> Array:
        return any_in_batch(state[2] & (state[0] < len(_SCALINGS)))

    attempt, reaches = jax.jit(attempt), width * jnp.array(_SCALINGS, scores.dtype)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, reaches[0])[0])
    return lax.while_loop(goes_on, again, (jnp.int32(0), nothing, cells.weight > 0))[1]


def _steadiness(x: Array, rates: Array, gap: Array, scale: Array) -> tuple[Array, Array]:
    """Whether the argument is continuous across each crossing, and whether it has no true slope.

    A jump of the draw is a discrete choice of the law's, which the likelihood ratio accounts for.
    """
    x, rates = (array.reshape(-1, *array.shape[-2:]) for array in (x, abs(rates)))
    scale, steepest = scale.reshape(-1, 1, 1), jnp.nan_to_num(rates).max(axis=1, keepdims=True)
    rounding = jnp.where(scale > 0, _DRAW_STEP * scale + 4 * limits().eps * abs(x[:, 1:]), 0)
    jumps = jnp.any(abs(jnp.diff(x, axis=1)) > 2 * gap * steepest + rounding, axis=0)
    creeps = jnp.any((steepest[:, 0] == 0) & (abs(x[:, -1] - x[:, 0]) > 0), axis=0)
    return ~jumps[1], jnp.where(jumps.any(axis=0), jumps[0] & jumps[2], creeps)


def _disagree(speeds: list[Array]) -> Array | bool:
    """Whether two decisions move apart with some parameter, so that their jumps stay unknown."""
    if not speeds:
        return False
    first, second = jnp.concatenate(speeds, axis=1)
    sizes = abs(first) + abs(second)
    least = _SAME_SPEED**2 * sizes.max(axis=0)
    return jnp.any(abs(first - second) > _SAME_SPEED * (sizes + least), axis=0)
