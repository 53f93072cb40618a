"""Whether a function of a draw jumps at a place that a parameter moves.

If it does, the mean of its derivatives misses the mass that crosses that place. A comparison alone
proves nothing, since `where(x > k, x - k, 0)` is continuous. So this closes in on the places where
a comparison changes, along lines between draws, and sees whether the slopes explain the values.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.jaxprs import all_equations, is_inexact, value_and_change
from .._backend.pytrees import choose
from .._backend.xla.batching import any_in_batch
from .._streams.stream import mix
from .decisions import Decisions, choice
from .dependence import DRAW, Flow, Step, follow, moving_bit, union
from .signatures import Watch, signatures

_CELLS = 4
"""Each round cuts what is left of a line into this many, and keeps one."""
_BLIND_ROUNDS = 2
"""Half of the lines choose at random so often, or one large feature would draw them all."""
# Lines are searched in groups that hold at most this many numbers.
_NUMBERS_AT_ONCE = 2**22
# A change of up to this many roundings of the value is no jump.
_ROUNDINGS = 2
# A jump is at least this many times the rounding noise that is seen beside it.
_NOISE_MARGIN = 16


class _Precision(NamedTuple):
    eps: float
    rounds: int
    """After these rounds, a cell is short, and still holds many floats."""
    last_round: int
    """By then a cell is one float wide. A ramp that is no wider is a jump."""
    smallest_jump: float
    """A jump of this share of the function's usual change along a line is no solver's tolerance."""


_SINGLE = _Precision(eps=2.0**-23, rounds=6, last_round=16, smallest_jump=1e-3)
_DOUBLE = _Precision(eps=2.0**-52, rounds=14, last_round=32, smallest_jump=1e-6)


class Lines(NamedTuple):
    """Pairs of draws, and a number for each, along a first axis."""

    start: Array
    end: Array
    offset: Array


class Motion(NamedTuple):
    """What one derivative moves, as indices of the parameters."""

    parameters: frozenset[int]
    through_draw: frozenset[int] = frozenset()
    """The parameters that move the draw."""


class Jumps(NamedTuple):
    columns: Array
    """For each value of the function, whether it jumps."""
    culprits: frozenset[int]
    """The parameters that may move those jumps."""


class _Search(NamedTuple):
    """The first axis counts lines, and the second, in the last four, values of the function."""

    low: Array
    high: Array
    is_crossing: Array
    """Whether a moving decision changes between the two, and no other."""
    crossings: Array
    """An estimate of how many such changes the whole line has (Knuth 1975)."""
    is_unexplained: Array
    size: Array
    variation: Array
    noise: Array
    """What the slopes left unexplained in short cells that cross no decision."""


def find_jumps(
    function: Callable[[list, Array, Array], Array],
    parameters: list,
    motions: Sequence[Motion],
    make_lines: Callable[[], Lines],
    event_shape: tuple[int, ...],
    has_boundary_term: bool = False,
) -> Jumps | None:
    """The jumps that spoil the last of a series of derivatives; None if there can be none.

    `function(parameters, x, offset)` gives a vector for one draw. After earlier derivatives, their
    jumps count too: a kink spoils a second derivative. With `has_boundary_term`, the decisions that
    such a term follows are left out of a first derivative.
    """
    *earlier, motion = motions

    def values(parameters: list, x: Array, offset: Array, direction: Array) -> Array:
        derived = _with_derivatives(lambda p, x: function(p, x, offset)[None], earlier, direction)
        return derived(parameters, x)

    draw, number = jax.ShapeDtypeStruct(event_shape, jnp.zeros(()).dtype), jnp.zeros(())
    closed = jax.make_jaxpr(values)(parameters, draw, number, draw)
    marks = [moving_bit(i) * (i in motion.parameters) for i in range(len(parameters))]
    flow = follow(closed, [*marks, DRAW | union(map(moving_bit, motion.through_draw)), 0, 0])
    is_followed = Decisions(flow).includes if has_boundary_term and not earlier else None
    watches = _watches(flow, is_followed or (lambda _: False))
    moving = union(step.moving for step in flow.all_steps() if watches[0].selects(step))
    if not moving:
        return None

    (shape,) = (aval.shape for aval in closed.out_avals)
    culprits = frozenset(i for i in range(len(parameters)) if moving & moving_bit(i))
    # No line leads from one key to another, or into a hidden jump, so neither is shown harmless.
    if any(step.moving and step.jumps_out_of_sight for step in flow.all_steps()):
        return Jumps(jnp.ones(shape[1:], bool), culprits)

    lines = make_lines()
    direction = abs(lines.end - lines.start).mean(axis=0)
    direction = direction * uneven(direction)

    def look(x: Array, cell: Array, offset: Array) -> tuple[Array, Array, Array]:
        here = value_and_change(lambda x: values(parameters, x, offset, direction).ravel(), x, cell)
        return *here, signatures(flow, [*parameters, x, offset, direction], watches)

    found = _search(look, lines, math.prod(shape), flow)
    return Jumps(found.reshape(shape).any(axis=0), culprits)


def uneven(like: Array, skipped: int = 0) -> Array:
    """Weights between 1/2 and 3/2 that no simple sum cancels."""
    turns = np.arange(skipped + 1, skipped + 1 + np.size(like)) * (math.sqrt(5) - 1) / 2
    return jnp.asarray(0.5 + turns.reshape(np.shape(like)) % 1, jnp.result_type(like))


def _with_derivatives(function: Callable, motions: Sequence[Motion], direction: Array) -> Callable:
    """The function's rows, followed by their derivatives along one direction of each motion."""
    if not motions:
        return function
    inner, motion = _with_derivatives(function, motions[:-1], direction), motions[-1]

    def derived(parameters: list, x: Array) -> Array:
        def moved(inputs: tuple[dict[int, Array], Array | None]) -> Array:
            given = [inputs[0].get(*pair) for pair in enumerate(parameters)]
            return inner(given, x if inputs[1] is None else inputs[1])

        own = {index: jnp.asarray(parameters[index]) for index in motion.parameters}
        sizes = lax.stop_gradient({i: jnp.where(p == 0, 1, p) for i, p in own.items()})
        steps = {index: size * uneven(size, 7 * index) for index, size in sizes.items()}
        draw, step = (x, direction) if motion.through_draw else (None, None)
        return jnp.concatenate(value_and_change(moved, (own, draw), (steps, step)))

    return derived


