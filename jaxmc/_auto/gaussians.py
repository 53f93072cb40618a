"""Normal laws fitted to weighted draws that may be few for their dimension.

Noise in d fitted means multiplies the variance of the weights by exp(d / ess). So whatever the
draws do not show clearly stays as it was, or is pooled over the coordinates.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend.precision import limits, matmul
from .._proposals.warped_mixture import Component, Gaussian

LARGEST_DENSE = 400
"""In more dimensions, no matrix is fitted."""


def standard_gaussian(size: int) -> Gaussian:
    axes = jnp.eye(size) if size <= LARGEST_DENSE else None
    return Gaussian(jnp.zeros(size), jnp.ones(size), axes, jnp.ones(size))


def marginal_scales(gaussian: Gaussian) -> Array:
    if gaussian.axes is None:
        return gaussian.scale * gaussian.stretch
    return gaussian.scale * jnp.linalg.norm(gaussian.axes * gaussian.stretch, axis=1)


def defended(gaussian: Gaussian, has_prior: bool) -> Component:
    """With a slightly wider copy, and one as wide as the prior or, without one, much wider."""
    size = len(gaussian.loc)
    near = jnp.full(size, 1 + 1.2 / math.sqrt(size))
    far = jnp.maximum(1 / gaussian.deviations(), 1) if has_prior else near**3
    return Component(gaussian, jnp.stack([near, far]))


def denoised(changes: Array, errors: Any) -> Array:
    """Keep the entries that stand out. Shrink the others' mean to 0, and them to their mean."""
    precisions = jnp.broadcast_to(1 / errors, changes.shape)
    bar = math.sqrt(2 * math.log(len(changes))) + 1.5
    usual = abs(changes - jnp.median(changes)) * precisions < bar
    weights = jnp.where(usual, precisions**2, 0)
    mean = jnp.sum(weights * changes) / jnp.maximum(weights.sum(), limits().tiny)
    others = jnp.maximum(usual.sum() - 1, 0)

    def kept(square: Array, freedom: Any) -> Array:
        return jnp.maximum(1 - (freedom + jnp.sqrt(2.0 * freedom)) / jnp.maximum(square, 1), 0)

    rest = kept(jnp.sum(weights * jnp.square(changes - mean)), others) * (changes - mean)
    return jnp.where(usual, kept(weights.sum() * mean**2, 1) * mean + rest, changes)


def fit_marginals(
    z: Array, weights: Array, ess: Array, loc: Any, scale: Any
) -> tuple[Array, Array]:
    """Means and deviations of the rows of z, shrunk towards `loc` and `scale`."""
    mean = matmul(z, weights)
    variance = matmul(jnp.square(z - mean[:, None]), weights) * ess / jnp.maximum(ess - 1, 0.5)
    # One or two draws say nothing of the spread.
    least = jnp.maximum(scale * jnp.exp(-ess / 6), 16 * limits().eps * abs(mean))
    deviation = jnp.maximum(jnp.sqrt(variance), jnp.maximum(least, limits().tiny ** 0.25))
    deviation = scale * jnp.exp(denoised(jnp.log(deviation / scale), 0.8 / jnp.sqrt(ess)))
    return loc + denoised(mean - loc, deviation / jnp.sqrt(ess)), deviation


def fit_gaussian(z: Array, weights: Array, ess: Array, old: Gaussian) -> Gaussian:
    loc, scale = fit_marginals(z, weights, ess, old.loc, marginal_scales(old))
    if old.axes is None:
        return Gaussian(loc, scale, None, jnp.ones_like(scale))
    gaps = (z - matmul(z, weights)[:, None]) * jnp.sqrt(weights)
    gaps = gaps / jnp.maximum(jnp.linalg.norm(gaps, axis=1, keepdims=True), limits().tiny)
    variances, axes = jnp.linalg.eigh(matmul(gaps, gaps.T))
    least = jnp.maximum(jnp.exp(-ess / 3), 16 * limits().eps)
    return Gaussian(loc, scale, axes, jnp.sqrt(jnp.maximum(_flattened(variances, ess), least)))


def _flattened(variances: Array, ess: Array) -> Array:
    """Shrink the eigenvalues that noise could explain (Marchenko and Pastur) to their mean."""
    reach = jnp.sqrt(1.4 * len(variances) / ess)
    bulk = (variances < (1 + reach) ** 2) & ((variances > (1 - reach) ** 2) | (reach > 1))
    count = jnp.maximum(bulk.sum(), 1)
    mean = jnp.sum(variances, where=bulk) / count
    seen = jnp.sum(jnp.square(variances - mean), where=bulk) / count
    kept = jnp.maximum(1 - 1.4 * (count + 1) / ess * mean**2 / jnp.maximum(seen, limits().tiny), 0)
    return jnp.where(bulk, mean + kept * (variances - mean), variances)


def quadratic_terms(size: int, draws: int) -> int:
    """How many coefficients `leap` fits: those of a full quadratic, if the draws allow."""
    full = (size + 1) * (size + 2) // 2
    return full if full <= min(320, draws // 8) else 2 * size + 1


def leap(z: Array, log_mass: Array, about: Gaussian, terms: int) -> tuple[Gaussian, Array]:
    """The normal law whose log density fits `log_mass` by least squares, and whether it fits well.

    Weights move a fit by about a standard deviation a round. This goes straight to a far or narrow
    peak, if that is about normal.
    """
    size, count = z.shape
    scale = marginal_scales(about)
    y, is_full = (z - about.loc[:, None]) / scale[:, None], terms > 2 * size + 1
    rows, columns = jnp.triu_indices(size) if is_full else (jnp.arange(size),) * 2
    features = jnp.concatenate([y, y[rows] * y[columns]])
    features, heights = features - features.mean(axis=1, keepdims=True), log_mass - log_mass.mean()
    gram = matmul(features, features.T)
    gram = gram + jnp.diag(gram.diagonal()) * 16 * limits().eps
    fitted = jnp.linalg.solve(gram, matmul(features, heights))
    misfit = jnp.mean(jnp.square(heights - matmul(fitted, features)))

    slopes, axes, curvatures = fitted[:size], about.axes, -2 * fitted[size:]
    if is_full:
        upper = jnp.zeros((size, size)).at[rows, columns].set(-fitted[size:])
        curvatures, axes = jnp.linalg.eigh(upper + upper.T)
        slopes = matmul(slopes, axes)
    elif axes is not None:
        axes = jnp.eye(size)
    curvatures = jnp.maximum(abs(curvatures), 4 * jnp.sqrt(misfit / terms) + 1e-8)
    step = slopes / curvatures if axes is None else matmul(axes, slopes / curvatures)
    found = Gaussian(about.loc + scale * step, scale, axes, curvatures**-0.5)
    return found, (misfit < 0.3 * jnp.mean(heights * heights)) & jnp.isfinite(found.loc).all()
