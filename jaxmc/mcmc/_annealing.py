"""Sampling from exp(-lambda * cost) with a user's move, at a fixed lambda or a rising one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_count, as_real, is_traced
from .._backend.precision import limits
from .._backend.pytrees import PyTree, choose, pytree, replace
from .._backend.xla.compiling import CpuProgram
from .._results.printing import format_flags
from .._results.status import Status
from .._streams.labels import Label
from .._streams.stream import derive, key_data_of, stream_of
from .._tracing.closure import Closure, close
from .._tracing.public import public
from ._kernel import (
    Info,
    Kernel,
    Noise,
    State,
    Stepper,
    check_function,
    close_scalar,
    decide,
    example_key,
    ignores_its_key,
    like,
    make_noise,
    promoted,
)
from ._sample import ChainsState, begin, check_steps, run_chains, status_of, warn_of

# The history has this many moments, which is enough for a plot.
_HISTORY = 200
# A walk of this many steps shows the sizes of the changes in cost, for the default temperatures.
_PILOT_STEPS = 128


class BestSoFar(NamedTuple):
    best: PyTree
    best_cost: Array
    travelled: Array
    """The sum of the sizes of the changes since the cost was computed, which bounds rounding."""
    is_off: Array


@pytree
class Mover(Stepper):
    """`State.log_density` is minus the cost, whatever lambda is."""

    cost: Closure
    propose: Closure
    """From a key and a position to a new one, and the change in cost or None."""
    ends: Array
    """The first lambda and the last."""
    schedule: Closure | None

    def start(self, position: PyTree) -> State:
        cost = self.cost(position)
        return State(position, -cost, BestSoFar(position, cost, jnp.zeros(()), jnp.array(False)))

    def change(self, key: Array, state: State) -> tuple[Any, Array, Array]:
        position, change = self.propose(key, state.position)
        cost = self.cost(position) if change is None else change - state.log_density
        return position, cost, cost + state.log_density if change is None else change

    def move(self, noise: Noise, state: State, tuning: PyTree) -> tuple[State, Info]:
        position, cost, change = self.change(noise.key, state)
        log_ratio = jnp.where(jnp.isinf(change), -change, -self._lambda(tuning) * change)
        old = State(state.position, jnp.zeros(()), (-state.log_density, 0.0))
        (position, _, (cost, moved), _), info = decide(
            noise, old, State(position, log_ratio, (cost, abs(change)))
        )
        best, best_cost, travelled, is_off = state.memory
        best, best_cost = choose(cost < best_cost, (position, cost), (best, best_cost))
        return State(position, -cost, BestSoFar(best, best_cost, travelled + moved, is_off)), info

    def _lambda(self, progress: Array | None) -> Array:
        if progress is None:
            return self.ends[0]
        if self.schedule is not None:
            return self.schedule(progress)
        first, last = self.ends
        return jnp.where(first == last, first, first * (last / first) ** progress)

    def adapted(
        self, tuning: PyTree, positions: PyTree, rates: PyTree, step: Array, steps: Array
    ) -> Any:
        return (step + 1) / steps

    def refreshed(self, state: State) -> State:
        cost, (best, _, travelled, is_off) = self.cost(state.position), state.memory
        allowed = 1e-3 * travelled + 1024 * limits().eps * abs(cost)
        is_off |= ~(abs(cost + state.log_density) <= allowed)
        return State(state.position, -cost, BestSoFar(best, self.cost(best), 0 * travelled, is_off))

    def resumed(self, fresh: State, earlier: State) -> State:
        return fresh._replace(memory=earlier.memory)

    def best(self, chains: State) -> Any:
        return jax.tree.map(lambda x: x[jnp.argmin(chains.memory.best_cost)], chains.memory.best)

    def flags(self, chains: State, tuning: PyTree, steps: Any) -> dict[Status, Any]:
        return {Status.WRONG_CHANGE: chains.memory.is_off} | ignores_its_key(self.propose)


@dataclasses.dataclass(frozen=True, eq=False)
class Boltzmann(Kernel):
    """Metropolis steps on the law proportional to exp(-inverse_temperature * cost(state)).

    `sample` also returns the `best` state seen.

    Args:
        cost: A function of one state, which is any array or pytree. Infinity forbids a state.
        move: A function `(key, state)` that returns a new state. It must be symmetric: as likely
            to go back as to go there.
        inverse_temperature: The lambda, which is 0 or more.
        gives_change: Whether `move` returns `(new state, its cost less the old one)`, which saves
            computing `cost`. The sums of the changes are checked against it now and then.

    Example:
        >>> import jax, jaxmc as mc
        >>> def move(key, k):
        ...     return k + jax.random.randint(key, (), -3, 4)
        >>> kernel = mc.mcmc.Boltzmann(lambda k: abs(k - 42), move)
        >>> print(mc.mcmc.sample(jax.random.key(0), kernel, 0, 100).best)
        42
    """

    cost: Callable
    move: Callable
    inverse_temperature: Any = 1.0
    gives_change: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_function(self.cost, "Boltzmann", "cost")
        check_function(self.move, "Boltzmann", "move")
        value = as_real(self.inverse_temperature, "inverse_temperature")
        if value.ndim or not (is_traced(value) or 0 <= value < np.inf):
            raise ValueError(f"`inverse_temperature` must be one number, 0 or more; got {value}.")

    def _bound(self, position: PyTree) -> tuple[Stepper, Any]:
        def moved(key: Array, old: Any) -> tuple[Any, Any]:
            result = self.move(key, old)
            if self.gives_change and not (isinstance(result, tuple) and len(result) == 2):
                raise TypeError(
                    "With `gives_change`, `move` must return (new state, change in cost)."
                )
            if not self.gives_change and isinstance(result, tuple) and not isinstance(old, tuple):
                raise TypeError(
                    "`move` returns a tuple. If that has the change in cost, set `gives_change`."
                )
            return result if self.gives_change else (result, None)

        def propose(key: Array, old: Any) -> tuple[Any, Any]:
            new, change = moved(key, old)
            change = None if change is None else jnp.asarray(change, float).reshape(())
            return like(new, old, "move"), change

        position = promoted(position, lambda key, x: moved(key, x)[0], "move")
        cost = close_scalar(self.cost, "cost", position)
        move = close(propose, "move", example_key(), position)
        return Mover(cost, move, jnp.full(2, self.inverse_temperature, float), None), position


@pytree
class Annealed:
    """What `anneal` found. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        best: The state of lowest cost that any chain saw.
        cost: Its cost.
        costs: The lowest cost of each chain. If few agree, a longer run may do better.
        history: Each chain's cost at up to 200 moments, with shape `(chains, moments)`.
        acceptance_rate: For each chain, over the whole run.
        n_nonfinite: For each chain, how many moves were rejected for a NaN cost.
        status: The `Status` flags, as the bits of an integer.

    Example:
        >>> import jax, jaxmc as mc
        >>> def move(key, k):
        ...     return k + jax.random.randint(key, (), -3, 4)
        >>> result = mc.mcmc.anneal(jax.random.key(0), lambda k: abs(k - 42), move, 0, 2000)
        >>> print(result.best, result.cost, result.costs.shape)
        42 0.0 (16,)
    """

    best: PyTree
    cost: Array
    costs: Array
    history: Array
    acceptance_rate: Array
    n_nonfinite: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.status == 0

    def __repr__(self) -> str:
        flags = "" if is_traced(self) else format_flags(self.status)
        return f"Annealed (cost {self.cost!s}{flags})"


@public
def anneal(
    key: Array,
    cost: Callable,
    move: Callable,
    initial: PyTree,
    n: int | float,
    *,
    chains: int | None = None,
    inverse_temperature: Any = None,
    gives_change: bool = False,
    per_chain: bool = False,
) -> Annealed:
    """Look for the state of lowest cost by simulated annealing.

    Args:
        key: A JAX PRNG key.
        cost, move, gives_change: As for `Boltzmann`.
        initial, per_chain: As for `sample`.
        n: The number of steps in each chain.
        chains: The number of chains: 16 by default, or as many as `initial` has.
        inverse_temperature: By default it rises geometrically, from accepting a typical change to
            refusing a small one. Or give a pair `(first, last)` to rise between, one number to stay
            at, or a function of the share of the run that is done.

    Returns:
        An `Annealed`, with the `best` state and its `cost`.

    Example:
        >>> import jax, jaxmc as mc
        >>> def move(key, k):
        ...     return k + jax.random.randint(key, (), -3, 4)
        >>> print(mc.mcmc.anneal(jax.random.key(0), lambda k: abs(k - 42), move, 0, 2000).best)
        42
    """
    key_data, steps, schedule = key_data_of(key), as_count(n, "n", 1), inverse_temperature
    check_steps(steps)
    stepper, state = begin(
        Boltzmann(cost, move, gives_change=gives_change), initial, chains, per_chain, 16
    )
    if callable(schedule):
        stepper = replace(
            stepper, schedule=close_scalar(schedule, "inverse_temperature", jnp.zeros(()))
        )
    elif schedule is not None:
        ends = as_real(schedule, "inverse_temperature")
        if ends.shape not in ((), (2,)) or not (
            is_traced(ends) or np.all((ends > 0) & (ends < np.inf))
        ):
            raise ValueError(
                "`inverse_temperature` must be a positive number, a pair of them, or a function; "
                f"got {schedule!r}."
            )
        stepper = replace(stepper, ends=jnp.broadcast_to(ends, 2))
    result = _compiled(stepper, key_data, state, steps=steps, automatic=schedule is None)
    warn_of(result)
    return result


def _anneal(
    mover: Mover, key_data: Array, state: ChainsState, steps: int, automatic: bool
) -> Annealed:
    mover, state = lax.stop_gradient((mover, state))
    if automatic:
        pilot = derive(stream_of(key_data), Label.ANNEALING_PILOT)
        mover = replace(mover, ends=_usual_ends(mover, pilot, state.chains))
    thin, state = -(-steps // _HISTORY), state._replace(tuning=jnp.zeros(()))
    outcome = run_chains(
        mover, key_data, state, steps, steps, 0, thin, -(-steps // thin), lambda s: -s.log_density
    )
    chains = outcome.state.chains
    return Annealed(
        mover.best(chains),
        chains.memory.best_cost.min(),
        chains.memory.best_cost,
        outcome.records,
        outcome.acceptance_rate,
        outcome.n_nonfinite,
        status_of(mover, state, outcome),
    )


def _usual_ends(mover: Mover, stream: Array, chains: State) -> Array:
    """Lambdas from the sizes of the changes along a short walk that takes every allowed move."""

    def wander(state: State, key: Array) -> tuple[State, Array]:
        position, cost, change = mover.change(key, state)
        return choose(jnp.isfinite(cost), State(position, -cost), state), abs(change)

    keys = make_noise(stream, jnp.uint32(0), _PILOT_STEPS, len(chains.log_density), 0).key
    sizes = lax.scan(jax.vmap(wander), State(*chains[:2]), keys)[1]
    real = jnp.isfinite(sizes) & (sizes > 64 * limits().eps * abs(chains.log_density))
    small, typical = jnp.nanquantile(jnp.where(real, sizes, jnp.nan), jnp.array([0.02, 0.5]))
    return jnp.nan_to_num(jnp.stack([0.5 / typical, 10 / small]), nan=1.0)


_compiled = CpuProgram(_anneal, static_argnames=("steps", "automatic"))