def _choices(step: Step, inputs: Sequence[Any], outputs: Sequence[Any]) -> Sequence[Any]:
    """Arrays that stay the same between an operation's jumps. An unknown one may jump anywhere."""
    if not step.may_jump:
        return [_side_of_pole(step, inputs, outputs)]
    return [choice(step, inputs, outputs)] if step.is_decision else outputs


def _side_of_pole(step: Step, inputs: Sequence[Any], outputs: Sequence[Any]) -> Array:
    if step.name == "tan":
        return jnp.cos(jnp.real(inputs[0])) > 0
    if step.name == "mul":
        return jnp.real(outputs[0]) > 0
    return jnp.real(inputs[1] if step.name == "div" else inputs[0]) > 0


def _watches(flow: Flow, is_followed: Callable[[Step], bool]) -> tuple[Watch, Watch]:
    """One for the steps whose jumps a parameter moves, and one for the other decisions.

    A jump that no parameter moves does no harm, even if it sets off a decision that one does move.
    """
    poles_may_jump = any(step.flattens_pole for step in flow.all_steps())

    def is_singular(step: Step) -> bool:
        return step.cancels_root or (poles_may_jump and step.has_pole)

    def is_suspect(step: Step) -> bool:
        return (step.may_jump or is_singular(step)) and bool(step.moving) and not is_followed(step)

    def is_other(step: Step) -> bool:
        return (step.is_decision or is_singular(step)) and not is_suspect(step)

    return Watch(is_suspect, _choices), Watch(is_other, _choices)


