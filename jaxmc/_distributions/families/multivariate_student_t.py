"""The multivariate t family."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._backend.arguments import as_real
from ..._backend.pytrees import assemble, pytree, replace
from ..._backend.xla.fusion import fusion_barrier
from ..._numerics.covariance import covariance_root
from ..._numerics.elementary import log1p, stirling_remainder
from ..base.constraints import COVARIANCE, POSITIVE, REAL
from ..base.drawable import BatchFunction
from ..base.parameters import Parameter
from .common.elliptical import Elliptical, correlated_normals
from .gamma import Gamma
from .student_t import StudentT


@pytree
class MultivariateStudentT(Elliptical):
    """The law of loc + X / sqrt(V / df), for a normal X and an independent chi-square V.

    Args:
        df: The degrees of freedom.
        loc: The centre: a vector, or one number for all entries.
        scale_matrix: The covariance of X, which SciPy calls `shape`.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.MultivariateStudentT(4, 0, [[4, 1], [1, 1]]).variance)
        [8. 2.]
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
    def _point_dimension(self) -> int:
        return len(self.loc) + 1

    def _sampler(self, count: int) -> BatchFunction:
        root = covariance_root(self.scale_matrix)
        precision = assemble(Gamma, concentration=self.df / 2, rate=self.df / 2)._sampler(count)

        def sample(points: Array) -> Array:
            stretch = fusion_barrier(lambda: 1 / jnp.sqrt(precision(points[-1:])))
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

    def _stepped(self, step: Self, frozen: Self) -> Self:
        return replace(
            super()._stepped(step, frozen), df=self.df * jnp.exp(step.df * math.sqrt(0.5))
        )
