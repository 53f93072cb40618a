"""The multivariate normal family."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._numerics.arrays import as_real
from .._numerics.pytrees import pytree, replace
from .._numerics.xla import own_kernel, sum_entries
from .base import BatchFunction, Distribution, Parameter
from .closed_form import standard_normal
from .constraints import COVARIANCE, REAL


def _product(left: Array, right: Array) -> Array:
    # A GPU would otherwise multiply float32 matrices with 10 bits of mantissa.
    return jnp.matmul(left, right, precision="highest")


@pytree
class MultivariateNormal(Distribution):
    """The normal law of a vector with mean `loc` and covariance matrix `cov`."""

    loc: Array
    cov: Array
    _constraints = {"loc": REAL, "cov": COVARIANCE}

    def __init__(self, loc: Parameter, cov: Parameter) -> None:
        centre, matrix = as_real(loc, "loc"), as_real(cov, "cov")
        if centre.ndim == 0:
            centre = centre + np.zeros(matrix.shape[:1], centre.dtype)
        self._set(loc=centre, cov=matrix)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.loc.shape

    @property
    def mean(self) -> Array:
        """The mean of each entry."""
        return self.loc

    @property
    def variance(self) -> Array:
        """The variance of each entry."""
        return jnp.diagonal(self.cov)

    def _check_shapes(self) -> None:
        if self.loc.ndim != 1 or self.loc.size == 0 or self.cov.shape != 2 * self.loc.shape:
            raise ValueError(
                "MultivariateNormal: `loc` must have shape (d,) and `cov` shape (d, d); got "
                f"{self.loc.shape} and {self.cov.shape}. For independent entries use Normal, and "
                "for a batch of distributions use jax.vmap."
            )

    def _sampler(self, count: int) -> BatchFunction:
        root = jnp.linalg.cholesky(self.cov)

        def sample(points: Array) -> Array:
            scores = own_kernel(lambda: standard_normal(points)).reshape(len(root), -1)
            return (self.loc[:, None] + _product(root, scores)).reshape(points.shape)

        return sample

    def _density(self) -> BatchFunction:
        root = jnp.linalg.cholesky(self.cov)
        whiten = solve_triangular(root, jnp.eye(len(root)), lower=True)
        log_peak = -jnp.sum(jnp.log(root.diagonal())) - len(root) / 2 * math.log(2 * math.pi)

        def log_density(x: Array) -> Array:
            z = _product(whiten, x - self.loc[:, None])
            return log_peak - sum_entries(z * z) / 2

        return log_density

    def _centre(self) -> Array:
        return self.loc

    def _spread(self) -> Array:
        return jnp.sqrt(self.variance)

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        cov = self.cov * factor**2
        if floor is None:
            return replace(self, cov=cov)
        is_normal = isinstance(floor, MultivariateNormal)
        root = jnp.linalg.cholesky(floor.cov) if is_normal else jnp.diag(floor._spread())  # type: ignore[attr-defined]
        # Where the floor is the identity, raise every eigenvalue to at least 1.
        relative = solve_triangular(root, solve_triangular(root, cov, lower=True).T, lower=True)
        variances, directions = jnp.linalg.eigh(relative)
        wide_root = _product(root, directions * jnp.sqrt(jnp.maximum(variances, 1)))
        return replace(self, cov=_product(wide_root, wide_root.T))

    def _moved(self, step: Self, frozen: Self) -> Self:
        root = jnp.linalg.cholesky(self.cov)
        stretch = jnp.tril(step.cov, -1) + jnp.diag(jnp.exp(step.cov.diagonal() * math.sqrt(0.5)))
        moved_root = _product(root, stretch)
        return replace(
            self, loc=self.loc + _product(root, step.loc), cov=_product(moved_root, moved_root.T)
        )