def _search(look: Callable, lines: Lines, columns: int, flow: Flow) -> Array:
    """For each column, whether it jumps."""
    outputs = [v for equation in all_equations(flow.jaxpr) for v in equation.outvars]
    is_double = all(jnp.finfo(v.aval.dtype).bits == 64 for v in outputs if is_inexact(v))
    precision, count = _DOUBLE if is_double else _SINGLE, len(lines.start)
    footprint = max(math.prod(getattr(v.aval, "shape", ())) for v in outputs)
    at_once = _NUMBERS_AT_ONCE // ((_CELLS + 1) * max(footprint, 1))

    def advance(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        def one(inputs: tuple[Array, Array, _Search]) -> _Search:
            return _narrowed(look, *inputs, state[0], precision)

        inputs = jnp.arange(count, dtype=jnp.int32), lines.offset, state[1]
        if at_once >= count:
            return state[0] + 1, jax.vmap(one)(inputs)
        size = 2 ** max(at_once.bit_length() - 1, 0)
        return state[0] + 1, lax.map(one, inputs, batch_size=size)

    def goes_on(state: tuple[Array, _Search]) -> Array:
        return (state[0] < precision.last_round) & any_in_batch(state[1].is_unexplained)

    zeros = jnp.zeros((count, columns))
    ones = jnp.ones(count)
    first = _Search(lines.start, lines.end, ones > 0, ones, zeros == 0, zeros, zeros, zeros)
    found = lax.while_loop(goes_on, advance, (jnp.int32(0), first))[1]

    varies = (found.variation > 0) & (found.variation < jnp.inf)
    usual = jnp.exp(jnp.mean(jnp.log(found.variation), axis=0, where=varies))
    least = precision.smallest_jump * jnp.nan_to_num(usual)
    noise = jnp.max(found.noise, axis=0, where=found.is_crossing[:, None], initial=0)
    is_clear = found.size > _NOISE_MARGIN * (noise + precision.eps * jnp.nan_to_num(usual))
    # A solver's loop jumps by its tolerance at each further turn, which matters only if it adds up.
    if any(step.name == "while" for step in flow.all_steps()):
        is_clear &= found.size * found.crossings[:, None] > least
    return jnp.any(found.is_unexplained & (is_clear | (found.size > least)), axis=0)


def _narrowed(
    look: Callable, line: Array, offset: Array, old: _Search, done: Array, precision: _Precision
) -> _Search:
    """One line after one more round. It follows the decisions first, and then the values."""
    cell = (old.high - old.low) / _CELLS
    points = jnp.stack([*(old.low + index * cell for index in range(_CELLS)), old.high])
    values, slopes, hashes = jax.vmap(look, (0, None, None))(points, cell, offset)
    changes = values[1:] - values[:-1]
    crosses, crosses_other = (hashes[1:] != hashes[:-1]).T

    surprises = abs(changes - jnp.nan_to_num(slopes[1:] + slopes[:-1]) / 2)
    guide = jnp.nan_to_num(surprises[:, line // 2 % values.shape[1]])
    dice = mix((jnp.arange(_CELLS) + _CELLS * (_BLIND_ROUNDS * line + done)).astype(jnp.uint32))
    guide = jnp.where((line % 2 == 1) & (done < _BLIND_ROUNDS), dice.astype(guide.dtype), guide)
    is_last_of_decisions = done == precision.rounds - 1
    by_decisions = jnp.argmax(jnp.where(crosses, guide, -1))
    shares = jnp.where(old.is_unexplained, surprises / old.size, 0)
    by_values = jnp.argmax(jnp.nan_to_num(shares).max(axis=1))
    best = jnp.where(done < precision.rounds, by_decisions, by_values)

    size = abs(changes[best])
    steepest = jnp.nan_to_num(jnp.fmax(abs(slopes[best]), abs(slopes[best + 1])))
    rounding = _ROUNDINGS * precision.eps * abs(values[best])
    is_unexplained = (size > 2 * steepest + rounding) | (done < precision.rounds - 1)
    is_crossing = crosses[best] & ~(crosses_other[best] & is_last_of_decisions)
    is_crossing = old.is_crossing & (is_crossing | (done >= precision.rounds))
    is_calm = ~(crosses | crosses_other) & (jnp.arange(_CELLS) != best)
    noise = jnp.where(is_calm[:, None] & (done >= precision.rounds - 2), surprises, 0).max(axis=0)
    new = _Search(
        points[best],
        points[best + 1],
        is_crossing,
        old.crossings * jnp.where(done < precision.rounds, crosses.sum(), 1),
        old.is_unexplained & is_unexplained & is_crossing,
        size,
        jnp.where(done == 0, jnp.ptp(values, axis=0), old.variation),
        jnp.fmax(old.noise, noise),
    )
    # Right on its jump a function may have no value, as x / abs(x) has none.
    is_on_jump = (done >= precision.rounds) & jnp.any(old.is_unexplained & jnp.isnan(values))
    return choose(is_on_jump, old, new)
