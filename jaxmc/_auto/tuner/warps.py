"""Fitting what takes a normal law further: a bend along one parabola, and splines."""

import math
from typing import NamedTuple

import jax
from jax import Array

from ..._backend.arrays import covering, put, solve_linear, xp
from ..._backend.control_flow import entry, loop, map_stacked
from ..._backend.precision import matmul
from ..._backend.pytrees import choose
from ..._numerics.splines import spline_size, spline_with_gradient
from ..._proposals.gaussian import Gaussian
from ..._proposals.warped_mixture import Component
from . import constants as c
from .gaussians import denoised
from .objective import rounded


class ModeDraws(NamedTuple):
    """Some of the history, resampled for one mode."""

    z: Array
    weights: Array
    """Towards the mode's mass. They add up to 1."""
    log_cells: Array
    """Sums with these weights are integrals over the normal scores."""
    ess: Array


def has_bend(gaussian: Gaussian) -> bool:
    return gaussian.axes is not None and len(gaussian.loc) > 1


def unwarped(component: Component) -> Component:
    """With a bend and splines that do nothing."""
    size = len(component.gaussian.loc)
    bend = xp.zeros((2, size)) if has_bend(component.gaussian) else None
    knots = xp.zeros((spline_size(c.SPLINE_BINS), min(size, c.MOST_SPLINES)))
    return component._replace(bend=bend, knots=knots)


def fit_bend(gaussian: Gaussian, draws: ModeDraws) -> tuple[Gaussian, Array]:
    """Regress the coordinate that is best explained on the others and their squares."""
    used, size = covering(draws.weights > 0), len(draws.z)
    y, weights = rounded(gaussian).whiten(draws.z[:, used]), rounded(draws.weights[used])
    features = xp.concatenate([y, y * y - 1])
    centred = (features - matmul(features, weights)[:, None]) * xp.sqrt(weights)
    gram, identity = matmul(centred, centred.T), xp.eye(2 * size)
    # The ridge keeps the inverse finite where the draws are fewer than the features.
    inverse = solve_linear(gram + identity * (1e-5 + 1 / draws.ess**2), identity)
    # Take each coordinate's own square out of its regression.
    own, squares = inverse[:size], inverse[size:]
    rows = own - (own[:, size:].diagonal() / squares[:, size:].diagonal())[:, None] * squares
    unexplained = 1 / (rows.diagonal() * gram.diagonal()[:size])
    is_clear = unexplained.min() < c.BEND_GAIN - c.BEND_NOISE * size / draws.ess
    best = xp.where(is_clear, xp.argmin(unexplained), 0)
    order = xp.argsort(xp.arange(size) != best, stable=True)

    errors = xp.sqrt(inverse.diagonal() / rows[best, best] / xp.maximum(draws.ess - 2 * size, 1))
    errors = errors.reshape(2, size)[:, order[1:]]
    coefficients = (-rows[best] / rows[best, best]).reshape(2, size)[:, order[1:]]
    bend = xp.stack([denoised(coefficients[power], errors[power]) for power in range(2)])
    bend = xp.concatenate([xp.zeros((2, 1)), bend], axis=1)

    gaussian, y = gaussian.reordered(order), y[order]
    residuals = y[0] - matmul(bend[0], y) - matmul(bend[1], y * y - 1)
    mean = matmul(residuals, weights)
    deviation = xp.sqrt(matmul(xp.square(residuals - mean), weights))
    bent = gaussian._replace(
        loc=gaussian.colour(xp.eye(size, 1) * mean)[:, 0],
        stretch=put(gaussian.stretch, 0, gaussian.stretch[0] * deviation),
    )
    is_sound = xp.isfinite(bend).all() & (deviation > 0) & (draws.ess > c.DRAWS_TO_BEND * size)
    return choose(is_sound, (bent, bend / deviation), (gaussian, xp.zeros_like(bend)))


