"""The multivariate normal and t families."""

import abc
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._numerics.arrays import as_real, matmul
from .._numerics.covariance import covariance_root, is_singular
from .._numerics.elementary import log1p, stirling_remainder
from .._numerics.pytrees import assemble, pytree, replace
from .._numerics.xla import own_kernel, sum_entries
from .._points.normals import standard_normal
from .base import BatchFunction, Distribution, Parameter, coarseness
from .constraints import COVARIANCE, POSITIVE, REAL
from .gamma import Gamma
from .student_t import StudentT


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

    def _is_degenerate(self) -> Any:
        return is_singular(self._matrix)

    def _moves_singular_matrix(self, moves: Self) -> Any:
        return self._is_degenerate() if moves._matrix else np.False_

    def _centre(self) -> Array:
        return self.loc

    def _spread(self) -> Array:
        return jnp.sqrt(self._matrix.diagonal())

    def _coarseness(self) -> Any:
        return coarseness(jnp.where(self._spread() > 0, abs(self.loc) / self._spread(), 0))

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        matrix = self._matrix * factor**2
        if floor is not None:
            least = (
                floor._matrix if isinstance(floor, Elliptical) else jnp.diag(floor._spread() ** 2)
            )
            root = jnp.linalg.cholesky(least)
            # Where the floor is the identity, raise every eigenvalue to at least 1.
            half = solve_triangular(root, matrix, lower=True)
            variances, directions = jnp.linalg.eigh(solve_triangular(root, half.T, lower=True))
            wide_root = matmul(root, directions * jnp.sqrt(jnp.maximum(variances, 1)))
            matrix = matmul(wide_root, wide_root.T)
        return replace(self, **{self._MATRIX: matrix})

    def _moved(self, step: Self, frozen: Self) -> Self:
        root, change = jnp.linalg.cholesky(self._matrix), step._matrix
        stretch = jnp.tril(change, -1) + jnp.diag(jnp.exp(change.diagonal() * math.sqrt(0.5)))
        moved_root = matmul(root, stretch)
        matrix = {self._MATRIX: matmul(moved_root, moved_root.T)}
        return replace(self, loc=self.loc + matmul(root, step.loc), **matrix)


def correlated_normals(root: Array, points: Array) -> Array:
    """L Z for a block of points."""
    scores = own_kernel(lambda: standard_normal(points)).reshape(len(root), -1)
    return matmul(root, scores).reshape(points.shape)


@pytree
class MultivariateNormal(Elliptical):
    """The normal law of a vector with mean `loc` and covariance matrix `cov`.

    With a singular `cov` it can be drawn from, but has no density.
    """

    loc: Array
    cov: Array
    _constraints = {"loc": REAL, "cov": COVARIANCE}
    _MATRIX = "cov"
    _reach = math.inf

    def __init__(self, loc: Parameter, cov: Parameter) -> None:
        self._set_elliptical(loc, cov)

    @property
    def mean(self) -> Array:
        """The mean of each entry."""
        return self.loc

    @property
    def variance(self) -> Array:
        """The variance of each entry."""
        return jnp.diagonal(self.cov)

    def _sampler(self, count: int) -> BatchFunction:
        root = covariance_root(self.cov)
        return lambda points: self.loc[:, None, None] + correlated_normals(root, points)

    def _from_scores(self, count: int) -> BatchFunction:
        root = covariance_root(self.cov)
        return lambda z: (self.loc[:, None] + matmul(root, z.reshape(len(z), -1))).reshape(z.shape)

    def _score_direction(self, direction: Array) -> Array:
        return matmul(direction, covariance_root(self.cov))

    def _log_radial(self, square: Array) -> Array:
        return -square / 2 - len(self.loc) / 2 * math.log(2 * math.pi)


@pytree
class MultivariateStudentT(Elliptical):
    """The law of loc + X / sqrt(V / df), for a normal X and an independent chi-square V.

    `scale_matrix` is the covariance of X, which SciPy calls `shape`.
    """

    df: Array
    loc: Array
    scale_matrix: Array
    _constraints = {"df": POSITIVE, "loc": REAL, "scale_matrix": COVARIANCE}
    _MATRIX = "scale_matrix"

    def __init__(self, df: Parameter, loc: Parameter, scale_matrix: Parameter) -> None:
        if as_real(df, "df").ndim:
            raise ValueError(f"MultivariateStudentT: `df` must be one number; got {df}.")
        self._set_elliptical(loc, scale_matrix, df=df)

    @property
    def mean(self) -> Array:
        """The mean of each entry; NaN if there is none."""
        return self._marginals.mean

    @property
    def variance(self) -> Array:
        """The variance of each entry; inf if it diverges, and NaN if there is no mean."""
        return self._marginals.variance

    @property
    def _marginals(self) -> StudentT:
        return assemble(StudentT, df=self.df, loc=self.loc, scale=self._spread())

    @property
    def _width(self) -> int:
        return len(self.loc) + 1

    def _sampler(self, count: int) -> BatchFunction:
        root = covariance_root(self.scale_matrix)
        precision = assemble(Gamma, concentration=self.df / 2, rate=self.df / 2)._sampler(count)

        def sample(points: Array) -> Array:
            stretch = own_kernel(lambda: 1 / jnp.sqrt(precision(points[-1:])))
            return self.loc[:, None, None] + correlated_normals(root, points[:-1]) * stretch

        return sample

    def _log_radial(self, square: Array) -> Array:
        half_df, half_d = self.df / 2, len(self.loc) / 2
        # The ratio of gamma functions by Stirling's series, so that nothing large cancels.
        log_peak = (
            (half_df + half_d - 0.5) * log1p(half_d / half_df)
            - half_d * (1 + math.log(2 * math.pi))
            + (stirling_remainder(half_df + half_d) - stirling_remainder(half_df))
        )
        return log_peak - (half_df + half_d) * log1p(square * (1 / self.df))

    def _moved(self, step: Self, frozen: Self) -> Self:
        return replace(super()._moved(step, frozen), df=self.df * jnp.exp(step.df * math.sqrt(0.5)))
