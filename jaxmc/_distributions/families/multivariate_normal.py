"""The multivariate normal family."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..._backend.precision import matmul
from ..._backend.pytrees import pytree
from ..._numerics.covariance import covariance_root
from ..base.constraints import COVARIANCE, REAL
from ..base.drawable import BatchFunction
from ..base.parameters import Parameter
from .common.elliptical import Elliptical, correlated_normals


@pytree
class MultivariateNormal(Elliptical):
    """The normal law of a vector with mean `loc` and covariance matrix `cov`.

    With a singular `cov` it can be drawn from, but has no density. Its method
    `probability(key, low, high, n)` gives an `Estimate` of the probability of a box.

    Args:
        loc: The mean: a vector, or one number for all entries.
        cov: The covariance matrix.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.MultivariateNormal(0, [[2, 1], [1, 3]]).variance)
        [2. 3.]
    """

    loc: Array
    cov: Array
    _constraints = {"loc": REAL, "cov": COVARIANCE}
    _MATRIX = "cov"
    _largest_normal_score = math.inf
    probability: ClassVar[Callable[..., Any]]
    """`probability(key, low, high, n)` estimates the probability of a box."""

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

    def _from_normal_scores(self, count: int) -> BatchFunction:
        root = covariance_root(self.cov)
        return lambda z: (self.loc[:, None] + matmul(root, z.reshape(len(z), -1))).reshape(z.shape)

    def _normal_score_direction(self, direction: Array) -> Array:
        return matmul(direction, covariance_root(self.cov))

    def _log_radial(self, square: Array) -> Array:
        return -square / 2 - len(self.loc) / 2 * math.log(2 * math.pi)
