"""Telling the modes of the mass apart: when to split one, and when two are the same."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.precision import limits, matmul
from .._proposals.warped_mixture import Gaussian

# Distances between two groups, over the sum of their deviations. The halves of a normal law lie
# 1.32 apart, those of an exponential 1.4, those of a uniform 1.73, and those of a ring 2.06.
_APART, _TOUCHING, _TOGETHER = 1.8, 1.75, 1.45
_LOG_VOLUME_RATIO = 3.0
_DIRECTIONS, _POWER_STEPS, _LLOYD_STEPS = 4, 5, 6


def best_split(z: Array, ess: Array) -> tuple[Array, Array]:
    """Two groups among equally weighted draws, by 2-means; and whether a gap parts them."""
    points = _principal_components(z - z.mean(axis=1, keepdims=True))
    size = len(points)
    farthest = points[:, jnp.argmax(jnp.sum(points * points, axis=0))]
    directions = jnp.concatenate([jnp.eye(size), jnp.ones((1, size)), farthest[None]])
    cuts = jnp.zeros(size + 2).at[-1].set(0.6 * jnp.sum(farthest * farthest))

    def two_means(direction: Array, cut: Array) -> tuple[Array, Array]:
        def groups(plane: tuple[Array, Array]) -> tuple[Array, Array]:
            side = matmul(plane[0], points) > plane[1]
            members = jnp.stack([side, ~side], axis=1).astype(points.dtype)
            return side, members / members.sum(axis=0)

        def improve(_: int, plane: tuple[Array, Array]) -> tuple[Array, Array]:
            first, second = matmul(points, groups(plane)[1]).T
            return first - second, jnp.sum((first - second) * (first + second)) / 2

        plane = lax.fori_loop(0, _LLOYD_STEPS, improve, (direction, cut))
        (side, shares), along = groups(plane), matmul(plane[0], points)
        centres = matmul(along, shares)
        deviations = jnp.sqrt(jnp.sum(jnp.square(along[:, None] - centres) * shares, axis=0))
        return side, jnp.nan_to_num((centres[0] - centres[1]) / deviations.sum())

    sides, separations = jax.vmap(two_means)(directions, cuts)
    side = sides[jnp.argmax(separations)]
    has_two = side.any() & ~side.all() & (ess > 8)
    return side ^ (side.mean() > 0.5), has_two & (separations.max() > _APART + 2 / jnp.sqrt(ess))


def _principal_components(gaps: Array) -> Array:
    gaps = gaps / jnp.maximum(abs(gaps).max(), limits().tiny)
    if len(gaps) <= _DIRECTIONS:
        return gaps

    def improve(_: int, axes: Array) -> Array:
        return jnp.linalg.qr(matmul(gaps, matmul(axes.T, gaps).T))[0]

    first = jnp.asarray(np.random.default_rng(0).standard_normal((len(gaps), _DIRECTIONS)), float)
    return matmul(lax.fori_loop(0, _POWER_STEPS, improve, first).T, gaps)


def repeated(gaussians: Gaussian, active: Array, is_moving: Array, ess: Array) -> Array:
    """Which modes are the same as a better known one."""
    squares = jax.vmap(lambda own: jnp.sum(own.whiten(gaussians.loc.T) ** 2, axis=0))(gaussians)
    noise = gaussians.loc.shape[1] * (1 / ess + 1 / ess[:, None])
    distances = jnp.sqrt(jnp.maximum(squares - noise, 0))
    near = jnp.maximum(distances, distances.T) < 2 * _TOGETHER
    # A broad mode may still be on its way to another peak. Once it rests, touching is enough.
    volumes = jax.vmap(Gaussian.log_volume)(gaussians)
    alike = ~is_moving & ~is_moving[:, None] & (abs(volumes - volumes[:, None]) < _LOG_VOLUME_RATIO)
    near |= alike & (1 / distances + 1 / distances.T > 1 / _TOUCHING)
    places = jnp.arange(len(ess))
    better = (ess > ess[:, None]) | ((ess == ess[:, None]) & (places < places[:, None]))
    return jnp.any(near & better & active, axis=1)
