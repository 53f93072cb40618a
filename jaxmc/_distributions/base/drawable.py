"""What the loop needs of a distribution: its draws, its density and its support.

Inside the library the batch comes last. A sampler maps a block of points, (dim, rows, columns), to
draws of shape (*event_shape, rows, columns). A density takes (*event_shape, batch).
"""

import abc
import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._streams.stream import independent_points, pilot_stream, start
from ..._tracing.form import Entry, Form
from .parameters import Parameterised

Truth: TypeAlias = Any
"""A Python or NumPy bool where it is known while tracing, and otherwise a traced one."""
BatchFunction = Callable[[Array], Array]
Bound = Array | float
"""A bound on each entry of a draw. It is a Python float where the family fixes it."""


PILOT_DRAWS = 256
"""This many draws give a centre and a spread to about a tenth of the spread."""
MANY_DRAWS = 2**16
"""A law chooses its sampler by the number of draws. This number stands for a long run."""


class Drawable(Parameterised, abc.ABC):
    """A law must define `_sampler`, and either `event_shape` or `_form`. The rest has defaults."""

    _entry: ClassVar[tuple[str, ...]] = ()
    """The measure and the kind of an `Entry`, unless they are continuous and real."""
    _is_normalised: ClassVar[bool] = True
    _follows_points: ClassVar[bool] = True
    """Whether near points give near draws, so that spreading the points out can help."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self._form.shape

    @property
    def _form(self) -> Form:
        return Form((Entry(self.event_shape, *self._entry),))

    @property
    def _point_dimension(self) -> int:
        """How many coordinates of a point one draw uses."""
        return math.prod(self.event_shape)

    @property
    def _key_dimension(self) -> int:
        """How many of the last coordinates only make keys. No proposal moves those."""
        return 0

    @property
    def _score_dimension(self) -> int:
        """How many normal scores a proposal acts on. A law of keys alone gets an idle one."""
        return max(self._point_dimension - self._key_dimension, 1)

    @property
    def _footprint(self) -> int:
        """About how many numbers one draw keeps in memory at once."""
        return max([self._point_dimension, *(part._footprint for part in self._parts())])

    @property
    def _failure(self) -> str:
        """Why a draw may be NaN although the parameters are valid; empty if it cannot."""
        return next((part._failure for part in self._parts() if part._failure), "")

    # These do their set-up once, and return the function that runs for each chunk.

    @abc.abstractmethod
    def _sampler(self, count: int) -> BatchFunction:
        """The map from points to draws, chosen for `count` draws in all."""

    def _density(self) -> BatchFunction:
        """The map from finite draws to log densities."""
        raise TypeError(
            f"This {self._name} has no normalised density, so it has no log_prob, cannot be used "
            "as a proposal, and has no derivative in the score form. As a target it takes only a "
            'named proposal, such as "shift".'
        )

    @property
    def _has_density(self) -> bool:
        try:
            jax.eval_shape(lambda: [self._density()][:0])
        except TypeError:
            return False
        return True

    def _pilot_draws(self, count: int = PILOT_DRAWS) -> Array:
        """A batch of draws that is the same at every call."""
        points = independent_points(pilot_stream(), start(), self._point_dimension, count // 2)
        return self._sampler(count)(points).reshape(*self.event_shape, count)

    def _support(self) -> tuple[Bound, Bound]:
        return -math.inf, math.inf

    def _covers(self, low: Bound, high: Bound) -> Truth:
        """Whether the density is positive all over a box: a Python bool if the families say."""

        def at_most(left: Bound, right: Bound) -> Any:
            if isinstance(left, float) and isinstance(right, float):
                return left <= right
            if any(isinstance(x, float) and x == -math.inf for x in (left, -right)):
                return True
            return jnp.all(left <= right)

        own_low, own_high = self._support()
        return at_most(own_low, low) & at_most(high, own_high)

    def _is_degenerate(self) -> Truth:
        """Whether some number in a draw is fixed by the others, so that there is no density."""
        return any_of(part._is_degenerate() for part in self._parts())


def any_of(flags: Iterable[Truth]) -> Truth:
    """The OR of bools, which stays known under a trace if they all are."""
    return functools.reduce(operator.or_, flags, np.False_)
