"""Finding where many lines cross boundaries, without bias and at a fixed cost.

Each line is cut into cells, and each round halves the cells. There is room for only a few, so a
round keeps each with a probability, and divides its weight by that (Fearnhead and Clifford 2003).
Every cell has some chance, so every crossing has an expected weight of 1, even one of a close pair
that leaves both ends of its cell alike. The chances only decide the noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.autodiff import safe_divide
from .._backend.precision import limits
from .._backend.xla.fusion import fusion_barrier

# A cell whose decisions change counts as if its values changed by at least this share of the usual.
_LEAST_CHANGE = 0.1
# Cells whose ends agree may hide a close pair of crossings. This share of the room is theirs.
_FOR_HIDDEN = 1 / 8
# Such a cell counts by the square of the dip in its clearance, in bits, up to this dip.
_DEEPEST_DIP = 4
# With no dip it counts this much in the first round, and then in proportion to its width.
_BLIND = 0.25
# Each step saturates more of the cells' chances. Too few steps would only leave some room unused.
_SATURATION_STEPS = 4
# Chances are whole numbers whose total has this many bits, so that their running sum is exact.
_CHANCE_DIGITS = 30
_IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# The slopes beside a crossing may err by this many times their change over one cell.
_CURVATURE_MARGIN = 8
# A change of this many roundings of a value, or of its usual change, is surely a jump.
_CLEAR_ROUNDINGS = 256
# A value whose limit is unsure by this share of its usual change has a singularity there.
_SINGULAR = 0.125


class Cells(NamedTuple):
    """The last axis counts the cells."""

    line: Array
    low: Array
    """Where the cell starts on its line."""
    weight: Array
    start: Any
    """The `Look` at its low end."""
    end: Any


def grid_cells(nodes: Array, looks: Any, weights: Any = 1.0) -> Cells:
    """The cells between the nodes of lines, which have the axes (node, line)."""
    line = jnp.broadcast_to(jnp.arange(nodes.shape[1], dtype=jnp.int32), nodes[1:].shape)
    start, end = (
        jax.tree.map(lambda x, i=i: x[..., i, :], looks) for i in (slice(-1), slice(1, None))
    )
    return Cells(line, nodes[:-1], jnp.broadcast_to(weights, line.shape), start, end)


def bisect(
    look: Callable[[Array, Array], Any],
    cells: Cells,
    width: float,
    worth: Callable[[Array, Array], Array],
    spread: Array,
    dice: Array,
    room: int,
) -> Cells:
    """The cells that hold a crossing after a round for each of `dice` but the first.

    `look(line, place)` has a batch's values, signatures and clearances, and `cells` are from
    `grid_cells`. `worth(low, high)` says how much a crossing in a cell matters, and `spread`
    is the scale of each value. The rest of the `room` is filled with cells of weight 0.
    """
    units = jnp.where(spread > 0, 1 / spread, 1)[:, None, None]

    def thinned(cells: Cells, share: Any, die: Array) -> Cells:
        """From cells with the axes (place on the line, line), to those that are kept."""
        crosses = cells.start.signature != cells.end.signature
        changes = jnp.sum(abs(cells.end.values - cells.start.values) * units, axis=0)
        changes = jnp.where(crosses & jnp.isfinite(changes), changes, 0)
        mass = cells.weight * worth(cells.low, cells.low + share * width)
        usual = safe_divide(jnp.sum(mass * changes), jnp.sum(mass * crosses))
        of_crossing = jnp.where(crosses, _LEAST_CHANGE + safe_divide(changes, usual), 0)
        of_hidden = jnp.where(crosses, 0, jnp.square(_dips(cells)) + _BLIND * share)
        # A line's cells lie together, so that a systematic sample takes from all lines alike.
        sizes = (mass * jnp.stack([of_crossing, of_hidden])).mT.reshape(2, -1)
        index, factor = _systematic_sample(sizes, room, die)
        index = lax.rem(index, jnp.int32(len(mass))) * mass.shape[1] + lax.div(
            index, jnp.int32(len(mass))
        )
        kept = jax.tree.map(
            lambda x: x.reshape(*x.shape[:-2], -1).at[..., index].get(**_IN_BOUNDS), cells
        )
        return kept._replace(weight=kept.weight * factor)

    def halved(cells: Cells, inputs: tuple[Array, Array]) -> tuple[Cells, None]:
        place = cells.low + inputs[0] * width
        middle = look(cells.line, place)
        halves = cells._replace(end=middle), cells._replace(low=place, start=middle)
        return thinned(jax.tree.map(lambda *x: jnp.stack(x, -2), *halves), *inputs), None

    shares = 0.5 ** jnp.arange(1.0, len(dice))
    cells = lax.scan(halved, thinned(cells, 1.0, dice[0]), (shares, dice[1:]))[0]
    crosses = cells.start.signature != cells.end.signature
    return cells._replace(weight=jnp.where(crosses, cells.weight, 0))


class Sides(NamedTuple):
    """The limits of each value at each crossing. They are equal if no jump can be resolved."""

    before: Array
    after: Array
    is_jump: Array
    """Whether they differ by clearly more than rounding."""
    is_singular: Array


def one_sided_limits(cells: Cells, slopes: Array, width: float, gap: Any, spread: Array) -> Sides:
    """`slopes` are at two places before each cell, at its middle, and at two after it."""
    far, near, middle, next_, last = jnp.moveaxis(jnp.nan_to_num(slopes, posinf=0, neginf=0), 1, 0)
    before, after = cells.start.values + near * width / 2, cells.end.values - next_ * width / 2
    curvature = _CURVATURE_MARGIN * gap * (abs(far - near) + abs(last - next_))
    rounding = limits().eps * jnp.maximum(abs(before), abs(after))
    size = abs(after - before)
    is_equal = size <= curvature + abs(next_ - near) * width + 2 * rounding
    is_faint = size <= _CLEAR_ROUNDINGS * (rounding + limits().eps * spread[:, None])
    is_singular = curvature > _SINGULAR * jnp.maximum(spread[:, None], size / _CURVATURE_MARGIN)
    # The pathwise derivative counts a ramp inside the cell, which here would pass for a jump.
    is_singular |= (abs(middle) - abs(near) - abs(next_)) * width > _SINGULAR * spread[:, None]
    return Sides(before, jnp.where(is_equal, before, after), ~(is_equal | is_faint), is_singular)


def _dips(cells: Cells) -> Array:
    """How far the clearance at a cell's ends lies below that at its neighbours'."""
    start, end = cells.start.clearance, cells.end.clearance
    before, after = jnp.concatenate([start[:1], start[:-1]]), jnp.concatenate([end[1:], end[-1:]])
    highest = jnp.maximum(jnp.maximum(before, start), jnp.maximum(end, after))
    return jnp.minimum(highest - (start + end) / 2, _DEEPEST_DIP)


def _systematic_sample(sizes: Array, room: int, die: Array) -> tuple[Array, Array]:
    """Distinct indices, with chances in proportion to `sizes` up to 1, and 1 over those chances.

    The first row of `sizes` is for cells that cross, and fills the room from its start. The second
    fills it from its end.
    """
    digits, count = _CHANCE_DIGITS - (room - 1).bit_length(), sizes.shape[1]
    one, free = 2**digits, room - 2 * (1 + (count >> digits))
    crossing = jnp.minimum(jnp.sum(sizes[0] > 0), int(free * (1 - _FOR_HIDDEN)))
    budget = jnp.stack([crossing, free - crossing])[:, None]
    sizes, factor = safe_divide(sizes, sizes.max(axis=1, keepdims=True)), jnp.zeros((2, 1))
    for _ in range(_SATURATION_STEPS):
        is_sure = factor * sizes >= 1
        rest = jnp.sum(jnp.where(is_sure, 0, sizes), axis=1, keepdims=True) + 2.0**-_CHANCE_DIGITS
        factor = jnp.maximum((budget - jnp.sum(is_sure, axis=1, keepdims=True)) / rest, factor)
    all_fit = jnp.sum(sizes > 0, axis=1, keepdims=True) <= budget
    chances = jnp.where(all_fit, sizes > 0, jnp.minimum(factor * sizes, 1))
    chances = jnp.ceil(chances * one).astype(jnp.int32)
    start = (die * (one - 1)).astype(jnp.int32)
    chances, ends = fusion_barrier(lambda: (chances, start + lax.cumsum(chances, axis=1)))
    ranks = jnp.where(ends >> digits > (ends - chances) >> digits, ends >> digits, 0)
    places = jnp.where(ranks[0] > 0, ranks[0] - 1, room - ranks[1])
    slots = jnp.full(room, -1, jnp.int32).at[places]
    index = slots.set(jnp.arange(count, dtype=jnp.int32), mode="drop", wrap_negative_indices=False)
    return jnp.maximum(index, 0), jnp.where(index >= 0, one / (chances[0] + chances[1])[index], 0)
