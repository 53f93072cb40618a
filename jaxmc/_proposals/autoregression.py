"""An autoregressive map: a component of a `WarpedMixture` that follows valleys and funnels.

In the whitened coordinates u of a normal law, each u[j] is a shift plus a scale times a residual.
The shift and the log scale are sums of terms in the coordinates before j, as in Friedman's MARS.
Each residual is a rising function of a standard normal number, which is given by its quantiles.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arrays import covering, store, with_numpy_form, xp
from .._backend.control_flow import either, entry, loop, update_if
from .._backend.precision import matmul
from .._backend.xla.batching import any_in_batch
from .._numerics.elementary import log
from .gaussian import Gaussian

LARGEST_LOG_SCALE = 20.0
"""A log scale stops here, and a coordinate at its exponential, so that far draws stay finite."""
# Past this, sinh goes on as a line. Draws a hundred deviations out would overflow a user's code.
_FLARE_END = 2.0
_UPPER_NODES = (0.157, 0.319, 0.489, 0.674, 0.887, 1.15, 1.53, 1.95, 2.4, 2.9, 3.6, 4.5, 6.0)
NODES = (*(-node for node in reversed(_UPPER_NODES)), 0.0, *_UPPER_NODES)
"""The normal scores at which a residual's quantiles are given. Sixteenths part the inner ones."""


class Terms(NamedTuple):
    """Products of two factors, each clip(u[parent] - knot, low, high).

    That gives linear terms, squares, hinges and their products. The last two axes count the terms
    and their factors.
    """

    parents: Array
    knots: Array
    lows: Array
    highs: Array

    def factors(self, u: Array) -> Array:
        gaps = u[self.parents] - self.knots[..., None]
        return xp.minimum(xp.maximum(gaps, self.lows[..., None]), self.highs[..., None])

    def __call__(self, u: Array) -> Array:
        factors = self.factors(u)
        return factors[:, 0] * factors[:, 1]


class Conditional(NamedTuple):
    """The shift and the log scale of one coordinate; or of all, along a first axis."""

    offsets: Array
    """Of the shift and of the log scale."""
    slopes: Array
    """The shift's multiples of the earlier coordinates."""
    terms: Terms
    coefficients: Array
    """Of shape (terms, 2), for the shift and the log scale. Unused terms have zeros."""

    def __call__(self, u: Array) -> tuple[Array, Array]:
        used = covering(self.coefficients.any(axis=1))
        sums = matmul(self.coefficients[used].T, entry(self.terms, used)(u)) + self.offsets[:, None]
        return sums[0] + matmul(self.slopes, u), xp.clip(
            sums[1], -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE
        )


