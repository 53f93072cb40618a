"""Many chains in one compiled loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_count, is_traced
from .._backend.autodiff import refuse_derivative
from .._backend.control_flow import update_if
from .._backend.pytrees import PyTree, choose, pytree, same_structure
from .._backend.xla.compiling import CpuProgram
from .._backend.xla.loops import Phase, first_steps, phases, steps_in_a_block
from .._results.advice import ADVICE
from .._results.printing import format_flags
from .._results.reporting import warn
from .._results.status import Status, status_from
from .._streams.stream import key_data_of, stream_of
from .._tracing.public import public
from ._foreign import bind
from ._kernel import State, Stepper, as_position, make_noise

# This many steps let a random walk learn its scale and covariance in a few dozen dimensions.
_WARMUP = 2000
# Running totals are computed anew after each block of steps, so it must not be too long.
_LONGEST_BLOCK = 256
_ADVICE = ADVICE | {
    Status.NONFINITE: (
        "The density, its gradient or a draw was NaN or +inf at {n_nonfinite:,} proposals, and "
        "they were rejected. If they lie outside the support, return -inf there, with jnp.where."
    ),
}


class ChainsState(NamedTuple):
    """Where all the chains stand. Give it to `sample` as `initial` to go on."""

    chains: State
    tuning: PyTree
    steps: Array


class ChainsRun(NamedTuple):
    records: PyTree
    state: ChainsState
    acceptance_rate: PyTree
    n_nonfinite: Array


@pytree
class Chains:
    """What `sample` drew. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        draws: The kept states, each leaf with shape `(chains, n, ...)`.
        acceptance_rate: For each chain, after warm-up. For `Gibbs`, a dict of them by block.
        n_nonfinite: For each chain, how many proposals were rejected for a NaN or +inf density.
        state: The final state with its tuning. Give it to `sample` as `initial` to go on.
        best: For `Boltzmann`, the state of lowest cost that any chain saw.
        status: The `Status` flags, as the bits of an integer. Mixing is judged by `estimate`.

    Example:
        >>> import jax, jaxmc as mc
        >>> kernel = mc.mcmc.RandomWalk(lambda x: -((x - 3) ** 2) / 2)
        >>> chains = mc.mcmc.sample(jax.random.key(0), kernel, 0.0, 10_000)
        >>> print(chains.draws.shape, chains.ok)
        (4, 10000) True
    """

    draws: Any
    acceptance_rate: PyTree
    n_nonfinite: Array
    state: ChainsState
    best: PyTree
    status: Array

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.status == 0

    def __repr__(self) -> str:
        text = f"draws of shape {jax.tree.map(jnp.shape, self.draws)}"
        if not is_traced(self):
            rates = jax.tree.map(lambda x: round(float(np.mean(x)), 2), self.acceptance_rate)
            text += f"; acceptance rate {rates}{format_flags(self.status)}"
        return f"Chains ({text})"


@public
def sample(
    key: Array,
    kernel: Any,
    initial: PyTree,
    n: int | float,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    per_chain: bool = False,
) -> Chains:
    """Run Markov chains, and keep `n` draws of each.

    Args:
        key: A JAX PRNG key.
        kernel: One of jaxmc's, or any object with `init(position)` and `step(key, state)`, such
            as BlackJAX's.
        initial: The state at which every chain starts, which must be inside the support; or the
            `state` of an earlier result.
        n: The number of draws to keep from each chain.
        chains: The number of chains: 4 by default, or as many as `initial` has.
        warmup: The number of first steps, which adapt the kernel and are dropped: 2,000 by default,
            or none when going on from a `state`.
        thin: Keep one draw in this many steps.
        per_chain: Whether `initial` has a start for each chain along its first axis. Starts that
            lie apart let `estimate` see chains that disagree.

    Returns:
        A `Chains`, whose `draws` have shape `(chains, n, ...)`.

    Example:
        >>> import jax, jaxmc as mc
        >>> kernel = mc.mcmc.RandomWalk(lambda x: -((x - 3) ** 2) / 2)
        >>> chains = mc.mcmc.sample(jax.random.key(0), kernel, 0.0, 10_000)
        >>> print(f"{mc.mcmc.estimate(lambda x: x, chains.draws).value:.0f}")
        3
    """
    key_data, kept, thin = key_data_of(key), as_count(n, "n", 1), as_count(thin, "thin", 1)
    usual = 0 if isinstance(initial, ChainsState) else _WARMUP
    warmup = as_count(usual if warmup is None else warmup, "warmup", 0)
    check_steps(warmup + kept * thin)
    stepper, state = begin(kernel, initial, chains, per_chain, 4)
    result = _compiled(stepper, key_data, state, warmup, thin, kept=kept)
    warn_of(result)
    return result


def check_steps(steps: int) -> None:
    if steps >= 2**31:
        raise ValueError(f"One call takes fewer than 2^31 steps; got {steps:,}. Use more chains.")


def warn_of(result: Any) -> None:
    if not is_traced(result):
        warn(int(result.status), _ADVICE, n_nonfinite=int(result.n_nonfinite.sum()))


def begin(
    kernel: Any, initial: PyTree, chains: Any, per_chain: bool, usual: int
) -> tuple[Stepper, ChainsState]:
    """The stepper and the chains' first state, which must be inside the support."""
    earlier = initial if isinstance(initial, ChainsState) else None
    positions = earlier.chains.position if earlier else as_position(initial)
    count = None if chains is None else as_count(chains, "chains", 1)
    if earlier or per_chain:
        sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(positions)}
        if len(sizes) > 1 or sizes & {(), (0,)} or (count and sizes != {(count,)}):
            raise ValueError(
                f"`initial` must have a start for each of the {count or ''} chains along the first "
                f"axis of every leaf; got shapes {jax.tree.map(jnp.shape, positions)}."
            )
    else:
        positions = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (count or usual, *x.shape)), positions
        )
    stepper, example = bind(kernel, jax.tree.map(lambda x: x[0], positions))
    state = _start(stepper, jax.tree.map(lambda x, y: x.astype(y.dtype), positions, example))
    if earlier:
        # The density is computed anew, in case the target has changed.
        if not same_structure(earlier, state):
            raise ValueError(
                "`initial` is the state of another kind of kernel. Start from its last draws, "
                "`state.chains.position`, with per_chain=True."
            )
        state = earlier._replace(chains=stepper.resumed(state.chains, earlier.chains))
    if not is_traced(logs := state.chains.log_density) and not np.isfinite(logs).all():
        chain = int(np.argmin(np.isfinite(logs)))
        raise ValueError(
            f"`initial` is outside the support: the log density is {logs[chain]} at the start of "
            f"chain {chain}. Start where the density, the cost and any gradient are finite."
        )
    return stepper, state


