"""Stored draws as a sampler, so that the one loop and its diagnostics serve them too."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.pytrees import pytree, static
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._streams.stream import unfold
from .._tracing.form import Form
from .sampler import ArgumentFunction, ChunkPosition, DensityFunction, DrawFunction, Sampler

# The search for jumps picks draws from the tails of this many coordinates, since each needs a sort.
_MOST_RANKED = 4


@pytree
class StoredDraws(Distribution):
    """Draws of shape (numbers in a draw, n), replicate after replicate, with any log weights."""

    draws: Array
    log_weights: Array | None
    form: Form = static()

    @property
    def _form(self) -> Form:
        return self.form

    def _sampler(self, count: int) -> BatchFunction:
        raise TypeError("Stored draws cannot be drawn again.")

    def _map_bounds(self, function: Callable[[Array], Any]) -> Self:
        return self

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
class StoredSampler(Sampler):
    """Replays stored draws. Each is a flat column, with any log weight as its last row."""

    target: StoredDraws

    @property
    def is_weighted(self) -> bool:
        return self.target.log_weights is not None

    @property
    def can_draw_again(self) -> bool:
        return False

    @property
    def may_jump(self) -> bool:
        return False

    @property
    def stores_draws(self) -> bool:
        return True

    def draw_function(self, size: int, lanes: int = 1) -> DrawFunction:
        table = self.target.draws
        if self.target.log_weights is not None:
            table = jnp.concatenate([table, self.target.log_weights[None]])

        def draw(chunk: ChunkPosition, pairs: int) -> Array:
            pair = chunk.position[0].astype(jnp.int32) + jnp.arange(pairs, dtype=jnp.int32)
            index = chunk.replicate * size + 2 * pair + jnp.arange(2, dtype=jnp.int32)[:, None]
            return jnp.take(table, index, axis=1, mode="clip")

        return draw

    def argument_function(self, holds_arguments: bool = False) -> ArgumentFunction:
        numbers, shape = len(self.target.draws), self.target.event_shape
        # The search for jumps passes draws in their own shape, so a scalar's have no rows.
        return lambda draws: (jnp.atleast_2d(draws)[:numbers].reshape(*shape, -1), None)

    def density_function(self, holds_bounds: bool = False) -> DensityFunction:
        """Only the ratio of the two densities was kept."""
        return lambda draws: (draws[-1], jnp.zeros_like(draws[-1]))

    def with_failures(self, values: Array, arguments: Array) -> Array:
        has_failed = jnp.isnan(arguments).reshape(-1, arguments.shape[-1]).any(axis=0)
        return jnp.where(has_failed, jnp.nan, values)
