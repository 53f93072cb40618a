"""The base class of the multivariate normal and t families."""

import abc
import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ...._backend.arguments import as_real
from ...._backend.precision import matmul
from ...._backend.pytrees import replace
from ...._backend.xla.fusion import fusion_barrier
from ...._backend.xla.reductions import sum_entries
from ...._numerics.covariance import is_singular
from ...._streams.normals import standard_normal
from ...abilities.float_limits import coarseness
from ...abilities.tuning import spread_of
from ...base.distribution import Distribution
from ...base.drawable import BatchFunction, Truth
from ...base.parameters import Parameter


class Elliptical(Distribution):
    """The law of loc + L Y, where Y is spherical and L L^T is the parameter named `_MATRIX`."""

    loc: Array
    _MATRIX: ClassVar[str]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.loc.shape

    @property
    def _matrix(self) -> Array:
        return getattr(self, self._MATRIX)

    @abc.abstractmethod
    def _log_radial(self, square: Array) -> Array:
        """The log density of Y, from its squared length."""

    def _set_elliptical(self, loc: Parameter, matrix: Parameter, **others: Parameter) -> None:
        centre, square = as_real(loc, "loc"), as_real(matrix, self._MATRIX)
        if centre.ndim == 0:
            centre = centre + np.zeros(square.shape[:1], centre.dtype)
        self._set(loc=centre, **{self._MATRIX: square}, **others)

    def _check_shapes(self) -> None:
        if self.loc.ndim != 1 or self.loc.size == 0 or self._matrix.shape != 2 * self.loc.shape:
            raise ValueError(
                f"{self._name}: `loc` must have shape (d,) and `{self._MATRIX}` shape (d, d); got "
                f"{self.loc.shape} and {self._matrix.shape}. For independent entries use a scalar "
                "family, and for a batch of distributions use jax.vmap."
            )

    def _density(self) -> BatchFunction:
        root = jnp.linalg.cholesky(self._matrix)
        whiten = solve_triangular(root, jnp.eye(len(root)), lower=True)
        log_volume = jnp.sum(jnp.log(root.diagonal()))

        def log_density(x: Array) -> Array:
            y = matmul(whiten, x - self.loc[:, None])
            return self._log_radial(sum_entries(y * y)) - log_volume

        return log_density

    def _is_degenerate(self) -> Truth:
        return is_singular(self._matrix)

    def _moves_singular_matrix(self, moves: Self) -> Truth:
        return self._is_degenerate() if moves._matrix else np.False_

    def _centre(self) -> Array:
        return self.loc

    def _spread(self) -> Array:
        return jnp.sqrt(self._matrix.diagonal())

    def _coarseness(self) -> Array:
        return coarseness(jnp.where(self._spread() > 0, abs(self.loc) / self._spread(), 0))

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        matrix = self._matrix * factor**2
        if floor is not None:
            least = (
                floor._matrix if isinstance(floor, Elliptical) else jnp.diag(spread_of(floor) ** 2)
            )
            root = jnp.linalg.cholesky(least)
            # Where the floor is the identity, raise every eigenvalue to at least 1.
            half = solve_triangular(root, matrix, lower=True)
            variances, directions = jnp.linalg.eigh(solve_triangular(root, half.T, lower=True))
            wide_root = matmul(root, directions * jnp.sqrt(jnp.maximum(variances, 1)))
            matrix = matmul(wide_root, wide_root.T)
        return replace(self, **{self._MATRIX: matrix})

    def _stepped(self, step: Self, frozen: Self) -> Self:
        root, change = jnp.linalg.cholesky(self._matrix), step._matrix
        stretch = jnp.tril(change, -1) + jnp.diag(jnp.exp(change.diagonal() * math.sqrt(0.5)))
        moved_root = matmul(root, stretch)
        matrix = {self._MATRIX: matmul(moved_root, moved_root.T)}
        return replace(self, loc=self.loc + matmul(root, step.loc), **matrix)


def correlated_normals(root: Array, points: Array) -> Array:
    """L Z for a block of points."""
    scores = fusion_barrier(lambda: standard_normal(points)).reshape(len(root), -1)
    return matmul(root, scores).reshape(points.shape)
