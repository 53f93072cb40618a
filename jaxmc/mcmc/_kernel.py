"""What every kernel offers: to users, and to the loop over steps."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.modes import with_usual_modes_in_methods
from .._backend.precision import in_working_precision
from .._backend.pytrees import PyTree, choose, same_structure
from .._backend.xla.fusion import fusion_barrier
from .._distributions.abilities.targets import as_target
from .._distributions.base.distribution import Distribution
from .._engine.diagnostics.rounding import is_rough_density
from .._numerics.elementary import log_of_point
from .._results.status import Status
from .._streams.labels import Label, Role
from .._streams.normals import standard_normal
from .._streams.stream import (
    derive,
    encrypt,
    independent_points,
    key_data_of,
    position_of,
    stream_of,
)
from .._tracing.closure import Closure, close
from .._tracing.form import form_of
from .._tracing.traced import explaining_trace_errors

_KEY_KIND = "threefry2x32"


class State(NamedTuple):
    position: PyTree
    log_density: Array
    memory: PyTree = None
    """What else a kernel keeps for each chain."""
    tuning: PyTree = None
    """What all chains share, and warm-up may change."""


class Info(NamedTuple):
    acceptance_rate: PyTree
    """The chance that the step had of being accepted. For Gibbs, a dict with one for each block."""
    is_nonfinite: Array
    """Whether the density was NaN or +inf at the proposal, which was then rejected."""


class Noise(NamedTuple):
    """The randomness of one step of one chain."""

    normals: Array
    log_uniform: Array
    key: Array


class Stepper(abc.ABC):
    """A kernel whose functions are traced for states of one form. It is a pytree."""

    @property
    def normals(self) -> int:
        """How many normal draws a step takes."""
        return 0

    @abc.abstractmethod
    def start(self, position: PyTree) -> State:
        """One chain's state, without its tuning."""

    @abc.abstractmethod
    def move(self, noise: Noise, state: State, tuning: PyTree) -> tuple[State, Info]: ...

    def first_tuning(self, positions: PyTree) -> Any:
        """For the chains' starts, which lie along the first axis."""
        return None

    def adapted(
        self, tuning: PyTree, positions: PyTree, rates: PyTree, step: Array, steps: Array
    ) -> Any:
        """The tuning after one of `steps` steps of warm-up. The arrays have all the chains."""
        return tuning

    def refreshed(self, state: State) -> State:
        """The state with any running totals computed anew. The loop calls it now and then."""
        return state

    def resumed(self, fresh: State, earlier: State) -> State:
        """The chains to go on with, from their last state and a new start at the same place."""
        return fresh

    def best(self, chains: State) -> Any:
        return None

    def flags(self, chains: State, tuning: PyTree, steps: Any) -> dict[Status, Any]:
        """The flags for the chains' last states, after a total of `steps` steps."""
        return {Status.COARSE_DRAWS: is_rough_density(chains.log_density, steps)}


def ignores_its_key(move: Closure) -> dict[Status, Any]:
    return {Status.FIXED_KEY: move.program.flow.has_fixed_noise}


def either(*findings: dict[Status, Any]) -> dict[Status, Any]:
    """The flags that are set in any of the findings."""
    flags = {flag for own in findings for flag in own}
    return {flag: jnp.array([jnp.any(own.get(flag, False)) for own in findings]) for flag in flags}


@with_usual_modes_in_methods
class Kernel(abc.ABC):
    """The base class of jaxmc's transition kernels. They hold settings, and no state."""

    def init(self, position: PyTree) -> State:
        """Start one chain.

        Args:
            position: An array, or a pytree of them.

        Returns:
            The chain's state, with the fields `position` and `log_density`.
        """
        stepper, position = self._bound(as_position(position))
        tuning = stepper.first_tuning(jax.tree.map(lambda x: x[None], position))
        return stepper.start(position)._replace(tuning=tuning)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """Take one step of one chain, with no adaptation.

        Args:
            key: A JAX PRNG key.
            state: A state from `init` or from an earlier step.

        Returns:
            The new state, and a record with the step's `acceptance_rate`.
        """
        return _step(self._bound(state.position)[0], key_data_of(key), state)

    @abc.abstractmethod
    def _bound(self, position: PyTree) -> tuple[Stepper, Any]:
        """The stepper for positions like this one, and the position in the dtypes it needs."""


@jax.jit
def _step(stepper: Stepper, key_data: Array, state: State) -> tuple[State, Info]:
    noise = one_noise(derive(stream_of(key_data), Label.SINGLE_STEP), stepper.normals)
    moved, info = stepper.move(noise, state, state.tuning)
    return moved._replace(tuning=state.tuning), info


