"""What each operation of a program depends on, and which operations can jump.

A mark is an integer whose bits say what a value depends on: the draw, and any inputs that a
derivative moves.
"""

import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.autodiff import HIDDEN_JUMP_SCOPE
from .._backend.jaxprs import is_inexact, is_literal, nested, opened, scan_sizes
from .._streams.stream import STREAM_SCOPE
from . import operations

DRAW = 1
"""The value depends on the draw."""
_JUST_BENT = 2
"""The value comes straight from a kink or a root, as the divisor in x / abs(x) does."""
_PAST_POLE = 4
"""The value has passed a division by something that may change its sign."""
_PAST_ROOT = 8
"""The value has passed a division by a root or a kink, which may touch 0."""
_NOISY = 16
"""The value depends on random numbers that the function draws from a key."""
_SLOPE = 32
"""The value depends on the draw by a path with no bool on it."""
BLEND = 64
"""On such a path, arithmetic has combined several numbers that depend on the draw."""
_DECIDED = 128
"""The value depends on a decision."""
FRESH_DRAW = DRAW | _SLOPE
_FIRST_MOVING_BIT = 8
"""The bits from this one on stand for the inputs that a derivative moves."""
# These operations lay f's values side by side, and keep their entries in order.
_KEEP_ORDER = "concatenate", "reshape", "broadcast_in_dim", "convert_element_type"


def moving_bit(index: int) -> int:
    return 1 << (index + _FIRST_MOVING_BIT)


def union(marks: Any) -> int:
    return functools.reduce(operator.or_, marks, 0)


class Step(NamedTuple):
    """An equation, the marks of its inputs, and the flow through each jaxpr that it runs."""

    equation: Any
    marks: tuple[int, ...]
    inner: tuple["Flow", ...] = ()

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def _real_mark(self) -> int:
        """The union of the marks of those inputs that can vary continuously."""
        pairs = zip(self.marks, self.equation.invars, strict=True)
        return union(mark for mark, variable in pairs if is_inexact(variable))

    @property
    def moving(self) -> int:
        """The bits of the moving inputs that it depends on."""
        return self._real_mark >> _FIRST_MOVING_BIT << _FIRST_MOVING_BIT

    @property
    def _acts_on_draw(self) -> bool:
        return not self.inner and bool(self._real_mark & DRAW)

    @property
    def _is_unknown(self) -> bool:
        """Whether jaxmc does not know it, or it runs a function of the user's that may jump."""
        if self.inner or not self.equation.outvars:
            return False
        if self.name in operations.CALLS or not operations.is_classified(self.name):
            return True
        # The first jaxpr of a linear solve is its matrix, and that of a scatter is its update.
        parts = itertools.islice(nested(self.equation), self.name in operations.CONTINUOUS)
        flows = (follow(part, [DRAW] * len(opened(part)[0].invars)) for part in parts)
        return any(step.may_jump for flow in flows for step in flow.all_steps())

    @property
    def _is_random_choice(self) -> bool:
        """Whether it turns a key and real numbers into noise that need not follow them smoothly."""
        is_smooth = self.name in operations.CONTINUOUS | operations.SEARCHED | operations.DECISIONS
        has_reals = any(map(is_inexact, self.equation.invars))
        return self.makes_noise and has_reals and not (is_smooth or self.inner)

    @property
    def is_decision(self) -> bool:
        """Whether it makes a known discrete choice, from numbers that vary with the draw."""
        if not self._acts_on_draw:
            return False
        if self.name == "convert_element_type":
            return not is_inexact(self.equation.outvars[0])
        if self.name == "reduce_precision":
            digits = jnp.finfo(self.equation.outvars[0].aval.dtype).nmant
            return self.equation.params["mantissa_bits"] < digits
        if self.name == "sort":
            return len(self.marks) > 1
        if self.name == "div":
            return all(mark & DRAW for mark in self.marks) and bool(union(self.marks) & _JUST_BENT)
        if self.name in operations.BRANCH_CUTS:
            return jnp.issubdtype(self.equation.outvars[0].aval.dtype, jnp.complexfloating)
        return self.name in operations.DECISIONS

    @property
    def may_jump(self) -> bool:
        """Whatever is not known to be continuous in the draw counts."""
        if union(self.marks) & DRAW and (self._is_unknown or self._is_random_choice):
            return True
        return self.is_decision or (self._acts_on_draw and self.name in operations.SEARCHED)

    @property
    def has_kink(self) -> bool:
        return (
            self.may_jump
            or self.flattens_pole
            or (self._acts_on_draw and self.name in operations.KINKS)
        )

    @property
    def has_pole(self) -> bool:
        return not self.inner and bool(_pole_marks(self.equation, self.marks))

    @property
    def flattens_pole(self) -> bool:
        """Whether it may turn the two sides of a pole into a jump, as in exp(1 / x)."""
        return (
            self._acts_on_draw
            and self.name in operations.SATURATING
            and bool(self._real_mark & _PAST_POLE)
        )

    @property
    def makes_step_of_pole(self) -> bool:
        """Whether it does that with finite values on both sides, as in arctan(1 / x)."""
        return self.flattens_pole and self.name in operations.SIGMOIDS

    @property
    def cancels_root(self) -> bool:
        """Whether it is a product that may jump as x * rsqrt(x * x) does."""
        both_vary = self.name == "mul" and all(mark & DRAW for mark in self.marks)
        return both_vary and bool(self._real_mark & _PAST_ROOT)

    @property
    def may_blow_up(self) -> bool:
        """Whether it can be infinite at a finite draw."""
        if self.name == "div":
            return bool(self.marks[1] & DRAW)
        if self.name == "integer_pow":
            return self._acts_on_draw and self.equation.params["y"] < 0
        return (
            self._acts_on_draw
            and self.name not in operations.BOUNDED | operations.KINKS | operations.DECISIONS
        )

    @property
    def makes_noise(self) -> bool:
        """Whether it turns a key into random numbers."""
        return _makes_noise(self.equation)

    @property
    def key_places(self) -> list[int]:
        """Which of its inputs hold that key. Without a typed one, they are its first two words."""
        return _typed_keys(self.equation) or list(range(len(self.marks)))[:2]

    @property
    def is_guard(self) -> bool:
        """Whether it is a test for NaN or an infinity."""
        inputs = self.equation.invars
        if self.name not in ("eq", "ne"):
            return self.name == "is_finite"
        return inputs[0] is inputs[1] or (is_literal(inputs[1]) and np.isinf(inputs[1].val).all())

    @property
    def is_one_way(self) -> bool:
        """Whether autodiff may fail on it, in one mode or in both."""
        return self.name in ("while", "custom_vjp_call", "pure_callback", "io_callback")

    @property
    def jumps_out_of_sight(self) -> bool:
        """Whether it decides by such numbers, other than as a guard, or marks a hidden jump."""
        if self.is_decision and HIDDEN_JUMP_SCOPE in str(self.equation.source_info.name_stack):
            return True
        decides = (self.is_decision and not self.is_guard) or self._is_unknown
        return self._is_random_choice or (decides and bool(union(self.marks) & _NOISY))


