"""The discrete choices in a program, and the boundaries on which they change.

A decision, such as a comparison, changes where a smooth function of its operands passes a fixed
level. That function is its margin, and the margin's gradient says how the boundary lies and moves.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.jaxprs import COMPOSITE, is_inexact
from .._backend.pytrees import choose
from .._streams.stream import mix
from .dependence import DRAW, Flow, Step, union
from .signatures import Walk, containing, hashed, of_run

_COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to"
_RANKINGS = "argmax", "argmin", "sort", "top_k"
# JAX gives reduce_precision a slope of 1, which already stands for its steps.
_ROUNDINGS = "sign", "floor", "ceil", "round", "convert_element_type"
_WITH_MARGINS = *_COMPARISONS, *_RANKINGS, *_ROUNDINGS, "rem", "div", "atan2", "atan2pi"


def choice(step: Step, inputs: Sequence[Any], outputs: Sequence[Any]) -> Array:
    """An array that stays the same between a decision's boundaries."""
    if step.name == "rem":
        return jnp.round((inputs[0] - outputs[0]) / inputs[1])
    if step.name in ("atan2", "atan2pi"):
        return (inputs[0] > 0) & (inputs[1] < 0)
    if step.name == "div":
        return outputs[0] > 0
    if step.name == "sort":
        return jnp.argsort(lax.stop_gradient(inputs[0]), axis=step.equation.params["dimension"])
    if jnp.iscomplexobj(outputs[0]):
        return jnp.stack([jnp.imag(inputs[0]) > 0, jnp.real(inputs[0]) > 0])
    return outputs[-1]


def _margin(step: Step, inputs: Sequence[Any], choices: Sequence[Array]) -> Array:
    """For each entry of a decision, across the boundary between two choices."""
    first, parameters = inputs[0], step.equation.params
    if step.name in _COMPARISONS:
        return first - inputs[1]
    if step.name in _RANKINGS:
        axis = parameters.get("axes", [parameters.get("dimension", parameters.get("axis", -1))])[0]
        places = (x if x.ndim == first.ndim else jnp.expand_dims(x, axis) for x in choices)
        old, new = (jnp.take_along_axis(first, place, axis) for place in places)
        return (old - new).reshape(choices[0].shape)
    return first / inputs[1] if step.name == "rem" else first


def _has_margin(step: Step) -> bool:
    is_complex = any(
        jnp.issubdtype(v.aval.dtype, jnp.complexfloating) for v in step.equation.invars
    )
    has_one_key = step.equation.params.get("num_keys", 1) == 1
    return step.name in _WITH_MARGINS and has_one_key and not (step.is_guard or is_complex)


def _own_steps(flow: Flow) -> Iterator[Step]:
    """Those that autodiff goes through, and so not those of a function with a rule of its own."""
    for step in flow.steps:
        yield step
        may_have_rule = step.name == COMPOSITE and any(map(is_inexact, step.equation.outvars))
        if not (step.name.startswith("custom_") or may_have_rule):
            for inner in step.inner:
                yield from _own_steps(inner)


def _holds_draw(step: Step) -> bool:
    return step.name == "stop_gradient" and bool(union(step.marks) & DRAW)


class Look(NamedTuple):
    """What a function does at one draw."""

    values: Array
    signature: Array
    """A hash of the moving decisions."""
    clearance: Array
    """The sum of the log sizes of the moving comparisons' margins, which dips near a boundary."""


class _Changed(NamedTuple):
    """A decision that differs between two runs."""

    rank: Array
    """The highest rank is kept. It is 0 until one is found."""
    margins: tuple[Array, Array]


