"""The Gaussian and Student t copulas: maps from independent points to dependent ones."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.autodiff import clip_value
from ..._backend.precision import by_precision, limits, matmul
from ..._backend.pytrees import assemble
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_entries
from ..._numerics.covariance import covariance_root
from ..._numerics.elementary import log1p_square
from ..._numerics.log_concave import exact_rule
from ..._streams.normals import normal_point
from ..._streams.stream import SMALLEST_TAIL
from ..base.drawable import BatchFunction
from ..families.common.elliptical import correlated_normals
from ..families.gamma import Gamma
from ..families.multivariate_normal import MultivariateNormal
from ..families.multivariate_student_t import MultivariateStudentT
from ..families.normal import Normal
from ..families.student_t import HyperbolicT, StudentT

# The log of a tail probability that is 0, at an end of a part's support.
_LOG_OF_NO_TAIL = -100


def copula_points(correlation: Array, df: Array | None, count: int) -> BatchFunction:
    """For a t copula, a first coordinate sets the common scale, which matters most in the tails."""
    root = covariance_root(correlation)
    if df is None:
        return lambda points: fusion_barrier(normal_point, correlated_normals(root, points))
    precision = assemble(Gamma, concentration=df / 2, rate=df / 2)._sampler(count)
    t_point = _t_point_function(df)

    def dependent(points: Array) -> Array:
        stretch = fusion_barrier(lambda: lax.rsqrt(precision(points[:1])))
        return fusion_barrier(lambda z: t_point(z * stretch), correlated_normals(root, points[1:]))

    return dependent


def copula_density(correlation: Array, df: Array | None) -> Callable[[Array, Array], Array]:
    """The log density, from the logs of both tails of each number, of shape (numbers, batch)."""
    zeros, standard = jnp.zeros(len(correlation)), {"loc": jnp.zeros(()), "scale": jnp.ones(())}
    margin: Normal | StudentT
    if df is None:
        margin = assemble(Normal, **standard)
        together = assemble(MultivariateNormal, loc=zeros, cov=correlation)._density()
    else:
        margin = assemble(StudentT, df=df, **standard)
        law = assemble(MultivariateStudentT, df=df, loc=zeros, scale_matrix=correlation)
        together = law._density()

    def log_density(*tails: Array) -> Array:
        x = margin._from_logs(*(jnp.where(t == -jnp.inf, _LOG_OF_NO_TAIL, t) for t in tails))
        return together(x) - sum_entries(margin._log_pdf(x))

    return log_density


def _t_point_function(df: Array) -> Callable[[Array], Array]:
    """The map from a t variable to its point. A series is ten times as fast as the exact tail.

    The tail is (1 + x^2 / df)^((1 - df) / 2) / (x + c), times a function of (x - c) / (x + c) that
    is smooth for every df. The series is Chebyshev's for that function.
    """
    law, terms = HyperbolicT(df), by_precision(24, 56)
    centre = 3 * jnp.sqrt(df / (df + 9))
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    nodes = centre * jnp.asarray(np.tan(angles / 2) ** -2, float)
    t = jnp.arcsinh(nodes / jnp.sqrt(df))
    values = (nodes + centre) * law.mills_ratio(t, jnp.array(True), exact_rule()) / jnp.cosh(t)
    cosines = jnp.asarray(np.cos(np.outer(np.arange(terms), angles)) * 2 / terms, float)
    series = fusion_barrier(lambda: jnp.exp(law.log_peak) * matmul(cosines, values))

    def point(x: Array) -> Array:
        size = jnp.where(x < 0, -x, x)
        inverse = 1 / (size + centre)
        place, later, last = 1 - 2 * centre * inverse, jnp.zeros_like(x), jnp.zeros_like(x)
        for index in range(terms - 1, 0, -1):
            later, last = series[index] + 2 * place * later - last, later
        smooth = series[0] / 2 + place * later - last
        decay = jnp.exp((1 - df) / 2 * log1p_square(size * lax.rsqrt(df)))
        tail = clip_value(smooth * inverse * decay, SMALLEST_TAIL, 0.5 - limits().epsneg / 2)
        return jnp.where(x < 0, tail, -tail)

    return point
