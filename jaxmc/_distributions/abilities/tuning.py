"""Laws that know where they lie, and how a tuner should move and widen them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.pytrees import replace
from ..base.constraints import REAL
from ..base.distribution import Distribution
from ..base.parameters import is_distribution
from .optional import optional

# A normal law has this much mass beyond one standard deviation on each side.
ONE_SIGMA_TAIL = 0.16
# The Fisher information of the log of a normal scale is 2, so this step is a unit one.
LOG_SCALE_UNIT = math.sqrt(0.5)


@optional("_centre")
def centre_of(law: Distribution) -> Array:
    """The mean of each entry, or a location where there is none."""
    return jnp.median(law._pilot_draws(), axis=-1)


@optional("_spread")
def spread_of(law: Distribution) -> Array:
    """The standard deviation of each entry, or a scale where there is none."""
    levels = jnp.array([ONE_SIGMA_TAIL, 1 - ONE_SIGMA_TAIL])
    low, high = jnp.quantile(law._pilot_draws(), levels, axis=-1)
    return jnp.where(high > low, (high - low) / 2, 1)


@optional("_widened")
def widened_law(
    law: Distribution, factor: Array | float, floor: Distribution | None = None
) -> Distribution:
    """A law about `factor` times as wide, and as wide as `floor`, if the family has one."""
    return law


@optional("_usual_family")
def usual_family(law: Distribution) -> str | None:
    """The named proposal that `tune` starts from, if the law's own parameters cannot serve."""
    return next(filter(None, map(usual_family, law._parts())), None)


@optional("_takes_long_steps")
def takes_long_steps(law: Distribution) -> bool:
    """Whether the units of `stepped_law` are exact enough for natural gradient steps of size 1."""
    return True


@optional("_units")
def step_units(law: Distribution) -> dict[str, Array | float]:
    """For each entry, steps of `stepped_law` that differ from the usual ones."""
    return {}


@optional("_stepped")
def stepped_law(law: Any, step: Any, frozen: Any) -> Any:
    """The valid distribution a step away from this one.

    `step` has the leaves' shapes, in units that make the Fisher information about the
    identity: a unit step changes the law as much in every direction. `frozen` has a bool
    for each leaf; the caller puts the frozen parameters back.
    """

    def visit(node: Any, *rest: Any) -> Any:
        return stepped_law(node, *rest) if is_distribution(node) else node

    others = (law._other_fields(), step._other_fields(), frozen._other_fields())
    moved, units = jax.tree.map(visit, *others, is_leaf=is_distribution), step_units(law)
    for name, constraint in law._constraints.items():
        if constraint.shift is not None and not getattr(frozen, name):
            usual = spread_of if constraint is REAL else lambda _: LOG_SCALE_UNIT
            value = getattr(law, name)
            unit = shared_unit(law, value, units[name] if name in units else usual(law))
            moved[name] = constraint.shift(value, getattr(step, name) * unit)
    return replace(law, **moved)


def shared_unit(law: Distribution, parameter: Array, unit_per_entry: Array | float) -> Array:
    """The unit for a parameter that several entries may share: their information adds up."""
    units = jnp.broadcast_to(unit_per_entry, law.event_shape)
    shape = (1,) * (units.ndim - parameter.ndim) + parameter.shape
    shared = tuple(axis for axis, size in enumerate(shape) if size == 1)
    smallest = jnp.min(units, axis=shared, keepdims=True)
    total = jnp.sum(jnp.square(smallest / units), axis=shared, keepdims=True)
    return (smallest / jnp.sqrt(total)).reshape(parameter.shape)
