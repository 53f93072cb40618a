"""The shapes that one mode's proposal may take, fitted to the pool."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .._backend.precision import limits, matmul
from .._backend.pytrees import choose
from .._numerics.splines import spline_size
from .._proposals.warped_mixture import Component, Gaussian, log_sum
from .gaussians import defended, denoised, fit_gaussian, fit_marginals

SHAPES = ("rotated shift", "splines on the axes", "rotated splines", "full normal with splines")
_BINS, _MOST_SPLINES = 12, 24
_STEPS, _BATCH, _LEARNING_RATE = 96, 512, 0.07
_COPY_SHARE = 1 / 32


class Draws(NamedTuple):
    """Some of the pool, for one mode."""

    z: Array
    weights: Array
    """Towards the mode's mass. They add up to 1."""
    log_cells: Array
    """Sums with these weights are integrals over the scores."""
    ess: Array


def blank_shape(component: Component) -> Component:
    """With a bend and splines that do nothing."""
    width = len(component.gaussian.loc)
    bend = None if component.gaussian.axes is None or width == 1 else jnp.zeros((2, width))
    knots = jnp.zeros((spline_size(_BINS), min(width, _MOST_SPLINES)))
    return component._replace(bend=bend, knots=knots)


def shapes(draws: Draws, old: Gaussian, slopes: Array, has_prior: bool, share: Array) -> Component:
    """One component for each of `SHAPES`. `slopes` are unit gradients of f, or zeros."""
    z, weights, _, ess = draws
    full = fit_gaussian(z, weights, ess, old)
    ones = jnp.ones_like(full.loc)
    rotated = along_axes = Gaussian(full.loc, full.scale, None, ones)
    if full.axes is not None:
        along_axes = by_importance(along_axes._replace(axes=jnp.eye(len(z))), slopes)
        axes = _important_axes(full, slopes)
        loc, stretch = fit_marginals(matmul(axes.T, z), weights, ess, 0.0, 1.0)
        rotated, full = (
            Gaussian(matmul(axes, loc), ones, axes, stretch),
            by_importance(full, slopes),
        )
    # No narrower than the prior, the weight is smooth and bounded where f is.
    least = 1 / rotated.scale if has_prior else 0
    shifted = rotated._replace(stretch=jnp.maximum(rotated.stretch, least))

    def warped(gaussian: Gaussian) -> Component:
        bend = None
        if gaussian.axes is not None and len(z) > 1:
            gaussian, bend = _bent(gaussian, draws)
        component = blank_shape(defended(gaussian, has_prior))._replace(bend=bend)
        return _with_splines(component, draws, _STEPS * jnp.clip(3 * share, 0.2, 1))

    others = lax.map(warped, jax.tree.map(lambda *x: jnp.stack(x), along_axes, rotated, full))
    first = blank_shape(defended(shifted, has_prior))
    return jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), first, others)


def _reordered(gaussian: Gaussian, order: Array) -> Gaussian:
    assert gaussian.axes is not None
    return gaussian._replace(axes=gaussian.axes[:, order], stretch=gaussian.stretch[order])


def by_importance(gaussian: Gaussian, slopes: Array) -> Gaussian:
    """The same law, with the coordinates that move f most first: Sobol points are best there."""
    if gaussian.axes is None:
        return gaussian
    along = matmul(gaussian.axes.T, gaussian.scale[:, None] * slopes) * gaussian.stretch[:, None]
    return _reordered(gaussian, jnp.argsort(-jnp.sum(along * along, axis=1)))


def _important_axes(gaussian: Gaussian, slopes: Array) -> Array:
    """The gradients' principal directions; or, if f is flat, those where the mass is unusual."""
    assert gaussian.axes is not None
    root = gaussian.scale[:, None] * gaussian.axes * gaussian.stretch
    change = matmul(root, root.T) - jnp.eye(len(root))
    unusual = matmul(change, change) + jnp.outer(gaussian.loc, gaussian.loc)
    unusual = unusual / jnp.maximum(jnp.trace(unusual), limits().tiny)
    return jnp.linalg.eigh(-matmul(slopes, slopes.T) - 1e-5 * unusual)[1]