@jax.jit
def _start(stepper: Stepper, positions: PyTree) -> ChainsState:
    return ChainsState(
        jax.vmap(stepper.start)(positions), stepper.first_tuning(positions), jnp.uint32(0)
    )


def run_chains(
    stepper: Stepper,
    key_data: Array,
    state: ChainsState,
    steps: Any,
    adapting: Any,
    dropped: Any,
    thin: Any,
    kept: int,
    record: Callable[[State], Any],
) -> ChainsRun:
    """Take `steps` steps. The first `adapting` adapt, and the first `dropped` are not recorded."""
    stream, count = stream_of(key_data), len(state.chains.log_density)
    block = steps_in_a_block(count * (stepper.normals + 3), _LONGEST_BLOCK, kept)
    move = jax.vmap(stepper.move, (0, 0, None))

    def run_block(phase: Phase, index: Array, outcome: ChainsRun) -> ChainsRun:
        first = phase.first + index * block
        noise = make_noise(
            stream, state.steps + first.astype(jnp.uint32), block, count, stepper.normals
        )

        def one_step(offset: Array, counts: Any, outcome: ChainsRun) -> ChainsRun:
            records, (chains, tuning, done), rates, n_nonfinite = outcome
            step = first + offset
            chains, info = move(jax.tree.map(lambda x: x[offset], noise), chains, tuning)
            if jax.tree.leaves(tuning):
                facts = chains.position, info.acceptance_rate, step.astype(float), adapting * 1.0
                tuning = update_if(
                    phase.is_early(step), lambda x: stepper.adapted(x, *facts), tuning
                )
            rates = jax.tree.map(
                lambda a, x: a + x * (step >= dropped), rates, info.acceptance_rate
            )
            new = ChainsState(chains, tuning, done), rates, n_nonfinite + info.is_nonfinite
            moved, *totals = choose(counts, new, outcome[1:])
            # A step that does not count repeats the last record, or one that is written later.
            slot = jnp.maximum(step - dropped, 0) // thin
            records = jax.tree.map(
                lambda a, x: lax.dynamic_update_index_in_dim(a, x, slot, 1),
                records,
                record(moved.chains),
            )
            return ChainsRun(records, moved, *totals)

        fresh = outcome._replace(
            acceptance_rate=jax.tree.map(jnp.zeros_like, outcome.acceptance_rate)
        )
        new = first_steps(phase.end - first, block, one_step, fresh)
        return new._replace(
            state=new.state._replace(chains=jax.vmap(stepper.refreshed)(new.state.chains)),
            acceptance_rate=jax.tree.map(jnp.add, outcome.acceptance_rate, new.acceptance_rate),
        )

    noise = jax.eval_shape(
        lambda: jax.tree.map(
            lambda x: x[0], make_noise(stream, state.steps, 1, count, stepper.normals)
        )
    )
    rates = jax.eval_shape(move, noise, state.chains, state.tuning)[1].acceptance_rate
    outcome = ChainsRun(
        jax.tree.map(
            lambda x: jnp.zeros((count, kept, *x.shape[1:]), x.dtype), record(state.chains)
        ),
        state,
        jax.tree.map(lambda x: jnp.zeros(x.shape), rates),
        jnp.zeros(count, jnp.int32),
    )
    for phase in phases(adapting, steps):
        blocks = -(-(phase.end - phase.first) // block)
        outcome = lax.fori_loop(0, blocks, functools.partial(run_block, phase), outcome)
    return outcome._replace(
        state=outcome.state._replace(steps=state.steps + jnp.asarray(steps, jnp.uint32)),
        acceptance_rate=jax.tree.map(lambda x: x / (steps - dropped), outcome.acceptance_rate),
    )


def status_of(stepper: Stepper, start: ChainsState, outcome: ChainsRun) -> Array:
    is_valid = jnp.isfinite(start.chains.log_density).all()
    flags = {
        Status.INVALID_PARAMETER: ~is_valid,
        Status.NONFINITE: outcome.n_nonfinite > 0,
    }
    chains, tuning, steps = outcome.state
    own = stepper.flags(chains, tuning, steps.astype(float) * len(chains.log_density))
    return status_from(flags | {flag: holds & is_valid for flag, holds in own.items()})


def _sample(
    stepper: Stepper, key_data: Array, state: ChainsState, warmup: Array, thin: Array, kept: int
) -> Chains:
    stepper, state = jax.tree.map(_no_derivative, (stepper, state))
    steps = warmup + kept * thin
    valid = jnp.isfinite(state.chains.log_density).all()

    def record(chains: State) -> Any:
        return jax.tree.map(
            lambda x: jnp.where(valid, x, jnp.nan) if x.dtype.kind == "f" else x, chains.position
        )

    outcome = run_chains(stepper, key_data, state, steps, warmup, warmup, thin, kept, record)
    best, status = stepper.best(outcome.state.chains), status_of(stepper, state, outcome)
    return Chains(
        outcome.records, outcome.acceptance_rate, outcome.n_nonfinite, outcome.state, best, status
    )


def _no_derivative(leaf: Array) -> Array:
    reason = "A chain's accepted and rejected steps have no derivative."
    return (
        refuse_derivative(leaf, leaf, reason) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
    )


_compiled = CpuProgram(_sample, static_argnames=("kept",))
