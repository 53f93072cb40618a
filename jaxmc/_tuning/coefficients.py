"""The coefficients of the controls, as one batch shows them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.devices import DeviceAxis
from .._backend.precision import limits, matmul
from .._numerics.moments import Moments
from .._numerics.regression import regress
from .variance import Batch


class Coordinates(NamedTuple):
    """Coordinates in which the variance curves about equally in every direction."""

    origin: Array
    residual_size: Array
    whitening: Array

    def at(self, step: Array) -> Array:
        return self.origin + self.residual_size * matmul(step, self.whitening)


def best_coefficients(batch: Batch, devices: DeviceAxis) -> Array:
    """A control in training changes, so each batch has its own regression."""
    if not len(batch.regressors):
        return jnp.zeros((len(batch.outputs), 0))
    fit = regression_on(batch, devices)
    # A network often starts as 0, and with a coefficient of 0 it would have no gradient.
    return jnp.where(fit.whitening.any(axis=0), fit.origin, 1)


def regression_on(batch: Batch, devices: DeviceAxis) -> Coordinates:
    outputs, count = len(batch.outputs), batch.outputs.shape[1] * devices.size
    columns = jnp.concatenate([batch.outputs, batch.regressors])
    scale = jnp.maximum(devices.max(abs(columns), axis=1), limits().tiny)
    columns = columns / scale[:, None]
    means = devices.mean(columns, axis=1)
    centred = columns - means[:, None]
    crossed = devices.total(matmul(centred[outputs:], centred.T))
    products = jnp.concatenate([devices.sum(centred**2, axis=1)[None], crossed])
    fit = regress(Moments(means * scale, 0 * means, scale, products, 0 * products), outputs, count)

    variances, directions = jnp.linalg.eigh(crossed[:, outputs:])
    known = variances > 256 * limits().eps * jnp.maximum(variances.max(), limits().eps * count)
    whitening = (directions * jnp.where(known, lax.rsqrt(variances), 0)).T / scale[outputs:]
    return Coordinates(
        fit.coefficients, (jnp.sqrt(fit.residual_squares) * scale[:outputs])[:, None], whitening
    )
