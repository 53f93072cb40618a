"""What the diagnostics ask of a distribution: where floats fail it, and where it jumps."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.autodiff import refuse_derivative
from ..._backend.precision import limits
from ..._tracing.closure import Closure
from ..._tracing.traced import Traced
from .alike import of_each
from .drawable import BatchFunction, Drawable, Truth
from .sampling import flat_batch

# Floats lie between eps / 2 and eps apart, relative to their size.
_USUAL_SPACING = 0.75
_MOVING_BOUND = "A law whose draws jump has no derivative by a bound of its support."
_NO_DENSITY = "The draws of this law jump as its parameters move, and it has no density."


class Underflow(NamedTuple):
    """Mass that lies too near an end of the support for a float, and is drawn as the last one."""

    mass: Array
    drawn: Array
    """A draw of that kind."""
    nearby: Array
    """The same draw, some orders of magnitude further from that end."""


class Diagnosable(Drawable):
    """The third layer of `Distribution`. By default each answer is that of the law's parts."""

    _has_kinked_density: ClassVar[bool] = False
    """Whether its own density may bend or jump at a place that a parameter moves."""

    # The limits of floats.

    def _underflows(self) -> list[Underflow]:
        return []

    @property
    def _has_hard_end(self) -> bool:
        """Whether draws may stop at a last float while the points still go on into a tail."""
        return any(part._has_hard_end for part in self._parts())

    def _rounded_coordinates(self) -> np.ndarray:
        """Which coordinates of a point reach a user's function as u, and so lose the upper tail."""
        found = any(part._rounded_coordinates().any() for part in self._parts())
        return np.full(self._score_dimension, found)

    def _skips_counts(self) -> Truth:
        """Whether whole draws are often too large for a float to hold their last digit."""
        return _any(part._skips_counts() for part in self._parts())

    def _coarseness(self) -> Array:
        """The spacing of floats among the draws, over their spread."""
        return jnp.max(jnp.array([0.0, *of_each(lambda part: part._coarseness(), self._parts())]))

    def _is_degenerate(self) -> Truth:
        """Whether some number in a draw is fixed by the others, so that there is no density."""
        return _any(part._is_degenerate() for part in self._parts())

    @property
    def _why_mass_is_missed(self) -> str:
        """A likely cause, if the draws see little of f, for the warning. It may be empty."""
        return ""

    # Derivatives. `moves` is the same law, with a bool for each leaf that says whether it moves.

    @property
    def _jumps(self) -> bool:
        """Whether draws jump as parameters move, so that a pathwise derivative is wrong."""
        return self._form.has("discrete") or any(part._jumps for part in self._parts())

    def _jumps_with(self, moves: Self) -> bool:
        """`_jumps`, if only some parameters move."""
        own = any(jax.tree.leaves([getattr(moves, name) for name in self._constraints]))
        parts = zip(self._parts(), moves._parts(), strict=True)
        return (own and self._jumps) or any(part._jumps_with(moved) for part, moved in parts)

    def _held(self) -> Self:
        """The law with no derivative by what moves its discrete choices. By default that is all."""
        if not self._jumps:
            return self
        bounds: list[Array] = []
        self._map_bounds(bounds.append)
        held = lax.stop_gradient(self)
        return refuse_derivative(held, bounds, _MOVING_BOUND) if bounds else held

    def _log_choices(self, count: int) -> BatchFunction:
        """The map from points to a log probability, whose derivative is what `_held` leaves out."""
        if not self._jumps:
            return lambda points: jnp.zeros(points.shape[1:])
        if not self._has_density:
            return lambda points: refuse_derivative(jnp.zeros(points.shape[1:]), self, _NO_DENSITY)
        sampler, density = lax.stop_gradient(self)._sampler(count), self._density()
        return lambda points: density(flat_batch(sampler(lax.stop_gradient(points)))).reshape(
            points.shape[1:]
        )

    def _moving_entries(self, moves: Self) -> Array | bool:
        """Which numbers in a draw those parameters may move."""
        return True

    def _moves_singular_matrix(self, moves: Self) -> Truth:
        """Whether a covariance moves that is singular, where its root has no derivative."""
        parts = zip(self._parts(), moves._parts(), strict=True)
        return _any(part._moves_singular_matrix(moved) for part, moved in parts)

    def _users_maps(self) -> list[tuple[Traced, Any]]:
        """The user's functions that a draw passes through, each with the law of its argument."""
        return [found for part in self._parts() for found in part._users_maps()]

    @property
    def _closures(self) -> list[Closure]:
        """The user's methods that are part of its structure, and so are no leaves."""
        return []

    @property
    def _has_smooth_density(self) -> bool:
        """Whether the density at a fixed draw is known to be smooth in the parameters."""
        parts = (part._has_smooth_density for part in self._parts())
        return not self._has_kinked_density and all(parts)

    def _tail_draws(self, points: Array) -> Array:
        """Draws for a small block of points that reach into the tails."""
        return self._sampler(points[0].size)(points)


def _any(flags: Iterable[Any]) -> Any:
    """The OR of bools, which stays known under a trace if they all are."""
    return functools.reduce(operator.or_, flags, np.False_)


def coarseness(places: Array) -> Array:
    """The usual spacing of floats over the spread, for centres so many spreads from 0."""
    return _USUAL_SPACING * limits().eps * jnp.max(jnp.nan_to_num(places))
