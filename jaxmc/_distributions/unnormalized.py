"""Targets that are known only up to a constant."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.pytrees import pytree, static
from .._numerics.xla import sum_entries
from .._tracing.form import Entry, Form
from .._tracing.traced import Traced, trace_scalar
from .base import BatchFunction, Distribution, Parameter, Requirement
from .constraints import BOUND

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
        shape: The shape of a draw, for `auto`. Elsewhere it is that of the proposal.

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
    _constraints = {"low": BOUND, "high": BOUND}
    _is_normalised = False

    def __init__(
        self,
        log_density: Callable,
        low: Parameter = -math.inf,
        high: Parameter = math.inf,
        *,
        shape: int | tuple[int, ...] | None = None,
    ) -> None:
        if not callable(log_density):
            raise TypeError(
                f"Unnormalized: `log_density` must be a function of one draw; got {log_density!r}."
            )
        event = None if shape is None else np.broadcast_shapes(shape)
        vars(self).update(log_density=log_density, shape=event)
        self._set(low=low, high=high)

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
            own = Form((Entry(self.event_shape),))
            form = form if own.agrees(form, "shape") else own
        return Target(
            trace_scalar(self.log_density, "log_density", form), self.low, self.high, form
        )


@pytree
class Target(Distribution):
    """An unnormalised density, traced for draws of one form."""

    log_density: Traced
    low: Any
    high: Any
    form: Form = static()
    _is_normalised = False

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.form.shape

    @property
    def _form(self) -> Form:
        return self.form

    @property
    def _footprint(self) -> int:
        return max(self._width, self.log_density.footprint)

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _map_bounds(self, function: Callable[[Array], Any]) -> "Target":
        return Target(self.log_density, function(self.low), function(self.high), self.form)

    def _sampler(self, count: int) -> BatchFunction:
        raise TypeError(_NO_DRAWS)

    def _density(self) -> BatchFunction:
        low, high = (jnp.asarray(bound)[..., None] for bound in self._support())
        inner = jnp.clip(0.0, low + 1, high - 1)
        inner = jnp.where(high - low < jnp.inf, low / 2 + high / 2, inner)

        def log_density(x: Array) -> Array:
            outside = (x < low) | (x > high)
            values = self.log_density(jnp.where(outside, inner, x))[0]
            return jnp.where(sum_entries(outside.astype(x.dtype)) > 0, -jnp.inf, values)

        return log_density