def _bent(gaussian: Gaussian, draws: Draws) -> tuple[Gaussian, Array]:
    """Regress the coordinate that is best explained on the others and their squares."""
    y, weights, width = gaussian.whiten(draws.z), draws.weights, len(draws.z)
    features = jnp.concatenate([y, y * y - 1])
    centred = (features - matmul(features, weights)[:, None]) * jnp.sqrt(weights)
    gram = matmul(centred, centred.T)
    inverse = jnp.linalg.inv(gram + jnp.eye(2 * width) * (1e-5 + 1 / draws.ess**2))
    # Take each coordinate's own square out of its regression.
    own, squares = inverse[:width], inverse[width:]
    rows = own - (own[:, width:].diagonal() / squares[:, width:].diagonal())[:, None] * squares
    left = 1 / (rows.diagonal() * gram.diagonal()[:width])
    is_clear = left.min() < 0.9 - 6 * width / draws.ess
    best = jnp.where(is_clear, jnp.argmin(left), 0)
    order = jnp.argsort(jnp.arange(width) != best)

    errors = jnp.sqrt(inverse.diagonal() / rows[best, best] / jnp.maximum(draws.ess - 2 * width, 1))
    slopes, errors = (
        x.reshape(2, width)[:, order[1:]] for x in (-rows[best] / rows[best, best], errors)
    )
    bend = jnp.pad(jax.vmap(denoised)(slopes, errors), ((0, 0), (1, 0)))
    gaussian, y = _reordered(gaussian, order), y[order]
    residuals = y[0] - matmul(bend[0], y) - matmul(bend[1], y * y - 1)
    mean = matmul(residuals, weights)
    deviation = jnp.sqrt(matmul(jnp.square(residuals - mean), weights))
    bent = gaussian._replace(
        loc=gaussian.colour(jnp.eye(width, 1) * mean)[:, 0],
        stretch=gaussian.stretch.at[0].multiply(deviation),
    )
    is_sound = jnp.isfinite(bend).all() & (deviation > 0) & (draws.ess > 4 * width)
    return choose(is_sound, (bent, bend / deviation), (gaussian, jnp.zeros_like(bend)))


def _with_splines(component: Component, draws: Draws, steps: Array) -> Component:
    """Descend on the variance that the pool shows, with the core's density as a control variate.

    That leaves the gradient no noise once the fit is exact.
    """
    assert component.knots is not None
    y, count = component.straightened(draws.z), component.knots.shape[1]
    log_cells = draws.log_cells - component.gaussian.log_volume()
    logs = component.log_normals(y) + log_cells
    unwarped, copies = logs[0], log_sum(logs[1:])
    batches = max(len(copies) // _BATCH, 1)

    def dealt(x: Array) -> Array:
        usable = x[..., : x.shape[-1] // batches * batches]
        return jnp.moveaxis(usable.reshape(*x.shape[:-1], -1, batches), -1, 0)

    data = tuple(map(dealt, (y[:count], draws.weights, unwarped, copies)))

    def loss(knots: Array, batch: Any) -> Array:
        y, mass, unwarped, copies = batch
        core = jnp.exp(component._replace(knots=knots).log_warp(y) + unwarped)
        whole = (1 - 2 * _COPY_SHARE) * core + _COPY_SHARE * jnp.exp(copies) + 1e-6 * mass + 1e-15
        share = core / whole
        slope = lax.stop_gradient(jnp.sum(mass * share) / jnp.sum(core * share))
        variance = jnp.sum(jnp.square(mass - slope * core) / whole)
        return jnp.log(variance + 1e-12) + jnp.sum(knots * knots) / draws.ess

    optimizer = optax.adam(_LEARNING_RATE, b2=0.97)

    def step(index: Array, state: Any) -> Any:
        knots, memory = state
        gradient = jax.grad(loss)(knots, jax.tree.map(lambda x: x[index % batches], data))
        updates, memory = optimizer.update(jnp.nan_to_num(gradient, posinf=0, neginf=0), memory)
        return knots + updates * jnp.cos(jnp.pi / 2 * index / steps) ** 2, memory

    first = component.knots, optimizer.init(component.knots)
    return component._replace(knots=lax.fori_loop(0, steps.astype(int), step, first)[0])