def make_noise(stream: Array, first: Array, steps: int, chains: int, normals: int) -> Noise:
    """Noise with axes (steps, chains), from the step `first` on."""
    half = -(-chains // 2)

    def draws(role: Role, quantile: Callable, size: int) -> Array:
        # One flat run of points is already in the order of steps, chains and entries.
        position = position_of(first, half * size)
        points = independent_points(stream, position, 1, steps * half * size, role)
        block = fusion_barrier(quantile, points).reshape(2, steps, half, size)
        return block.swapaxes(0, 1).reshape(steps, 2 * half, size)[:, :chains]

    step, chain = (lax.broadcasted_iota(jnp.uint32, (steps, chains), axis) for axis in range(2))
    words = fusion_barrier(
        lambda: jnp.stack(encrypt(stream, Role.CHAIN_KEYS, first + step, chain), axis=-1)
    )
    return Noise(
        draws(Role.CHAIN_NORMALS, standard_normal, normals),
        draws(Role.CHAIN_UNIFORMS, log_of_point, 1)[..., 0],
        jax.random.wrap_key_data(words, impl=_KEY_KIND),
    )


def example_key() -> Array:
    """A key to trace with, of the kind that steps get whatever JAX's default is."""
    return jax.random.key(0, impl=_KEY_KIND)


def one_noise(stream: Array, normals: int) -> Noise:
    return jax.tree.map(lambda x: x[0, 0], make_noise(stream, jnp.uint32(0), 1, 1, normals))


def decide(noise: Noise, old: State, new: State, log_correction: Any = 0.0) -> tuple[State, Info]:
    """Metropolis's rule. `log_correction` is that of the move back over the move there."""
    outside = new.log_density == -jnp.inf
    log_ratio = jnp.where(outside, -jnp.inf, (new.log_density - old.log_density) + log_correction)
    is_bad = jnp.isnan(log_ratio) | (new.log_density == jnp.inf)
    log_ratio = jnp.where(is_bad, -jnp.inf, log_ratio)
    state = choose(noise.log_uniform < log_ratio, new[:3], old[:3])
    return State(*state), Info(jnp.exp(jnp.minimum(log_ratio, 0)), is_bad)


def as_position(position: PyTree) -> Any:
    """Arrays for leaves. A list of plain numbers is one array."""

    def is_numbers(node: Any) -> bool:
        plain = (isinstance(leaf, int | float) for leaf in jax.tree.leaves(node))
        return isinstance(node, list) and all(plain) and not any(isinstance(x, dict) for x in node)

    try:
        arrays = jax.tree.map(jnp.asarray, position, is_leaf=is_numbers)
    except (TypeError, ValueError):
        arrays = None
    if not jax.tree.leaves(arrays):
        raise TypeError(f"`initial` must be a number, an array or a pytree; got {position!r}.")
    return jax.tree.map(lambda x: x.astype(x.dtype), in_working_precision(arrays))


def like(new: Any, old: Any, name: str) -> Any:
    """A proposed value in the dtypes of the present one, whose shapes it must have."""
    new = as_position(new)
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (new, old)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"`{name}` gives a value of shape {shapes[0]}, but the state has shape {shapes[1]}. "
            "Make the two agree."
        )
    return jax.tree.map(lambda x, y: x.astype(y.dtype), new, old)


def promoted(position: PyTree, draw: Callable[[Array, Any], Any], name: str) -> Any:
    """The position, as floats wherever a move gives floats: users write 0 for 0.0."""
    with explaining_trace_errors(name):
        new = jax.eval_shape(lambda x: as_position(draw(example_key(), x)), position)
    if not same_structure(new, position):
        return position
    return jax.tree.map(
        lambda x, y: x.astype(float) if jnp.issubdtype(y.dtype, jnp.floating) else x, position, new
    )


def close_scalar(function: Any, name: str, position: PyTree) -> Closure:
    """A log density or a cost, traced. A distribution stands for its log density."""

    def one_number(x: Any) -> Array:
        value = jnp.asarray(log_density_of(function, x), float)
        if value.size != 1:
            raise TypeError(
                f"`{name}` must return one real number for one state; it returns shape "
                f"{value.shape}. If those are independent terms, return their sum."
            )
        return value.reshape(())

    return close(one_number, name, position)


def log_density_of(target: Any, x: Any) -> Any:
    if not isinstance(target, Distribution):
        return target(x)
    if target._is_normalised:
        return target.log_prob(x)
    form = form_of(x)
    return as_target(target, form)._density()(form.absorb(x, "initial")[..., None])


def check_function(function: Any, owner: str, name: str) -> None:
    if not (callable(function) or isinstance(function, Distribution)):
        raise TypeError(f"{owner}: `{name}` must be a function of one state; got {function!r}.")
