"""What the tuners ask of a distribution: where it lies, and how to move and widen it."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.pytrees import replace
from .constraints import REAL
from .diagnosable import Diagnosable
from .parameters import is_distribution

# A normal law has this much mass beyond one standard deviation on each side.
ONE_SIGMA_TAIL = 0.16
# The Fisher information of the log of a normal scale is 2, so this step is a unit one.
LOG_SCALE_UNIT = math.sqrt(0.5)


class Tunable(Diagnosable):
    """The fourth layer of `Distribution`."""

    _largest_normal_score: ClassVar[Any] = 9.08
    """How far `_from_normal_scores` follows each score, or all. By default, to the last point."""
    _takes_long_steps: ClassVar[bool] = True
    """Whether the units of `_stepped` are exact enough for natural gradient steps of size 1."""

    @property
    def _usual_family(self) -> str | None:
        """The named proposal that `tune` starts from, if the law's own parameters cannot serve."""
        return next(filter(None, (part._usual_family for part in self._parts())), None)

    def _has_scale(self) -> Any:
        """Whether a standard normal score spans the law's whole range: for each score, or all."""
        return True

    def _centre(self) -> Array:
        """The mean of each entry, or a location where there is none."""
        return jnp.median(self._pilot_draws(), axis=-1)

    def _spread(self) -> Array:
        """The standard deviation of each entry, or a scale where there is none."""
        levels = jnp.array([ONE_SIGMA_TAIL, 1 - ONE_SIGMA_TAIL])
        low, high = jnp.quantile(self._pilot_draws(), levels, axis=-1)
        return jnp.where(high > low, (high - low) / 2, 1)

    def _units(self) -> dict[str, Array | float]:
        """For each entry, steps of `_stepped` that differ from the usual ones."""
        return {}

    def _stepped(self, step: Self, frozen: Self) -> Self:
        """The valid distribution a step away from this one.

        `step` has the leaves' shapes, in units that make the Fisher information about the
        identity: a unit step changes the law as much in every direction. `frozen` has a bool
        for each leaf; the caller puts the frozen parameters back.
        """

        def visit(node: Any, *rest: Any) -> Any:
            return node._stepped(*rest) if is_distribution(node) else node

        others = (self._other_fields(), step._other_fields(), frozen._other_fields())
        moved, units = jax.tree.map(visit, *others, is_leaf=is_distribution), self._units()
        for name, constraint in self._constraints.items():
            if constraint.shift is not None and not getattr(frozen, name):
                usual = self._spread if constraint is REAL else lambda: LOG_SCALE_UNIT
                value = getattr(self, name)
                unit = self._unit(value, units[name] if name in units else usual())
                moved[name] = constraint.shift(value, getattr(step, name) * unit)
        return replace(self, **moved)

    def _unit(self, parameter: Array, unit_per_entry: Array | float) -> Array:
        """The unit for a parameter that several entries may share: their information adds up."""
        units = jnp.broadcast_to(unit_per_entry, self.event_shape)
        shape = (1,) * (units.ndim - parameter.ndim) + parameter.shape
        shared = tuple(axis for axis, size in enumerate(shape) if size == 1)
        smallest = jnp.min(units, axis=shared, keepdims=True)
        total = jnp.sum(jnp.square(smallest / units), axis=shared, keepdims=True)
        return (smallest / jnp.sqrt(total)).reshape(parameter.shape)
