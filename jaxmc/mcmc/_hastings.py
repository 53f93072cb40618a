"""Metropolis-Hastings with the user's own proposal."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend.pytrees import PyTree, pytree
from .._distributions.base.distribution import Distribution, check_distribution
from .._results.status import Status
from .._tracing.closure import Closure, close, takes_a_key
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
    promoted,
)


@pytree
class Proposer(Stepper):
    log_density: Any
    propose: Closure
    """From a key and a position to a new one, and Hastings's correction."""

    def start(self, position: PyTree) -> State:
        return State(position, self.log_density(position))

    def move(self, noise: Noise, state: State, tuning: PyTree) -> tuple[State, Info]:
        position, log_correction = self.propose(noise.key, state.position)
        return decide(noise, state, self.start(position), log_correction)

    def flags(self, chains: State, tuning: PyTree, steps: Any) -> dict[Status, Any]:
        return super().flags(chains, tuning, steps) | ignores_its_key(self.propose)


@dataclasses.dataclass(frozen=True, eq=False)
class MetropolisHastings(Kernel):
    """Metropolis-Hastings with any proposal, on real or discrete states.

    Args:
        log_density: The log of the target up to a constant, for one state; or a distribution.
        proposal: One of three things. A distribution, for an independence sampler. A function from
            the state to a distribution. Or a function `(key, state)` that returns a new state.
        log_proposal: For the last kind, `log_proposal(new, old)` is the log density of that move.
            Without it, the move must be symmetric.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> target = mc.Gamma(3, 1)
        >>> kernel = mc.mcmc.MetropolisHastings(target, lambda x: mc.LogNormal(jnp.log(x), 1))
        >>> print(f"{mc.mcmc.sample(jax.random.key(0), kernel, 1.0, 10_000).draws.mean():.0f}")
        3
    """

    log_density: Any
    proposal: Any
    log_proposal: Callable | None = None

    def __post_init__(self) -> None:
        check_function(self.log_density, "MetropolisHastings", "log_density")
        check_function(self.proposal, "MetropolisHastings", "proposal")
        if self.log_proposal is not None and not self._is_move:
            raise TypeError(
                "MetropolisHastings: `log_proposal` goes with a `proposal` of the form "
                "proposal(key, state). A distribution brings its own density, so leave it out."
            )

    @property
    def _is_move(self) -> bool:
        return callable(self.proposal) and takes_a_key(self.proposal)

    def _bound(self, position: PyTree) -> tuple[Stepper, Any]:
        position = self._prepared(position)
        log_density = close_scalar(self.log_density, "log_density", position)
        return self._for(log_density, position), position

    def _prepared(self, position: PyTree) -> Any:
        return promoted(
            position, lambda key, x: draw_from(self.proposal, key, x, "proposal"), "proposal"
        )

    def _for(self, log_density: Any, position: PyTree) -> Stepper:
        def log_move(new: Any, old: Any) -> Any:
            if not self._is_move:
                return _law_at(self.proposal, old, "proposal").log_prob(new)
            return 0.0 if self.log_proposal is None else jnp.sum(self.log_proposal(new, old))

        def propose(key: Array, old: Any) -> tuple[Any, Array]:
            new = like(draw_from(self.proposal, key, old, "proposal"), old, "proposal")
            return new, jnp.asarray(log_move(old, new) - log_move(new, old), float)

        return Proposer(log_density, close(propose, "proposal", example_key(), position))


def draw_from(rule: Any, key: Array, position: PyTree, name: str) -> Any:
    """A draw by a distribution, by a function to one, or by a function of a key and the state."""
    if callable(rule) and takes_a_key(rule):
        return rule(key, position)
    return _law_at(rule, position, name).sample(key)


def _law_at(rule: Any, position: PyTree, name: str) -> Distribution:
    law = rule(position) if callable(rule) else rule
    check_distribution(law, f"{name}(state)")
    return law
