"""Gibbs sampling, with Metropolis steps for blocks that have no conditional."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.pytrees import PyTree, choose, pytree, replace, static
from .._results.status import Status
from .._streams.labels import Label
from .._streams.stream import derive, key_data_of, stream_of
from .._tracing.closure import Closure, close
from ._hastings import MetropolisHastings, draw_from
from ._kernel import (
    Info,
    Kernel,
    Noise,
    State,
    Stepper,
    check_function,
    close_scalar,
    either,
    example_key,
    ignores_its_key,
    like,
    one_noise,
    promoted,
)
from ._walks import RandomWalk, Walk


@pytree
class Sweeper(Stepper):
    updates: tuple[Any, ...]
    """For each block, a Closure that draws it, or a stepper with the joint density."""
    log_density: Closure | None
    names: tuple[Any, ...] = static()

    @property
    def _steppers(self) -> dict[Any, Any]:
        blocks = zip(self.names, self.updates, strict=True)
        return {name: update for name, update in blocks if isinstance(update, Stepper)}

    def start(self, position: PyTree) -> State:
        """`log_density` is 0 inside the support: blocks compute their own at each step."""
        densities = [self.log_density, *(s.log_density for s in self._steppers.values())]
        total = sum((density(position) for density in densities if density), jnp.zeros(()))
        return State(position, jnp.where(jnp.isfinite(total), 0, total))

    def move(self, noise: Noise, state: State, tuning: PyTree) -> tuple[State, Info]:
        position, rates, is_bad = dict(state.position), {}, jnp.array(False)
        stream = stream_of(key_data_of(noise.key))
        for index, (name, update) in enumerate(zip(self.names, self.updates, strict=True)):
            own = one_noise(derive(stream, Label.GIBBS_BLOCK, index), getattr(update, "normals", 0))
            if isinstance(update, Closure):
                new = update(own.key, position)
                bad = jnp.array([_failed(leaf).any() for leaf in jax.tree.leaves(new)]).any()
                position[name], rates[name] = choose(bad, position[name], new), 1.0 - bad
            else:
                joint = functools.partial(_with_block, update.log_density, dict(position), name)
                block = replace(update, log_density=joint)
                moved, (rates[name], bad) = block.move(
                    own, block.start(position[name]), tuning[name]
                )
                position[name] = moved.position
            is_bad |= bad
        return State(position, state.log_density), Info(rates, is_bad)

    def flags(self, chains: State, tuning: PyTree, steps: Any) -> dict[Status, Any]:
        found = [ignores_its_key(draw) for draw in self.updates if isinstance(draw, Closure)]
        for name, block in self._steppers.items():
            own = State(chains.position[name], jax.vmap(block.log_density)(chains.position))
            found.append(block.flags(own, tuning[name], steps))
        return either(*found)

    def first_tuning(self, positions: PyTree) -> Any:
        return {name: block.first_tuning(positions[name]) for name, block in self._steppers.items()}

    def adapted(
        self, tuning: PyTree, positions: PyTree, rates: PyTree, step: Array, steps: Array
    ) -> Any:
        return {
            name: block.adapted(tuning[name], positions[name], rates[name], step, steps)
            for name, block in self._steppers.items()
        }


def _with_block(log_density: Closure, position: dict, name: Any, value: Any) -> Array:
    return log_density(position | {name: value})


def _failed(draw: Array) -> Array:
    is_integer = jnp.issubdtype(draw.dtype, jnp.signedinteger)
    return draw == jnp.iinfo(draw.dtype).min if is_integer else ~jnp.isfinite(draw)


@dataclasses.dataclass(frozen=True, eq=False)
class Gibbs(Kernel):
    """Update each entry of a dict in turn, given the others.

    Args:
        conditionals: For each name, in the order of the sweep, one of three things. A function
            from the whole state to that block's distribution. A function `(key, state)` that
            returns its new value. Or a `RandomWalk`, `Langevin` or `MetropolisHastings`, whose
            `log_density` takes the whole state and whose steps move that block alone.
        log_density: The joint log density. With it, each block that `conditionals` leaves out
            gets an adaptive random walk.

    Example:
        >>> import jax, jaxmc as mc
        >>> kernel = mc.mcmc.Gibbs({
        ...     "x": lambda state: mc.Normal(0.6 * state["y"], 0.8),
        ...     "y": lambda state: mc.Normal(0.6 * state["x"], 0.8),
        ... })
        >>> draws = mc.mcmc.sample(jax.random.key(0), kernel, {"x": 0, "y": 0}, 10_000).draws
        >>> print(f"{(draws['x'] * draws['y']).mean():.1f}")
        0.6
    """

    conditionals: Mapping[Any, Any]
    log_density: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.conditionals, Mapping):
            raise TypeError(
                "Gibbs: `conditionals` must be a dict from the names in the state to functions; "
                f"got {self.conditionals!r}."
            )
        for name, rule in self.conditionals.items():
            if not isinstance(rule, Walk | MetropolisHastings):
                check_function(rule, "Gibbs", f"conditionals[{name!r}]")
        if self.log_density is not None:
            check_function(self.log_density, "Gibbs", "log_density")

    def _rules(self, position: PyTree) -> dict[Any, Any]:
        if not isinstance(position, dict) or not self.conditionals.keys() <= position.keys():
            raise ValueError(
                f"Gibbs: `initial` must be a dict with the names {list(self.conditionals)}; got "
                f"shapes {jax.tree.map(jnp.shape, position)}."
            )
        left_out = [name for name in position if name not in self.conditionals]
        if left_out and self.log_density is None:
            raise ValueError(
                f"Gibbs: {left_out} would never move. Give each a conditional, or give Gibbs the "
                "joint `log_density` for Metropolis steps."
            )
        return {**self.conditionals, **{name: RandomWalk(self.log_density) for name in left_out}}

    def _bound(self, position: PyTree) -> tuple[Stepper, Any]:
        rules, position = self._rules(position), dict(position)
        labels = {name: f"conditionals[{name!r}]" for name in rules}
        for name, rule in rules.items():
            if isinstance(rule, Walk | MetropolisHastings):
                position[name] = rule._prepared(position[name])
            else:
                draw = functools.partial(_draw_block, rule, position, name, labels[name])
                position[name] = promoted(position[name], draw, labels[name])

        def bound(name: Any, rule: Any) -> Any:
            if isinstance(rule, Walk | MetropolisHastings):
                joint = close_scalar(rule.log_density, "log_density", position)
                return rule._for(joint, position[name])

            def draw(key: Array, position: dict) -> Any:
                return like(
                    draw_from(rule, key, position, labels[name]), position[name], labels[name]
                )

            return close(draw, labels[name], example_key(), position)

        joint = self.log_density and close_scalar(self.log_density, "log_density", position)
        return Sweeper(tuple(bound(*item) for item in rules.items()), joint, tuple(rules)), position


def _draw_block(rule: Any, position: dict, name: Any, label: str, key: Array, value: Any) -> Any:
    return draw_from(rule, key, position | {name: value}, label)