class Decisions:
    """Those of a program whose boundaries can be followed."""

    def __init__(self, flow: Flow) -> None:
        self.flow, steps = flow, list(_own_steps(flow))
        found = [step for step in steps if step.is_decision and _has_margin(step)]
        self._all = {id(step) for step in found}
        self._holds = {id(step) for step in steps if _holds_draw(step)}
        self.moving = union(step.moving for step in found)
        """The bits of the inputs that move a boundary."""
        self.has_while = any(step.name == "while" for step in steps)
        self.holds_draw = bool(self._holds)
        # A jump that the user has stopped, as in a straight-through estimator, must not be added.
        later = steps[next((i for i, x in enumerate(steps) if self.moves(x)), len(steps)) :]
        is_stopped = any(id(step) in self._holds and step.moving for step in later)
        is_hidden = any(step.moving and step.jumps_out_of_sight for step in flow.all_steps())
        calls_host = any(step.name.endswith("_callback") for step in steps if step.moving)
        self.can_follow = not (is_stopped or is_hidden or calls_host)

    def includes(self, step: Step) -> bool:
        return id(step) in self._all

    def moves(self, step: Step) -> bool:
        return self.includes(step) and bool(step.moving)

    def look(self, inputs: Sequence[Any]) -> Look:
        def visit(step: Step, inputs: list, outputs: list, state: tuple) -> tuple[list, tuple]:
            if not self.moves(step):
                return outputs, state
            given, (signature, clearance) = of_run(inputs, 0), state
            if step.name in _COMPARISONS:
                # A float's bits are a rough logarithm, and far cheaper than the true one.
                sizes = abs(_margin(step, given, ())).astype(jnp.float32)
                bits = lax.bitcast_convert_type(sizes, jnp.int32).astype(jnp.float32)
                clearance += jnp.sum(bits * 2.0**-23 - 127)
            return outputs, (hashed(signature, choice(step, given, of_run(outputs, 0))), clearance)

        walk, start = Walk(1, containing(self.moves), visit), (jnp.uint32(0), jnp.float32(0))
        ((values,),), state = walk.run(self.flow, [(x,) for x in inputs], start)
        return Look(values, *state)

    def margins(self, inputs: Sequence[tuple], salt: Array, holds: bool) -> tuple[Array, Array]:
        """Those of two decisions that differ between two runs, and whether any does.

        The first is the earliest, which is the cause of the rest. The `salt` picks the second from
        all. The margins have the axes (decision, run). `stop_gradient` acts only if `holds`.
        """

        def kept(old: _Changed, ranks: Array, margins: list[Array]) -> _Changed:
            is_best = jnp.arange(len(ranks)) == jnp.argmax(ranks)
            best: Any = tuple(jnp.sum(jnp.where(is_best, x, 0)) for x in margins)
            return choose(ranks.max() > old.rank, _Changed(ranks.max(), best), old)

        def visit(step: Step, inputs: list, outputs: list, state: tuple) -> tuple[list, tuple]:
            if id(step) in self._holds:
                return outputs if holds else inputs, state
            if not self.includes(step):
                return outputs, state
            runs = [(of_run(inputs, index), of_run(outputs, index)) for index in range(2)]
            choices = [lax.stop_gradient(choice(step, *run)) for run in runs]
            differs = jnp.ravel(choices[0] != choices[1])
            if not differs.size:
                return outputs, state
            margins = [_margin(step, given, choices) for given, _ in runs]
            margins = [jnp.broadcast_to(x, choices[0].shape).ravel().astype(float) for x in margins]
            first, other, count = state
            dice = mix(count + jnp.arange(differs.size, dtype=jnp.uint32)) | 1
            first = kept(first, differs.astype(jnp.uint32), margins)
            other = kept(other, jnp.where(differs, dice, 0), margins)
            return outputs, (first, other, count + differs.size)

        walk = Walk(2, containing(lambda step: id(step) in self._all | self._holds), visit)
        nothing = _Changed(jnp.uint32(0), (jnp.zeros(()), jnp.zeros(())))
        *found, _ = walk.run(self.flow, inputs, (nothing, nothing, salt))[1]
        return jnp.array([x.margins for x in found]), found[0].rank > 0
