"""The event of a tail probability, in place of a traced `f`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.pytrees import pytree
from .._tracing.layout import Layout, Slot


@pytree
class Exceedance:
    """The event score > threshold. A NaN score stays NaN."""

    score: Any
    """A `Traced`."""
    threshold: Array
    may_jump = has_kinks = True
    layout = Layout(jax.tree.structure(0), (Slot((), "b"),))

    @property
    def footprint(self) -> int:
        return self.score.footprint

    def as_written(self, x: Array) -> Array:
        return (self.score.as_written(x) > self.threshold).astype(x.dtype)

    def __call__(self, draws: Array) -> Array:
        scores = lax.stop_gradient(self.score(draws))
        return jnp.where(jnp.isnan(scores), jnp.nan, (scores > self.threshold).astype(scores.dtype))
