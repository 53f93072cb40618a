"""Stratified sampling on a grid, or along a direction."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_count, as_real, is_traced
from .._backend.pytrees import pytree, replace, static
from .._backend.xla.fusion import fusion_barrier
from .._backend.xla.reductions import sum_first
from .._distributions.abilities.scores import score_direction
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._distributions.base.parameters import Parameter
from .._streams.normals import normal_point, standard_normal
from .._streams.stream import independent_points
from .base import Generator, Points, check_size, normal_scores_error, point_in_cell
from .error_models import ErrorModel, PairsInStrata


@pytree
class Stratified(Points):
    """The same number of independent points in each cell of a grid. The error is that within cells.

    Args:
        strata: The number of cells along the first coordinate, or a list of numbers for the first
            few. By default there are about n^(2/3) / 8, shared among the first coordinates, which
            leaves each cell enough draws for the error bar. `n` is rounded down to give each cell
            an even number.
        direction: Stratify `direction @ x` instead, for a normal vector x.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> points = mc.Stratified(direction=jnp.ones(10))
        >>> f = lambda x: jnp.tanh(x.sum())
        >>> est = mc.estimate(jax.random.key(0), f, mc.Normal(jnp.zeros(10)), 1e5, points=points)
        >>> print(est.variance < 1e-3)
        True
    """

    strata: tuple[int, ...] | None = static()
    direction: Array | None
    _extends = False

    def __init__(
        self, strata: int | Sequence[int] | None = None, direction: Parameter | None = None
    ) -> None:
        grid = None
        if strata is not None:
            counts = strata if np.ndim(strata) else [strata]
            grid = tuple(as_count(count, "strata", 1) for count in counts)  # type: ignore[union-attr]
        if direction is not None:
            direction = as_real(direction, "direction")
            if not is_traced(direction) and not (np.isfinite(direction).all() and direction.any()):
                raise ValueError(
                    f"Stratified: `direction` must be finite and not 0; got {direction}."
                )
            if grid and len(grid) > 1:
                raise ValueError("Stratified: with a `direction`, `strata` must be one number.")
            direction = jnp.asarray(direction)
        vars(self).update(strata=grid, direction=direction)

    @property
    def _error_model(self) -> ErrorModel:
        return PairsInStrata()

    @property
    def _cells(self) -> int:
        return math.prod(self.strata or ())

    def _for_law(self, law: Distribution) -> Points:
        super()._for_law(law)
        if self.direction is not None and self.direction.shape != law.event_shape:
            raise ValueError(
                f"`direction` has shape {self.direction.shape}, but a draw has shape "
                f"{law.event_shape}. Give it one entry for each."
            )
        return self

    def _for_normal_scores(self) -> Points:
        if self.direction is not None:
            raise normal_scores_error(self)
        return self

    def _sampler_of(self, law: Distribution, count: int) -> BatchFunction:
        if self.direction is None:
            return super()._sampler_of(law, count)
        sampler = law._sampler(count)
        direction = lax.stop_gradient(score_direction(law, self.direction))
        return lambda points: sampler(_turned(fusion_barrier(lambda: points), direction))

    def _arranged(self, n: int, dim: int) -> tuple[Points, int]:
        check_size(self, n // 2)
        grid = self.strata or _default_grid(n, dim if self.direction is None else 1)
        cells = math.prod(grid)
        if len(grid) > dim:
            raise ValueError(
                f"Stratified: `strata` has {len(grid)} numbers, but a draw uses {dim} "
                "coordinates. Give fewer."
            )
        if n < 2 * cells:
            raise ValueError(
                f"Stratified: the error bar needs two draws in each of the {cells:,} cells, and "
                f"`n` is {n:,}. Raise it, or lower `strata`."
            )
        return replace(self, strata=grid), n - n % (2 * cells)

    def _generator(self, size: int, dim: int, lanes: int) -> Generator:
        grid = self.strata or ()
        pairs_in_cell = size // (2 * math.prod(grid))

        def generate(stream: Array, position: Array, pairs: int) -> Array:
            points = independent_points(stream, position, dim, pairs)
            pair = position[0] + lax.broadcasted_iota(jnp.uint32, (1, 2, pairs), 2)
            rest, rows = pair // np.uint32(pairs_in_cell), []
            for axis, cells in enumerate(grid):
                rest, cell = jnp.divmod(rest, np.uint32(cells))
                rows.append(point_in_cell(cell, cells, points[axis : axis + 1]))
            return jnp.concatenate([*rows, points[len(grid) :]])

        return generate


def _turned(points: Array, direction: Array) -> Array:
    """Reflect the points' normal scores, so that the first one lies along `direction`."""
    unit = direction / abs(direction).max()
    unit = unit / jnp.linalg.norm(unit)
    mirror = unit + jnp.where(unit[0] < 0, -1, 1) * np.eye(1, len(unit))[0]
    mirror = (mirror * (np.sqrt(2) / jnp.linalg.norm(mirror)))[:, None, None]
    scores = fusion_barrier(standard_normal, points)
    along = fusion_barrier(lambda: sum_first(mirror * scores))
    return fusion_barrier(lambda: normal_point(scores - mirror * along))


def _default_grid(n: int, dim: int) -> tuple[int, ...]:
    """About n^(2/3) / 8 cells, shared evenly among the first coordinates."""
    most = max(int(n ** (2 / 3) / 8), 1)
    # Small primes split evenly among coordinates, and a divisor of n wastes no draw.
    choices: list[list[int]] = [[]]
    for prime in (5, 3, 2):
        powers = range(most.bit_length())
        choices = [c + [prime] * k for c in choices for k in powers]
        choices = [factors for factors in choices if math.prod(factors) <= most]
    near = [factors for factors in choices if 2 * math.prod(factors) > most]
    best = min(near, key=lambda factors: (n % (2 * math.prod(factors)) > 1, -math.prod(factors)))
    grid = [1] * max(min(dim, len(best)), 1)
    for prime in best:
        grid[grid.index(min(grid))] *= prime
    return tuple(sorted(grid, reverse=True))