def _typed_keys(equation: Any) -> list[int]:
    dtypes = (getattr(variable.aval, "dtype", bool) for variable in equation.invars)
    return [i for i, dtype in enumerate(dtypes) if jnp.issubdtype(dtype, jax.dtypes.prng_key)]


def _makes_noise(equation: Any) -> bool:
    name = equation.primitive.name
    if name in operations.NOISE or STREAM_SCOPE in str(equation.source_info.name_stack):
        return True
    return not operations.is_classified(name) and bool(_typed_keys(equation))


class Flow(NamedTuple):
    jaxpr: Any
    """Open or closed, as it was found."""
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def all_steps(self) -> Iterator[Step]:
        for step in self.steps:
            yield step
            for flow in step.inner:
                yield from flow.all_steps()

    def decided_entries(self) -> np.ndarray:
        """For each entry of the first output, whether it may depend on a decision."""
        makers = {id(out): step for step in self.steps for out in step.equation.outvars}

        def entries(variable: Any, mark: int) -> np.ndarray:
            size, step = variable.aval.size, makers.get(id(variable))
            if step and step.name in _KEEP_ORDER and not step.is_decision:
                parts = np.concatenate(list(map(entries, step.equation.invars, step.marks)))
                is_turned = any(map(step.equation.params.get, ("dimension", "dimensions")))
                if len(parts) == size and not is_turned:
                    return parts
            return np.full(size, bool(mark & _DECIDED))

        return entries(opened(self.jaxpr)[0].outvars[0], self.outputs[0])

    @property
    def has_fixed_noise(self) -> bool:
        """Whether it draws random numbers from a key that is the same for every draw."""
        noisy = (step for step in self.all_steps() if step.makes_noise and step.marks)
        return any(not step.marks[step.key_places[0]] & DRAW for step in noisy)


