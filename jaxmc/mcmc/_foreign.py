"""Kernels of other libraries, such as BlackJAX's, as steppers."""

from typing import Any

import jax
import jax.numpy as jnp

from .._backend.pytrees import PyTree, pytree
from .._tracing.closure import Closure, close
from ._kernel import Info, Kernel, Noise, State, Stepper, example_key


@pytree
class ForeignStepper(Stepper):
    init: Closure
    step: Closure

    def start(self, position: PyTree) -> State:
        return _wrapped(self.init(position))

    def move(self, noise: Noise, state: State, tuning: PyTree) -> tuple[State, Info]:
        own, info = self.step(noise.key, state.memory)
        return _wrapped(own), info

    def resumed(self, fresh: State, earlier: State) -> State:
        return earlier


def bind(kernel: Any, position: PyTree) -> tuple[Stepper, Any]:
    """`Kernel._bound` for any object with `init(position)` and `step(key, state)`."""
    if isinstance(kernel, Kernel):
        return kernel._bound(position)
    if not all(callable(getattr(kernel, name, None)) for name in ("init", "step")):
        raise TypeError(
            "`kernel` must have `init` and `step`, as jaxmc.mcmc.RandomWalk(log_density) and "
            f"BlackJAX's kernels do; got {kernel!r}."
        )

    def step(key: jax.Array, state: Any) -> tuple[Any, Info]:
        state, info = kernel.step(key, state)
        rate = getattr(info, "acceptance_rate", getattr(info, "is_accepted", jnp.nan))
        return state, Info(
            jnp.asarray(rate, float), jnp.asarray(getattr(info, "is_nonfinite", False))
        )

    init = close(lambda x: kernel.init(x), "kernel.init", position)
    state = jax.eval_shape(init, position)
    traced_step = close(step, "kernel.step", example_key(), state)
    return ForeignStepper(init, traced_step), position


def _wrapped(state: Any) -> State:
    log_density = getattr(state, "logdensity", getattr(state, "log_density", 0.0))
    return State(getattr(state, "position", state), jnp.asarray(log_density, float), state)