class Autoregression(NamedTuple):
    gaussian: Gaussian
    width: Array
    """In the first defensive copy, the residuals are normal with this deviation."""
    flares: Array
    """In the second each is a * sinh(b * y), so that a few lie far out. The rows are a and b."""
    conditionals: Conditional
    """Those of the first few coordinates. The others are their own residuals."""
    quantiles: Array
    """Of the first few residuals, at `NODES`."""

    @property
    def is_bent(self) -> Array:
        return any_in_batch(self.conditionals.offsets != 0)

    @property
    def _is_warped(self) -> Array:
        return any_in_batch(abs(self.quantiles - xp.asarray(NODES)) > 1e-4)

    def residuals(self, z: Array) -> tuple[Array, Array]:
        """And the log of the volume in z that a unit of them takes."""
        u, count = self.gaussian.whiten(z), len(self.quantiles)

        def one(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            shift, log_scale = entry(self.conditionals, index)(_bounded(u[:count]))
            return store(state[0], index, (u[index] - shift) * xp.exp(-log_scale)), state[
                1
            ] + log_scale

        def straightened(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return loop(count, one, (state[0].copy(), state[1]))

        log_volume = xp.zeros_like(u[0]) + self.gaussian.log_volume()
        return update_if(self.is_bent, straightened, (u, log_volume))

    def coordinates(self, residuals: Array) -> Array:
        """The whitened coordinates that have those residuals."""
        count = len(self.quantiles)

        def one(index: Array, u: Array) -> Array:
            shift, log_scale = entry(self.conditionals, index)(_bounded(u[:count]))
            return store(u, index, shift + xp.exp(log_scale) * u[index])

        return update_if(self.is_bent, lambda u: loop(count, one, u.copy()), residuals)

    def log_parts(self, z: Array, shares: Array) -> Array:
        """The log of each part's share times its density."""
        residuals, log_volume = self.residuals(z)
        wide = -_total(xp.square(residuals / self.width)) / 2 - len(z) * xp.log(self.width)
        a, b = self.flares[..., None]
        size = abs(residuals / a)
        inner = xp.minimum(size, math.sinh(_FLARE_END))
        slopes = xp.sqrt(1 + inner * inner)
        y = (log(inner + slopes) + (size - inner) / slopes) / b
        flared = -_total(y * y / 2 + log(a * b * slopes))
        logs = xp.stack([self._log_main(residuals), wide, flared])
        logs = logs + (xp.log(shares)[:, None] - log_volume - _log_constant(len(z)))
        return xp.where((shares[:, None] > 0) & ~xp.isnan(logs), logs, -xp.inf)

    def log_main_density(self, z: Array) -> Array:
        residuals, log_volume = self.residuals(z)
        logs = self._log_main(residuals) - log_volume - _log_constant(len(z))
        return xp.where(xp.isnan(logs), -xp.inf, logs)

    def _log_main(self, residuals: Array) -> Array:
        def warped(_: None) -> Array:
            first = residuals[: len(self.quantiles)]
            y, slopes = _broken_lines(first, self.quantiles, xp.asarray(NODES) + 0 * self.quantiles)
            return _total(log(slopes) - y * y / 2) - _total(xp.square(residuals[len(first) :])) / 2

        return either(self._is_warped, warped, lambda _: -_total(residuals * residuals) / 2, None)

    def draws(self, normals: Array, part: Array) -> Array:
        def warped(y: Array) -> Array:
            nodes, count = xp.asarray(NODES) + 0 * self.quantiles, len(self.quantiles)
            return xp.concatenate([_broken_lines(y[:count], nodes, self.quantiles)[0], y[count:]])

        residuals = update_if(self._is_warped, warped, normals)
        residuals = xp.where(part == 1, normals * self.width, residuals)
        a, b = self.flares[..., None]
        inner = xp.clip(b * normals, -_FLARE_END, _FLARE_END)
        flared = a * (xp.sinh(inner) + math.cosh(_FLARE_END) * (b * normals - inner))
        residuals = xp.where(part == 2, flared, residuals)
        return self.gaussian.colour(self.coordinates(residuals))


def _total(rows: Array) -> Array:
    """As a product, this compiles and runs faster than as a sum."""
    return matmul(xp.ones(len(rows), rows.dtype), rows)


def _log_constant(dimension: int) -> float:
    return dimension / 2 * math.log(2 * math.pi)


def _bounded(u: Array) -> Array:
    return xp.clip(u, -math.exp(LARGEST_LOG_SCALE / 2), math.exp(LARGEST_LOG_SCALE / 2))


def _broken_lines(x: Array, xs: Array, ys: Array) -> tuple[Array, Array]:
    """For each row, the line through some points at x, and its slope. The end pieces go on."""
    pieces = _count_below(xs[:, 1:-1], x)
    slopes = xp.diff(ys, axis=1) / xp.diff(xs, axis=1)
    left, bottom, slope = (xp.take_along_axis(a, pieces, axis=1) for a in (xs, ys, slopes))
    return bottom + slope * (x - left), slope


@with_numpy_form(lambda ends, x: np.array(list(map(np.searchsorted, ends, x))))
def _count_below(ends: Array, x: Array) -> Array:
    return jax.vmap(lambda *row: jnp.searchsorted(*row, method="scan_unrolled"))(ends, x)
