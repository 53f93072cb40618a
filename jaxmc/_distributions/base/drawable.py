"""What the loop needs of a distribution: its draws, its density and its support.

Inside the library the batch comes last. A sampler maps a block of points, (dim, rows, columns), to
draws of shape (*event_shape, rows, columns). A density takes (*event_shape, batch).
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.xla.fusion import fusion_barrier
from ..._streams.normals import log_standard_normal, normal_point
from ..._streams.stream import independent_points, pilot_stream, start
from ..._tracing.form import Entry, Form
from .parameters import Parameterised

Truth: TypeAlias = Any
"""A Python or NumPy bool where it is known while tracing, and otherwise a traced one."""
BatchFunction = Callable[[Array], Array]
Bound = Array | float
"""A bound on each entry of a draw. It is a Python float where the family fixes it."""


PILOT_DRAWS = 256
"""So many draws give a centre and a spread to about a tenth of the spread."""
MANY_DRAWS = 2**16
"""A law chooses its sampler by the number of draws. So many make it choose that for long runs."""


class Drawable(Parameterised, abc.ABC):
    """The second layer of `Distribution`."""

    _entry: ClassVar[tuple[str, ...]] = ()
    """The measure and the kind of an `Entry`, unless they are continuous and real."""
    _is_normalised: ClassVar[bool] = True
    _follows_points: ClassVar[bool] = True
    """Whether near points give near draws, so that spreading the points out can help."""
    _is_region: ClassVar[bool] = False
    """Whether it stands for a region to integrate over, and not for a probability law."""

    @property
    @abc.abstractmethod
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw."""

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

    def _from_normal_scores(self, count: int) -> BatchFunction:
        """`_sampler`, for the points' normal scores. Coordinates for keys stay as they are."""
        sampler, size = self._sampler(count), self._point_dimension - self._key_dimension
        if not self._key_dimension:
            return lambda z: sampler(fusion_barrier(normal_point, z))
        return lambda z: sampler(
            jnp.concatenate([fusion_barrier(normal_point, z[:size]), z[size:]])
        )

    def _normal_score_density(self, holds_draws: bool = False) -> BatchFunction:
        """The log density of the normal scores. They are standard normal for most laws.

        With `holds_draws`, a derivative by the parameters is at a fixed draw, not a fixed score.
        """
        if not self._key_dimension:
            return log_standard_normal
        return lambda z: log_standard_normal(z[: self._score_dimension])

    def _normal_score_density_at(self, z: Array, draws: Array) -> Array:
        """The same, for a batch of scores whose draws are at hand."""
        return self._normal_score_density()(z)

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

    # For the techniques that only some laws allow.

    def _normal_score_direction(self, direction: Array) -> Array:
        """The direction among the points' normal scores along which `direction @ x` grows."""
        raise TypeError(
            f"Stratified: `direction` needs draws from a Normal, a MultivariateNormal or a Mixture "
            f"of them, not from {self._name}. Draw normals, and transform them inside `f`."
        )

    def _outcomes(self) -> tuple[Array, Array]:
        """All the values that a draw can take, along a first axis, and their probabilities."""
        raise TypeError(
            f"Only a law with finitely many values can be summed out, and {self._name} is not one. "
            "Use a Categorical, a Bernoulli of up to 16 entries, or a Binomial of one fixed count."
        )

    # For a region, which turns an expectation into an integral.

    def _integration_factor(self, draws: Array) -> Array | None:
        """What f is multiplied by at each draw in a batch."""
        return None

    def _integral_of(self, constant: float) -> Array | float:
        """The exact answer for a constant f."""
        return constant

    def _is_empty(self) -> Array | np.bool_:
        return np.False_


def draws_from_scores(law: Drawable, count: int = MANY_DRAWS) -> BatchFunction:
    """The map from a batch of normal scores to draws. Any coordinates for keys may follow them.

    A run brings those, since the last digits of a score are no basis for a key. A tuner or a probe
    need not, and its keys are then made from the scores.
    """
    to_draws, keys = law._from_normal_scores(count), law._key_dimension

    def draws(z: Array) -> Array:
        if keys:
            scores, for_keys = jnp.split(z, [law._score_dimension])
            if not len(for_keys):
                for_keys = z[np.arange(keys) % len(z)] + jnp.arange(keys)[:, None] * z[-1]
            z = jnp.concatenate([scores[: law._point_dimension - keys], for_keys])
        return fusion_barrier(to_draws, z[:, None])[..., 0, :]

    return draws
