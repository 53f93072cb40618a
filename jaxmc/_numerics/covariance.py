"""Square roots of covariance matrices, which may be singular."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import is_traced
from .._backend.autodiff import spoil_derivative
from .._backend.precision import limits
from .._backend.xla.batching import any_in_batch

# A correlation matrix from float32 arithmetic can have eigenvalues this far below 0, as a share of
# its largest.
_ROUNDED_BELOW_ZERO = 1e-5
# Its two halves can differ by this much.
_ASYMMETRY = 1e-4


def covariance_root(matrix: Array) -> Array:
    """An L with L L^T = matrix: Cholesky's where it exists, and NaN if there is none."""
    fixed = lax.stop_gradient(matrix)
    failed = jnp.asarray(is_singular(fixed))
    regular = jnp.linalg.cholesky(jnp.where(failed, jnp.eye(len(matrix)), matrix))
    other = lax.cond(any_in_batch(failed), _principal_root, jnp.zeros_like, fixed)
    return spoil_derivative(jnp.where(failed, other, regular), [matrix], failed, np.ones(1, bool))


def is_singular(matrix: Any) -> Any:
    """Whether it has no Cholesky factor in the working precision."""
    if is_traced(matrix):
        return ~jnp.all(jnp.linalg.cholesky(matrix).diagonal() > 0)
    from scipy.linalg import lapack  # NumPy would factor a float32 matrix in float64.

    values = np.asarray(matrix)
    return np.bool_(lapack.get_lapack_funcs("potrf", [values])(values, lower=True)[1] != 0)


def is_covariance(matrix: Any) -> Any:
    size = abs(matrix.diagonal()) ** 0.5
    with np.errstate(invalid="ignore"):
        symmetric = (abs(matrix - matrix.T) <= _ASYMMETRY * size[:, None] * size).all()
    if is_traced(matrix):
        return symmetric & jnp.isfinite(covariance_root(matrix)).all()
    if not (symmetric and np.isfinite(matrix).all()):
        return np.False_
    units = np.where(size > 0, size, 1).astype(np.float64)
    variances = np.linalg.eigvalsh(np.asarray(matrix) / units / units[:, None])
    bounded = np.all(abs(matrix) <= 2 * size[:, None] * size)
    return bounded & (variances[0] >= -_ROUNDED_BELOW_ZERO / 2 * variances[-1])


def _principal_root(matrix: Array) -> Array:
    """The longest axes come first, where Sobol points are best."""
    size = jnp.sqrt(matrix.diagonal())
    units = jnp.where(size > 0, size, 1)
    variances, axes = jnp.linalg.eigh(matrix / units / units[:, None])
    kept = jnp.where(variances > 4 * limits().eps * variances[-1], variances, 0)
    root = (size[:, None] * axes * jnp.sqrt(kept))[:, ::-1]
    return jnp.where(variances[0] >= -_ROUNDED_BELOW_ZERO * variances[-1], root, jnp.nan)
