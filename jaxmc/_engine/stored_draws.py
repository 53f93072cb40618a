"""Stored draws as a problem, so that the one loop and its diagnostics serve them too."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.pytrees import pytree, static
from .._distributions.base.distribution import BatchFunction, Distribution
from .._streams.stream import unfold
from .._tracing.form import Form
from .problem import ChunkPosition, Problem

_MOST_RANKED = 4


@pytree
class StoredDraws(Distribution):
    """Draws of shape (numbers in a draw, n), replicate after replicate, with any log weights."""

    draws: Array
    log_weights: Array | None
    form: Form = static()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.form.shape

    @property
    def _form(self) -> Form:
        return self.form

    def _sampler(self, count: int) -> BatchFunction:
        raise TypeError("Stored draws cannot be drawn again.")

    def _tail_draws(self, points: Array) -> Array:
        """Stored draws, picked by their rank in one of their numbers."""
        count, size = self.draws.shape[1], points[0].size
        orders = jnp.argsort(self.draws[:_MOST_RANKED], axis=1)
        rank = jnp.minimum((unfold(points[0]).ravel() * count).astype(jnp.int32), count - 1)
        return self.draws[:, orders[np.arange(size) % len(orders), rank]]

    def _pilot_draws(self, count: int = 256) -> Array:
        spaced = self.draws[:, :: max(self.draws.shape[1] // count, 1)]
        return spaced.reshape(*self.event_shape, -1)


@pytree
class Replay(Problem):
    """A problem whose `dist` is a StoredDraws. A draw here has its log weight as a last row."""

    @property
    def is_weighted(self) -> bool:
        return self._record.log_weights is not None

    @property
    def is_ratio(self) -> bool:
        return self.frame is not None

    @property
    def uses_score(self) -> bool:
        return False

    @property
    def may_hold_draws(self) -> bool:
        return False

    @property
    def may_jump(self) -> bool:
        return self.f.may_jump

    @property
    def stores_draws(self) -> bool:
        return True

    @property
    def probes(self) -> bool:
        return False

    @property
    def _record(self) -> Any:
        return self.dist

    def evaluator(self, scored: bool = False) -> Callable[[Array], Array]:
        def evaluate(draws: Array) -> Array:
            values = draws[: len(self._record.draws)]
            columns = self.columns_at(values.reshape(*self.dist.event_shape, -1))
            return jnp.where(jnp.isnan(values).any(axis=0), jnp.nan, columns)

        return evaluate

    def weight_function(self) -> Callable[[Array], tuple[Array, Array]]:
        origin = 0.0 if self.frame is None else self.frame.log_weight
        return lambda draws: (draws[-1] - origin, draws[-1])

    def draw_function(self, size: int, lanes: int = 1) -> Callable[[ChunkPosition, int], Array]:
        table = self._record.draws
        if self.is_weighted:
            table = jnp.concatenate([table, self._record.log_weights[None]])

        def draw(place: ChunkPosition, pairs: int) -> Array:
            pair = place.position[0].astype(jnp.int32) + jnp.arange(pairs, dtype=jnp.int32)
            index = place.replicate * size + 2 * pair + jnp.arange(2, dtype=jnp.int32)[:, None]
            return jnp.take(table, index, axis=1, mode="clip")

        return draw
