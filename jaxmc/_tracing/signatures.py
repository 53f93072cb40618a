"""Running a program while watching what chosen operations in it do."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.jaxprs import COMPOSITE, is_literal, opened, run_equation, scan_sizes
from .._streams.stream import mix
from .dependence import Flow, Step

# `mix` keeps 0 as it is. Without this, paths that differ by a first False would hash alike.
_SALT = 0x61C88647


class Walk(NamedTuple):
    """Runs a program on several inputs in step. Each value is a tuple, with an entry for each run.

    All the runs take the branches and the turns of the first.
    """

    runs: int
    opens: Callable[[Step], bool]
    """Whether to go through a loop or a call, and not run it whole."""
    visit: Callable[[Step, list, list, Any], tuple[list, Any]]
    """From any other step, its inputs, its outputs and a state, to the outputs and the state."""

    def run(self, flow: Flow, inputs: Sequence[tuple], state: Any) -> tuple[list, Any]:
        """`inputs` start with the constants of an open jaxpr."""
        jaxpr, constants = opened(flow.jaxpr)
        variables = [*jaxpr.constvars, *jaxpr.invars]
        given = [*((x,) * self.runs for x in constants), *inputs]
        values = dict(zip(reversed(variables), reversed(given), strict=False))

        def read(variables: Sequence[Any]) -> list:
            return [(v.val,) * self.runs if is_literal(v) else values[v] for v in variables]

        for step in flow.steps:
            given = read(step.equation.invars)
            if step.inner and self.opens(step):
                outputs, state = self._run_inside(step, given, state)
            else:
                runs = 1 if all(x[0] is x[-1] for x in given) else self.runs
                each = [run_equation(jaxpr, step.equation, of_run(given, i)) for i in range(runs)]
                outputs = list(zip(*each * (self.runs // runs), strict=True))
                outputs, state = self.visit(step, given, outputs, state)
            values.update(zip(step.equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars), state

    def _run_inside(self, step: Step, inputs: list, state: Any) -> tuple[list, Any]:
        if step.name == "cond":
            branches = [lambda x, w, flow=flow: self.run(flow, x, w) for flow in step.inner]
            return lax.switch(inputs[0][0], branches, inputs[1:], state)
        if step.name == "scan":
            return self._scan(step, inputs, state)
        if step.name == "while":
            return self._while(step, inputs, state)
        return self.run(step.inner[0], inputs, state)

    def _scan(self, step: Step, inputs: list, state: Any) -> tuple[list, Any]:
        first, count = scan_sizes(step.equation)

        def body(before: tuple[list, Any], rows: list) -> tuple[tuple[list, Any], list]:
            given = [*inputs[:first], *before[0], *rows]
            outputs, state = self.run(step.inner[0], given, before[1])
            return (outputs[:count], state), outputs[count:]

        options = {name: step.equation.params[name] for name in ("length", "reverse")}
        start = inputs[first : first + count], state
        (carried, state), stacked = lax.scan(body, start, inputs[first + count :], **options)
        return [*carried, *stacked], state

    def _while(self, step: Step, inputs: list, state: Any) -> tuple[list, Any]:
        test, body = step.inner
        for_test = step.equation.params["cond_nconsts"]
        first = for_test + step.equation.params["body_nconsts"]

        def tested(carried: list, state: Any) -> tuple[Array, list, Any]:
            (goes_on,), state = self.run(test, [*inputs[:for_test], *carried], state)
            return goes_on[0], carried, state

        def advance(before: tuple[Array, list, Any]) -> tuple[Array, list, Any]:
            return tested(*self.run(body, [*inputs[for_test:first], *before[1]], before[2]))

        return lax.while_loop(lambda x: x[0], advance, tested(inputs[first:], state))[1:]


def of_run(values: Sequence[tuple], index: int) -> list:
    return [value[index] for value in values]


def containing(selects: Callable[[Step], bool]) -> Callable[[Step], bool]:
    """Whether a loop or a call has such a step inside."""
    return lambda step: any(selects(other) for flow in step.inner for other in flow.all_steps())


class Watch(NamedTuple):
    """Which steps add to one hash, and what each adds, from its inputs and outputs."""

    selects: Callable[[Step], bool]
    reads: Callable[[Step, Sequence[Any], Sequence[Any]], Sequence[Any]]


def signatures(flow: Flow, inputs: Sequence[Any], watches: Sequence[Watch]) -> Array:
    """One word for each watch."""

    def visit(step: Step, inputs: list, outputs: list, hashes: list) -> tuple[list, list]:
        hashes = list(hashes)
        for index, watch in enumerate(watches):
            if watch.selects(step):
                for array in watch.reads(step, of_run(inputs, 0), of_run(outputs, 0)):
                    hashes[index] = hashed(hashes[index], array)
        return outputs, hashes

    walk = Walk(1, containing(lambda step: any(watch.selects(step) for watch in watches)), visit)
    return jnp.stack(walk.run(flow, [(x,) for x in inputs], [jnp.uint32(0)] * len(watches))[1])


def rebuilt(flow: Flow, inputs: Sequence[Any]) -> list:
    """The outputs, with each loop and call inside traced anew for these inputs."""
    walk = Walk(
        1, lambda step: not step.name.startswith(("custom_", COMPOSITE)), lambda _, __, *same: same
    )
    return of_run(walk.run(flow, [(x,) for x in inputs], None)[0], 0)


def hashed(word: Array, array: Any) -> Array:
    """A hash that goes on from `word`."""
    if jnp.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    flat = jnp.ravel(lax.stop_gradient(array))
    if jnp.issubdtype(flat.dtype, jnp.inexact):
        # Adding 0 makes -0 and +0 one number.
        flat = lax.bitcast_convert_type((flat.real + flat.imag + 0).astype(jnp.float32), jnp.uint32)
    places = mix(jnp.arange(1, flat.size + 1, dtype=jnp.uint32))
    words = (
        jnp.where(flat, places, 0) if flat.dtype == bool else mix(flat.astype("uint32") + places)
    )
    return mix(word + jnp.sum(words, dtype=jnp.uint32) + _SALT)
