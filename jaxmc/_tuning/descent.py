"""Stochastic gradient descent on the log of a variance, with a fresh batch at each step."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .._backend.pytrees import choose
from .._backend.xla.loops import short_steps
from .._backend.xla.reductions import all_finite

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps
# The result is the mean of the parameters over this last share of the steps.
_AVERAGED_SHARE = 0.25
# Adam's usual 0.999 would remember the first, large gradients for longer than a whole descent.
_SQUARES_DECAY = 0.99
# The variance of one batch is noisy, so only this many times the first counts as divergence.
_DIVERGED_RATIO = 4.0


class Assessment(NamedTuple):
    """What one batch says of the parameters."""

    loss: Array
    """It is -inf if the batch saw only zeros."""
    gradient: Any
    loss_at: Callable[[Any], Array]
    """The loss of other parameters on the same batch, for a line search."""
    log_variance: Array
    n_nonfinite: Array
    state: Any = None
    """Whatever the next assessment needs from this one."""


class Descent(NamedTuple):
    params: Any
    state: Any
    log_variances: Array
    n_nonfinite: Array
    diverged: Array


def default_optimizer(rate: float, steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(rate, steps), b2=_SQUARES_DECAY)


def descend(
    assess: Callable[[Array, Any, Any], Assessment],
    params: Any,
    state: Any,
    optimizer: Optimizer,
    steps: int,
    on_step: Callable | None,
) -> Descent:
    """`assess(index, params, state)` draws the batch of each step."""
    optimizer = _on_plain_parameters(optimizer, params)
    averaged = max(1, round(_AVERAGED_SHARE * steps))

    def step(index: Array, carry: Any) -> Any:
        params, moments, mean, state, history, n_nonfinite = carry
        found = assess(index, params, state)
        extras = {"value": found.loss, "grad": found.gradient, "value_fn": found.loss_at}
        updates, new_moments = optimizer.update(found.gradient, moments, params, **extras)
        new_params = optax.apply_updates(params, updates)
        new_params = jax.tree.map(lambda x, y: jnp.where(jnp.isfinite(x), x, y), new_params, params)
        params, moments = choose(
            all_finite((found.loss, found.gradient)), (new_params, new_moments), (params, moments)
        )
        if on_step is not None:
            jax.debug.callback(on_step, index, found.log_variance)
        share = (index >= steps - averaged) / averaged
        mean = jax.tree.map(lambda total, x: total + share * x, mean, params)
        history = lax.dynamic_update_index_in_dim(
            history, jnp.stack([found.loss, found.log_variance]), index, 1
        )
        return params, moments, mean, found.state, history, n_nonfinite + found.n_nonfinite

    zeros = jax.tree.map(jnp.zeros_like, params)
    carry = params, optimizer.init(params), zeros, state, jnp.zeros((2, steps)), jnp.zeros((), int)
    *_, mean, state, (losses, history), n_nonfinite = short_steps(steps, step, carry)
    return Descent(mean, state, history, n_nonfinite, _has_diverged(losses, averaged))


def _on_plain_parameters(
    optimizer: Optimizer, params: Any
) -> optax.GradientTransformationExtraArgs:
    """`optax.lookahead` wants a slow copy of the parameters, which is kept in the state here."""
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    inner = optax.with_extra_args_support(optimizer)
    synced = optax.LookaheadParams.init_synced
    if not isinstance(jax.eval_shape(inner.init, synced(params)), optax.LookaheadState):
        return inner

    def update(gradient: Any, state: Any, params: Any, **extras: Any) -> tuple[Any, Any]:
        slow, own = state
        updates, own = inner.update(gradient, own, optax.LookaheadParams(params, slow), **extras)
        return updates.fast, (optax.apply_updates(slow, updates.slow), own)

    return optax.GradientTransformationExtraArgs(lambda x: (x, inner.init(synced(x))), update)


def _has_diverged(losses: Array, last: int) -> Array:
    """Whether the last steps are well above the first, which is the warm-up's result."""
    seen = losses > -jnp.inf
    first = losses[jnp.argmax(seen)]
    lost = ~seen[-last:].any() | jnp.isnan(losses[-last:]).any()
    return seen.any() & (lost | (jnp.median(losses[-last:]) > first + jnp.log(_DIVERGED_RATIO)))
