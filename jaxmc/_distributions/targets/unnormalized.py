"""Targets that are known only up to a constant."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.arguments import as_real, is_traced
from ..._backend.arrays import xp
from ..._backend.pytrees import choose, pytree, static
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_entries
from ..._numerics.elementary import log1p
from ..._tracing.form import Entry, Form
from ..._tracing.traced import Traced, trace_scalar
from ..base.constraints import BOUND
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound
from ..base.parameters import Parameter, Requirement

# A logistic function of this slope is near the normal CDF, and has no end to its tails.
_LOGISTIC_SLOPE = 1.6
# The exponential map onto a half-line stops here, well inside the range of a float32.
_LARGEST_EXPONENT = 60
_NO_DRAWS = (
    "An Unnormalized target cannot be drawn from. Give `estimate` a `proposal`, or use "
    "jaxmc.auto, jaxmc.Rejection or jaxmc.mcmc."
)


@pytree
class Unnormalized(Distribution):
    """The law proportional to exp(log_density(x)), as a target for weighted draws.

    With it, `estimate` divides by the sum of the weights (self-normalised importance sampling),
    and reports the log of the missing constant as `log_normalizer`.

    Args:
        log_density: A function of one draw. It may be -inf, and of any size.
        low, high: Bounds on the entries. Outside them the density is 0, whatever `log_density` is.
        shape: The shape of a draw, for `auto`. Elsewhere it is that of the proposal. For draws that
            are dicts it is a dict of shapes, and each bound may be a dict for some of its names.

    Example:
        >>> import jax, jaxmc as mc
        >>> target = mc.Unnormalized(lambda x: -((x - 1) ** 2) / 2 - 1e4)
        >>> est = mc.estimate(jax.random.key(0), lambda x: x, target, 1e6, proposal=mc.Cauchy())
        >>> print(f"{est.value:.1f} {est.log_normalizer:.1f}")
        1.0 -9999.1
    """

    log_density: Callable = static()
    low: Array
    high: Array
    shape: tuple[int, ...] | None = static()
    _named: Form | None = static()
    """The form of draws that are dicts. `shape` and the bounds are then flat."""
    _constraints = {"low": BOUND, "high": BOUND}
    _is_normalised = False

    def __init__(
        self,
        log_density: Callable,
        low: Parameter | dict = -math.inf,
        high: Parameter | dict = math.inf,
        *,
        shape: int | tuple[int, ...] | dict | None = None,
    ) -> None:
        if not callable(log_density):
            raise TypeError(
                f"Unnormalized: `log_density` must be a function of one draw; got {log_density!r}."
            )
        named = _form_of_shapes(shape) if isinstance(shape, dict) else None
        if named is not None:
            low, high = (
                _flat_bound(low, "low", named, -np.inf),
                _flat_bound(high, "high", named, np.inf),
            )
            shape = named.shape
        elif isinstance(low, dict) or isinstance(high, dict):
            raise TypeError(
                "Unnormalized: bounds that are dicts need `shape` to be one too, such as "
                'shape={"mu": (), "beta": 3}.'
            )
        event = None if shape is None else np.broadcast_shapes(shape)  # type: ignore[arg-type]
        vars(self).update(log_density=log_density, shape=event, _named=named)
        self._set(low=low, high=high)  # type: ignore[arg-type]

    @property
    def _form(self) -> Form:
        return self._named or super()._form

    @property
    def event_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.shape or (), self.low.shape, self.high.shape)

    def _requirements(self) -> Iterator[Requirement]:
        yield Requirement("low", "less than `high`", self.low < self.high)

    def _sampler(self, count: int) -> BatchFunction:
        raise TypeError(_NO_DRAWS)

    def _as_target(self, form: Form | None) -> Distribution:
        if form is None:
            raise TypeError(_NO_DRAWS)
        if self.shape is not None or self.event_shape not in ((), form.shape):
            own = self._form
            form = form if own.agrees(form, "shape") else own
        return TracedUnnormalized(
            trace_scalar(self.log_density, "log_density", form), self.low, self.high, form
        )


def _form_of_shapes(shapes: dict) -> Form:
    leaves, structure = jax.tree.flatten(shapes, is_leaf=lambda node: not isinstance(node, dict))
    return Form(tuple(Entry(np.broadcast_shapes(leaf)) for leaf in leaves), structure)


def _flat_bound(bound: Any, name: str, form: Form, default: float) -> Any:
    """For all the numbers of a draw, from one number or from a dict that may leave names out."""

    def entries(bound: Any, shapes: Any) -> Iterator[Any]:
        if not isinstance(shapes, dict):
            array = as_real(bound, name)
            yield (jnp if is_traced(array) else np).broadcast_to(array, shapes).ravel()
            return
        if isinstance(bound, dict) and not bound.keys() <= shapes.keys():
            raise ValueError(
                f"Unnormalized: `{name}` has the names {list(bound)}, but `shape` has "
                f"{list(shapes)}."
            )
        for key, inner in shapes.items():
            yield from entries(bound.get(key, default) if isinstance(bound, dict) else bound, inner)

    parts = list(entries(bound, form.describe("shape")))
    return (jnp if is_traced(parts) else np).concatenate(parts)


@pytree
class TracedUnnormalized(Distribution):
    """An unnormalised density, traced for draws of one form."""

    log_density: Traced
    low: Any
    high: Any
    form: Form = static()
    _largest_normal_score = math.inf
    _has_kinked_density = True
    _is_normalised = False

    @property
    def _form(self) -> Form:
        return self.form

    @property
    def _footprint(self) -> int:
        return max(self._point_dimension, self.log_density.footprint)

    def _support(self) -> tuple[Bound, Bound]:
        return self.low, self.high

    def _map_bounds(self, function: Callable[[Array], Any]) -> "TracedUnnormalized":
        return TracedUnnormalized(
            self.log_density, function(self.low), function(self.high), self.form
        )

    def _sampler(self, count: int) -> BatchFunction:
        raise TypeError(_NO_DRAWS)

    def _has_scale(self) -> Any:
        return xp.broadcast_to(xp.isfinite(self.high - self.low), self.event_shape).ravel()

    def _unfolded(self, z: Array) -> tuple[Array, Array]:
        """A map from the real line into the bounds, and the log of its slope, for a flat batch."""
        low, high = (jnp.broadcast_to(x, self.event_shape).reshape(-1, 1) for x in self._support())
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
        room = jnp.where(has_low & has_high, high - low, 1)
        power = jnp.where(has_low & has_high, -_LOGISTIC_SLOPE * abs(z), jnp.where(has_low, z, -z))
        size = jnp.exp(jnp.minimum(power, _LARGEST_EXPONENT))
        gap = room * size / (1 + size)
        cases = (
            (
                jnp.where(z < 0, low + gap, high - gap),
                power + jnp.log(_LOGISTIC_SLOPE * room) - 2 * log1p(size),
            ),
            (
                jnp.where(has_low, low + size, high - size),
                jnp.where(power < _LARGEST_EXPONENT, power, -jnp.inf),
            ),
            (z, jnp.zeros_like(z)),
        )
        return choose(has_low & has_high, cases[0], choose(has_low | has_high, *cases[1:]))

    def _from_normal_scores(self, count: int) -> BatchFunction:
        return lambda z: self._unfolded(z.reshape(len(z), -1))[0].reshape(
            *self.event_shape, *z.shape[1:]
        )

    def _normal_score_density(self, holds_draws: bool = False) -> BatchFunction:
        density = self._density()

        def log_density(z: Array) -> Array:
            x, log_slopes = fusion_barrier(self._unfolded, z)
            log_slope = sum_entries(log_slopes)
            total = density(x.reshape(*self.event_shape, -1)) + log_slope
            return jnp.where(log_slope == -jnp.inf, log_slope, total)

        return log_density

    def _density(self) -> BatchFunction:
        low, high = (jnp.asarray(bound)[..., None] for bound in self._support())
        inner = jnp.clip(0.0, low + 1, high - 1)
        inner = jnp.where(high - low < jnp.inf, low / 2 + high / 2, inner)

        def log_density(x: Array) -> Array:
            outside = (x < low) | (x > high)
            values = self.log_density(jnp.where(outside, inner, x))[0]
            return jnp.where(sum_entries(outside.astype(x.dtype)) > 0, -jnp.inf, values)

        return log_density
