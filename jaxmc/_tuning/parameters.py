"""Which parameters are tuned, and steps that keep them valid."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._controls.base import BaseControl
from .._distributions.abilities.tuning import stepped_law
from .._distributions.base.distribution import Distribution

Frozen = tuple[bool, ...]
"""For each leaf of the proposal, whether it stays as it is."""


def _segments(name: str) -> list[str]:
    return re.findall(r"\w+", name)


def _matches(name: str, path: str) -> bool:
    wanted, found = _segments(name), _segments(path)
    return bool(wanted) and any(found[i : i + len(wanted)] == wanted for i in range(len(found)))


class Freezing(NamedTuple):
    proposal: Frozen
    coefficients: Frozen
    """For each control."""
    parameters: Frozen
    """For each control. It is true if that has none."""


def resolve_frozen(
    frozen: str | Sequence[str], proposal: Distribution | None, controls: Sequence[BaseControl]
) -> Freezing:
    """What the names freeze."""
    names = [frozen] if isinstance(frozen, str) else frozen
    if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
        raise TypeError(
            f'`frozen` must be a name such as "scale", or a list of names; got {frozen!r}.'
        )
    paths = [
        "proposal" + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(proposal)
    ]
    coefficients = [f"controls[{index}].coefficient" for index in range(len(controls))]
    parameters = [f"controls[{i}].parameters" * bool(c._parameters) for i, c in enumerate(controls)]
    known = [*paths, *coefficients, *filter(None, parameters)]
    for name in names:
        if not any(_matches(name, path) for path in known):
            raise ValueError(
                f"`frozen` names {name!r}, which is no part of any parameter's name. "
                f"The parameters are {', '.join(known)}."
            )

    def named(path: str) -> bool:
        return any(_matches(name, path) for name in names)

    marked = proposal and proposal._map_bounds(lambda _: True)  # type: ignore[arg-type, return-value]
    leaves = zip(paths, jax.tree.leaves(marked), strict=True)
    return Freezing(
        tuple(leaf is True or named(path) for path, leaf in leaves),
        tuple(map(named, coefficients)),
        tuple(not path or named(path) for path in parameters),
    )


def no_step(proposal: Distribution | None, frozen: Frozen) -> list[Array]:
    """Zeros for each leaf that is tuned."""
    leaves = zip(jax.tree.leaves(proposal), frozen, strict=True)
    return [jnp.zeros_like(leaf) for leaf, fixed in leaves if not fixed]


def take_step(proposal: Any, step: list[Array], frozen: Frozen) -> Any:
    """The proposal after a step of `no_step`'s form, in the units of `Distribution._stepped`."""
    if all(frozen):
        return proposal
    leaves, structure = jax.tree.flatten(proposal)
    changes = iter(step)
    full = [
        jnp.zeros_like(x) if fixed else next(changes)
        for x, fixed in zip(leaves, frozen, strict=True)
    ]
    moved = stepped_law(
        proposal, jax.tree.unflatten(structure, full), jax.tree.unflatten(structure, frozen)
    )
    choices = zip(leaves, jax.tree.leaves(moved), frozen, strict=True)
    return jax.tree.unflatten(structure, [old if fixed else new for old, new, fixed in choices])