class SplineBatch(NamedTuple):
    """Draws as several components see them. The axes are (components, draws)."""

    y: Array
    """The straightened coordinates that have splines, along one more axis in front."""
    mass: Array
    log_main: Array
    """The main part's share of each draw's cell, before its splines."""
    rest: Array
    """The same for the defensive copies, with their shares, and with a floor."""


def with_splines(components: Component, draws: ModeDraws, share: Array) -> Component:
    """Fit the splines of a stack of components together, by Adam. A light mode gets fewer steps."""
    assert components.knots is not None
    batches = _batches(components, draws)
    steps = c.SPLINE_STEPS * xp.clip(share / c.FULL_STEPS_SHARE, c.FEWEST_STEPS_SHARE, 1)
    slow, slower = c.ADAM_DECAYS
    # The knots are pulled towards 0, and all the more if they outnumber the draws.
    pull = 2 / draws.ess * xp.maximum(components.knots[0].size / draws.ess, 1)

    def step(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        knots, mean, square = state
        gradient = log_variance_gradient(rounded(knots), entry(batches, index % len(batches.y)))
        gradient = gradient + pull * knots
        gradient = xp.where(xp.isfinite(gradient), gradient, 0)
        mean = slow * mean + (1 - slow) * gradient
        square = slower * square + (1 - slower) * gradient**2
        size = xp.sqrt(square / (1 - slower ** (index + 1.0))) + 1e-8
        rate = c.LEARNING_RATE * xp.cos(math.pi / 2 * index / steps) ** 2
        return knots - rate / (1 - slow ** (index + 1.0)) * mean / size, mean, square

    zeros = xp.zeros_like(xp.moveaxis(components.knots, 0, -1))
    knots = loop(steps.astype(xp.int32), step, (zeros, zeros, zeros))[0]
    return components._replace(knots=xp.moveaxis(knots, -1, 0))


def _batches(components: Component, draws: ModeDraws) -> SplineBatch:
    """The draws, dealt like cards into batches along a first axis."""

    def seen_by(component: Component) -> SplineBatch:
        y = rounded(component).straightened(draws.z)
        logs = rounded(component).log_normals(y) + (
            draws.log_cells - component.gaussian.log_volume()
        )
        # The floors keep a draw that no part reaches from swamping the variance.
        rest = c.COPY_SHARE * xp.exp(logs[1:]).sum(axis=0) + 1e-6 * draws.weights + 1e-15
        return rounded(SplineBatch(y[: c.MOST_SPLINES], draws.weights, logs[0], rest))

    def dealt(x: Array) -> Array:
        count = max(x.shape[-1] // c.SPLINE_BATCH, 1)
        usable = xp.moveaxis(x, 0, -2)[..., : x.shape[-1] // count * count]
        return xp.moveaxis(usable.reshape(*usable.shape[:-1], -1, count), -1, 0).copy()

    return jax.tree.map(dealt, map_stacked(seen_by, components))


def log_variance_gradient(knots: Array, batch: SplineBatch) -> Array:
    """The gradient of the log variance that a batch shows, for each component.

    The main part's density is a control variate, which leaves no noise once the fit is exact.
    `knots` has the axes (parameters, coordinates, components).
    """
    value, log_slope, gradient = spline_with_gradient(knots[..., None], batch.y)
    log_warp = (log_slope + (batch.y - value) * (batch.y + value) / 2).sum(axis=0)
    main, main_share = xp.exp(log_warp + batch.log_main), 1 - 2 * c.COPY_SHARE
    whole = main_share * main + batch.rest

    def total(x: Array) -> Array:
        return x.sum(axis=-1, keepdims=True)

    coefficient = total(batch.mass * (main / whole)) / total(main * (main / whole))
    residuals = (batch.mass - coefficient * main) / whole
    variance = total(residuals * (residuals * whole)) + 1e-12
    by_log_warp = -main * residuals * (2 * coefficient + main_share * residuals) / variance
    return gradient(-value * by_log_warp, by_log_warp)[..., 0]