def follow(jaxpr: Any, marks: Sequence[int]) -> Flow:
    """Carry marks through a jaxpr. They are those of its last inputs; earlier ones have none."""
    bare = opened(jaxpr)[0]
    known = dict(zip(reversed(bare.invars), reversed(marks), strict=False))

    def read(variables: Sequence[Any]) -> tuple[int, ...]:
        return tuple(0 if is_literal(v) else known.get(v, 0) for v in variables)

    steps = []
    for equation in bare.eqns:
        inputs = read(equation.invars)
        inner, outputs = _through(equation, inputs)
        known.update(zip(equation.outvars, outputs, strict=True))
        steps.append(Step(equation, inputs, inner))
    return Flow(jaxpr, tuple(steps), read(bare.outvars))


def _through(equation: Any, marks: tuple[int, ...]) -> tuple[tuple[Flow, ...], Sequence[int]]:
    """The flows inside an equation, and the marks of its outputs."""
    name, parameters = equation.primitive.name, equation.params
    if name in operations.CALLS and any(nested(equation)):
        flow = follow(next(nested(equation)), marks)
        return (flow,), flow.outputs
    if name == "cond":
        flows = tuple(follow(branch, marks[1:]) for branch in parameters["branches"])
        alternatives = zip(*(flow.outputs for flow in flows), strict=True)
        return flows, [marks[0] | union(outputs) for outputs in alternatives]
    if name == "scan":
        flow, carried = _loop(parameters["jaxpr"], marks, *scan_sizes(equation))
        return (flow,), [*carried, *flow.outputs[len(carried) :]]
    if name == "while":
        for_test, constants = parameters["cond_nconsts"], parameters["body_nconsts"]
        count = len(equation.outvars)
        body, carried = _loop(parameters["body_jaxpr"], marks[for_test:], constants, count)
        test = follow(parameters["cond_jaxpr"], [*marks[:for_test], *carried])
        return (test, body), [mark | test.outputs[0] for mark in carried]

    mark = union(marks) & ~_JUST_BENT
    if name == "stop_gradient":
        mark &= DRAW | _SLOPE | BLEND | _PAST_POLE | _PAST_ROOT | _NOISY | _DECIDED
    if Step(equation, marks).is_decision:
        mark |= _DECIDED
    if mark & DRAW and _makes_noise(equation):
        mark |= _NOISY
    if name in ("abs", "max", "min", "sqrt"):
        mark |= _JUST_BENT
    mark |= _pole_marks(equation, marks)
    if all(getattr(v.aval, "dtype", None) == np.bool_ for v in equation.outvars):
        mark &= ~(_SLOPE | BLEND)
    elif _blends(name, sum(bool(own & _SLOPE) for own in marks)):
        mark |= BLEND
    # A choice that no draw affects is the same for all nearby parameters.
    return (), [mark if is_inexact(v) or mark & DRAW else 0 for v in equation.outvars]


def _blends(name: str, sloped_inputs: int) -> bool:
    if name in operations.SUMS or name not in operations.CONTINUOUS:
        return sloped_inputs > 0
    return name in operations.ARITHMETIC and sloped_inputs > 1


def _pole_marks(equation: Any, marks: tuple[int, ...]) -> int:
    """The marks that an equation adds by dividing by something that varies with the draw."""
    name = equation.primitive.name
    if name not in ("div", "integer_pow", "pow", "rsqrt", "tan"):
        return 0
    divisor = marks[1] if name == "div" else marks[0]
    if not divisor & DRAW or (name == "integer_pow" and equation.params["y"] >= 0):
        return 0
    if (
        name == "pow"
        and is_literal(power := equation.invars[1])
        and np.all(np.real(power.val) >= 0)
    ):
        return 0
    is_root = name in ("pow", "rsqrt") or divisor & _JUST_BENT
    return _PAST_POLE | (_PAST_ROOT if is_root else 0)


def _loop(body: Any, marks: Sequence[int], first: int, count: int) -> tuple[Flow, list[int]]:
    """The flow through a loop whose `count` inputs from `first` on are carried, and their marks."""
    carried = list(marks[first : first + count])
    while True:
        flow = follow(body, [*marks[:first], *carried, *marks[first + count :]])
        grown = [old | new for old, new in zip(carried, flow.outputs, strict=False)]
        if grown == carried:
            return flow, carried
        carried = grown
