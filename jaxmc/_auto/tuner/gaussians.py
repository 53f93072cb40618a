"""Normal laws fitted to weighted draws that may be few for their dimension.

Noise in d fitted means multiplies the variance of the weights by exp(d / ess). So whatever the
draws do not show clearly stays as it was, or is pooled over the coordinates.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from ..._backend.arrays import eigh, put, solve_linear, xp
from ..._backend.precision import limits, matmul
from ..._backend.pytrees import choose
from ..._proposals.gaussian import Gaussian
from ..._proposals.warped_mixture import Component
from . import constants as c
from .objective import Objective


def standard_gaussian(size: int) -> Gaussian:
    axes = xp.eye(size) if size <= c.LARGEST_DENSE else None
    return Gaussian(xp.zeros(size), xp.ones(size), axes, xp.ones(size))


def marginal_scales(gaussian: Gaussian) -> Array:
    if gaussian.axes is None:
        return gaussian.scale * gaussian.stretch
    return gaussian.scale * xp.linalg.norm(gaussian.axes * gaussian.stretch[..., None, :], axis=-1)


def defended(gaussian: Gaussian, is_normalised: bool) -> Component:
    """With a slightly wider copy, and one as wide as the target or, lacking that, much wider."""
    widening = 1 + c.NEAR_COPY_WIDENING / math.sqrt(gaussian.loc.shape[-1])
    near = xp.full(gaussian.loc.shape, widening, float)
    far = xp.maximum(1 / gaussian.deviations(), 1) if is_normalised else near**3
    return Component(gaussian, xp.stack([near, far], axis=-2))


def widened_target(size: int, widths: Any) -> Component:
    """The standard normal law, with two copies of those deviations, which may be vectors."""
    return Component(standard_gaussian(size), xp.asarray(widths).reshape(2, -1) * xp.ones(size))


def denoised(changes: Array, errors: Any) -> Array:
    """Keep the entries that stand out. Shrink the others' mean to 0, and them to their mean."""
    precisions = xp.ones_like(changes) / errors
    bar = math.sqrt(2 * math.log(len(changes))) + c.STANDS_OUT
    in_order = xp.sort(changes)
    median = (in_order[(len(changes) - 1) // 2] + in_order[len(changes) // 2]) / 2
    is_usual = abs(changes - median) * precisions < bar
    weights = xp.where(is_usual, precisions**2, 0)
    mean = (weights * changes).sum() / xp.maximum(weights.sum(), limits().tiny)

    def kept(chi_square: Array, freedom: Any) -> Array:
        """James and Stein's factor, less one standard deviation of the chi-square."""
        return xp.maximum(1 - (freedom + xp.sqrt(2.0 * freedom)) / xp.maximum(chi_square, 1), 0)

    gaps = changes - mean
    gaps = kept((weights * gaps**2).sum(), xp.maximum(is_usual.sum() - 1, 0)) * gaps
    return xp.where(is_usual, kept(weights.sum() * mean**2, 1) * mean + gaps, changes)


def fit_marginals(
    z: Array, weights: Array, ess: Array, loc: Any, scale: Any
) -> tuple[Array, Array]:
    """Means and deviations of the rows of z, shrunk towards `loc` and `scale`."""
    mean = matmul(z, weights)
    variance = matmul(xp.square(z - mean[:, None]), weights) * ess / xp.maximum(ess - 1, 0.5)
    # One or two draws say nothing of the spread.
    least = scale * xp.exp(-ess / c.DRAWS_TO_SHRINK)
    least = xp.maximum(least, c.SMALLEST_SPREAD * limits().eps * abs(mean))
    deviation = xp.maximum(xp.sqrt(variance), xp.maximum(least, limits().tiny ** 0.25))
    change = denoised(xp.log(deviation / scale), c.LOG_DEVIATION_ERROR / xp.sqrt(ess))
    deviation = scale * xp.exp(change)
    return loc + denoised(mean - loc, deviation / xp.sqrt(ess)), deviation


def fit_gaussian(
    z: Array, weights: Array, ess: Array, old: Gaussian, is_rotated: bool = True
) -> Gaussian:
    loc, scale = fit_marginals(z, weights, ess, old.loc, marginal_scales(old))
    if old.axes is None or not is_rotated:
        return standard_gaussian(len(loc))._replace(loc=loc, scale=scale)
    gaps = (z - matmul(z, weights)[:, None]) * xp.sqrt(weights)
    gaps = gaps / xp.maximum(xp.linalg.norm(gaps, axis=1, keepdims=True), limits().tiny)
    variances, axes = eigh(matmul(gaps, gaps.T))
    least = xp.maximum(xp.exp(-2 * ess / c.DRAWS_TO_SHRINK), c.SMALLEST_SPREAD * limits().eps)
    return Gaussian(loc, scale, axes, xp.sqrt(xp.maximum(_flattened(variances, ess), least)))


def fit_to_failures(
    z: Array,
    weights: Array,
    ess: Array,
    old: Gaussian,
    draws_a_dimension: float,
    is_rotated: bool = True,
) -> Gaussian:
    """`fit_gaussian` for a tail, which mostly has the target's own spread in many dimensions.

    Noise would pile up from fit to fit. So with fewer draws than those asked for, the deviations
    start afresh, and so do the means if most of them differ by little more than noise.
    """
    size, mean = len(z), matmul(z, weights)
    error = xp.sqrt(matmul(xp.square(z - mean[:, None]), weights).mean() / ess)
    are_alike = xp.median(abs(mean - xp.median(mean))) < c.ALIKE_MEANS * error
    fresh = standard_gaussian(size)._replace(loc=xp.where(are_alike, 0, old.loc))
    is_few = (ess > c.FEWEST_TO_RESTART) & (ess < draws_a_dimension * size)
    fitted = fit_gaussian(z, weights, ess, choose(is_few, fresh, old), is_rotated)
    return fitted._replace(stretch=xp.where(ess < size, 1, fitted.stretch))


def fit_to_mass(
    objective: Objective, draws: tuple[Array, Array, Array], old: Gaussian, is_last: bool
) -> Gaussian:
    """The fit that suits the objective. `draws` are the scores, their weights and their ess."""
    is_rotated = is_last or not objective.is_large
    if objective.is_tail:
        restart = c.RESTART_AT_THE_END if is_last else c.RESTART_IN_ROUNDS
        return fit_to_failures(*draws, old, restart, is_rotated)
    return fit_gaussian(*draws, old, is_rotated)


def _flattened(variances: Array, ess: Array) -> Array:
    """Shrink the eigenvalues that noise could explain (Marchenko and Pastur) to their mean."""
    reach = xp.sqrt(c.EIGENVALUE_NOISE * len(variances) / ess)
    is_bulk = (variances < (1 + reach) ** 2) & ((variances > (1 - reach) ** 2) | (reach > 1))
    count = xp.maximum(is_bulk.sum(), 1)
    mean = variances.sum(where=is_bulk) / count
    seen = xp.square(variances - mean).sum(where=is_bulk) / count
    noise = c.EIGENVALUE_NOISE * (count + 1) / ess * mean**2
    kept = xp.maximum(1 - noise / xp.maximum(seen, limits().tiny), 0)
    return xp.where(is_bulk, mean + kept * (variances - mean), variances)


def laplace_terms(size: int, draws: int) -> int:
    """How many coefficients `laplace_fit` has: those of a full quadratic, if the draws allow."""
    full = (size + 1) * (size + 2) // 2
    fits = full <= min(c.MOST_LAPLACE_TERMS, draws // c.DRAWS_FOR_A_TERM)
    return full if fits else 2 * size + 1


def laplace_fit(z: Array, log_mass: Array, about: Gaussian, terms: int) -> tuple[Gaussian, Array]:
    """The normal law whose log density fits `log_mass` by least squares, and whether it fits well.

    Weights move a fit by about a standard deviation a round. This goes straight to a far or narrow
    peak, if that is about normal.
    """
    size, is_full = len(z), terms > 2 * len(z) + 1
    scale = marginal_scales(about)
    y = (z - about.loc[:, None]) / scale[:, None]
    rows, columns = np.triu_indices(size) if is_full else (np.arange(size),) * 2
    features = xp.concatenate([y, y[rows] * y[columns]])
    features = features - features.mean(axis=1, keepdims=True)
    heights = log_mass - log_mass.mean()
    gram = matmul(features, features.T)
    gram = gram + xp.diag(gram.diagonal()) * c.SMALLEST_SPREAD * limits().eps
    fitted = solve_linear(gram, matmul(features, heights))
    misfit = xp.square(heights - matmul(fitted, features)).mean()

    gradient, axes, curvatures = fitted[:size], about.axes, -2 * fitted[size:]
    if is_full:
        upper = put(xp.zeros((size, size)), (rows, columns), -fitted[size:])
        curvatures, axes = eigh(upper + upper.T)
        gradient = matmul(gradient, axes)
    elif axes is not None:
        axes = xp.eye(size)
    # A curvature within four errors of 0 would send the step anywhere.
    curvatures = xp.maximum(abs(curvatures), 4 * xp.sqrt(misfit / terms) + 1e-8)
    step = gradient / curvatures if axes is None else matmul(axes, gradient / curvatures)
    found = Gaussian(about.loc + scale * step, scale, axes, curvatures**-0.5)
    is_close = misfit < c.LAPLACE_MISFIT * (heights * heights).mean()
    return found, is_close & xp.isfinite(found.loc).all()
