"""Posteriors whose evidence is known, for `accuracy.py --evidence`.

A log likelihood takes an array namespace and points along the last axis, so every method shares it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc as mc


class Evidence(NamedTuple):
    dimension: int
    target: Callable[[], mc.Distribution]
    from_cube: Callable[[np.ndarray], np.ndarray] | None
    """The prior, as nested samplers take it."""
    log_likelihood: Callable[[Any, Any], Any] | None
    log_evidence: float


def in_box(size, low, high, log_likelihood, exact):
    def target():
        prior = mc.Uniform(np.full(size, low), high)
        return mc.Posterior(prior, lambda x: log_likelihood(jnp, x))

    return Evidence(size, target, lambda u: low + (high - low) * u, log_likelihood, exact)


def under_normal(size, loc, scale, log_likelihood, exact):
    def target():
        prior = mc.Normal(np.full(size, loc), scale)
        return mc.Posterior(prior, lambda x: log_likelihood(jnp, x))

    return Evidence(size, target, lambda u: loc + scale * special.ndtri(u), log_likelihood, exact)


def bare_density(size, log_density):
    """It is normalised and has no likelihood, so a nested sampler has nothing to find."""

    def target():
        return mc.Unnormalized(lambda x: log_density(jnp, x), shape=size)

    return Evidence(size, target, None, None, 0.0)


def log_normal(xp, x, loc, scale):
    return -(((x - loc) / scale) ** 2) / 2 - xp.log(scale) - np.log(2 * np.pi) / 2


def eggbox(xp, x):
    return (2 + xp.cos(x[..., 0] / 2) * xp.cos(x[..., 1] / 2)) ** 5


def rosenbrock_pairs(xp, x):
    a, b = x[..., ::2], x[..., 1::2]
    return -xp.sum(10 * (a**2 - b) ** 2 + (a - 1) ** 2, axis=-1)


def shells(xp, x):
    rest = xp.sum(x[..., 1:] ** 2, axis=-1)
    distances = (xp.sqrt((x[..., 0] - centre) ** 2 + rest) for centre in (-3.5, 3.5))
    return xp.logaddexp(*(log_normal(xp, distance, 2, 0.1) for distance in distances))


def far_normal(xp, x):
    cov = 0.01 * np.eye(16) + 0.99
    squares = xp.sum((x @ np.linalg.inv(cov)) * x, axis=-1)
    return -(squares + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2


# Rubin (1981): the effects of coaching in eight schools, and their standard errors.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools_likelihood(xp, x):
    return xp.sum(log_normal(xp, EFFECTS, x[..., 2:], ERRORS), axis=-1)


def schools_from_cube(u):
    mu, tau = 5 * special.ndtri(u[..., :1]), 5 * np.tan(np.pi / 2 * u[..., 1:2])
    return np.concatenate([mu, tau, mu + tau * special.ndtri(u[..., 2:])], axis=-1)


def schools_density():
    """A bare density of the centred parameters, so that the funnel is there to be found."""

    def log_joint(x):
        mu, tau, theta = x[0], x[1], x[2:]
        prior = log_normal(jnp, mu, 0, 5) - jnp.log(2.5 * np.pi * (1 + (tau / 5) ** 2))
        return prior + log_normal(jnp, theta, mu, tau).sum() + schools_likelihood(jnp, x)

    return mc.Unnormalized(log_joint, low=np.where(np.arange(10) == 1, 0, -np.inf))


def schools_model():
    import numpyro
    import numpyro.distributions as dist

    def model(effects):
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("schools", 8):
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
            numpyro.sample("effects", dist.Normal(theta, ERRORS), obs=effects)

    return mc.Posterior.from_numpyro(model, EFFECTS)


_SCHOOLS = schools_from_cube, schools_likelihood, -31.31134735
EVIDENCES = {
    "eggbox": in_box(2, 0.0, 10 * np.pi, eggbox, 235.855940),
    "rosenbrock_pairs": under_normal(10, 0.0, 3.0, rosenbrock_pairs, -21.402087),
    "shells10": in_box(10, -6.0, 6.0, shells, -14.590491),
    "far_normal16": under_normal(16, 15.0, 1.0, far_normal, -123.01474516),
    "schools_density": Evidence(10, schools_density, *_SCHOOLS),
    "schools_numpyro": Evidence(10, schools_model, *_SCHOOLS),
}


# These four were written after the first six. funnel9 and cubic_valley5 then led to changes.


def log_gamma_modes(xp, x):
    """Four skewed modes, after Beaujean and Caldwell (2013)."""

    def skewed(x, loc):
        return 30 * (x - loc) - xp.exp(30 * (x - loc)) + np.log(30)

    first = xp.logaddexp(skewed(x[..., 0], 1 / 3), skewed(x[..., 0], 2 / 3))
    second = xp.logaddexp(*(log_normal(xp, x[..., 1], loc, 1 / 30) for loc in (1 / 3, 2 / 3)))
    rest = skewed(x[..., 2:6], 2 / 3) + log_normal(xp, x[..., 6:], 2 / 3, 1 / 30)
    return first + second + rest.sum(axis=-1) - np.log(4)


READINGS = np.array([3.1, 0.4, 2.2, 5.0, 1.7, -0.6, 2.9])


def groups_likelihood(xp, x):
    return xp.sum(log_normal(xp, READINGS, x[..., 2:], 2.0), axis=-1)


def groups_from_cube(u):
    z = special.ndtri(u)
    mean, log_scale = 3 * z[..., :1], 1.5 * z[..., 1:2]
    return np.concatenate([mean, log_scale, mean + np.exp(log_scale) * z[..., 2:]], axis=-1)


def groups_density():
    """Centred random effects with a lognormal scale, as a bare density."""

    def log_joint(x):
        prior = log_normal(jnp, x[:2], 0, np.array([3, 1.5])).sum()
        prior += log_normal(jnp, x[2:], x[0], jnp.exp(x[1])).sum()
        return prior + groups_likelihood(jnp, x)

    return mc.Unnormalized(log_joint, shape=9)


def groups_evidence():
    """The trapezoidal rule is exact to rounding for so smooth a density."""
    mean, log_scale = np.meshgrid(np.arange(-20, 20, 0.1), np.arange(-12, 12, 0.1))
    logs = log_normal(np, READINGS, mean[..., None], np.hypot(2, np.exp(log_scale))[..., None])
    logs = logs.sum(axis=-1) + log_normal(np, mean, 0, 3) + log_normal(np, log_scale, 0, 1.5)
    return special.logsumexp(logs) + np.log(0.01)


def cubic_valley(xp, x):
    """It winds through five dimensions, and is hundreds of times as long as it is wide."""
    a, b, c = x[..., 0], x[..., 1], x[..., 2]
    floors = xp.stack([a**3 / 3 - a, a * a, a * b / 4, 3 * xp.tanh(c - 1)], axis=-1)
    return log_normal(xp, a, 0, 1.2) + log_normal(xp, x[..., 1:], floors, 0.05).sum(axis=-1)


def crescents(xp, x):
    """Three arcs of a circle, with five heavy-tailed parameters that follow the place on it."""
    radius, angle = xp.hypot(x[..., 0], x[..., 1]), xp.arctan2(x[..., 1], x[..., 0])
    arcs = 4 * xp.cos(3 * angle) - np.log(2 * np.pi * special.i0(4)) - xp.log(radius)
    y = (x[..., 2:] - x[..., :1] / 2) / 0.3
    student = -4 * xp.log1p(y * y / 7) - np.log(0.3 * np.sqrt(7) * special.beta(0.5, 3.5))
    return log_normal(xp, radius, 3, 0.1) + arcs + student.sum(axis=-1)


_VALLEY_BOX = np.array([-7, -110, -1, -5, -4.0]), np.array([7, 110, 50, 190, 4.0])
FURTHER_EVIDENCES = {
    "log_gamma10": in_box(10, 0.0, 1.0, log_gamma_modes, np.log1p(-np.exp(-10) / 2)),
    "funnel9": Evidence(9, groups_density, groups_from_cube, groups_likelihood, groups_evidence()),
    "cubic_valley5": in_box(
        5, *_VALLEY_BOX, cubic_valley, -np.log(np.ptp(_VALLEY_BOX, axis=0)).sum()
    ),
    "crescents7": in_box(7, -15.0, 15.0, crescents, -7 * np.log(30)),
}


# These were written after the method. The benchmarks' page says which then led to changes in it.


def gumbel_modes(xp, x):
    """Three skewed modes of unequal mass and width. In each, an entry follows the one before."""
    centres = 3 * np.cos(np.outer([1, 2.3, 3.9], np.arange(1, 9)))
    scales = np.array([[0.1], [0.2], [0.15]])
    gaps = (x[..., None, :] - centres) / scales
    y = xp.concatenate([gaps[..., :1], gaps[..., 1:] - 0.6 * gaps[..., :-1]], axis=-1)
    logs = (-y - xp.exp(xp.minimum(-y, 50)) - np.log(scales)).sum(axis=-1) + np.log([0.6, 0.3, 0.1])
    return xp.logaddexp(xp.logaddexp(logs[..., 0], logs[..., 1]), logs[..., 2])


def logistic_funnel(xp, x):
    """Ten logistic effects around a common mean, with a scale that spans four decades."""
    mean, log_scale = x[..., :1], x[..., 1:2]
    y = abs(x[..., 2:] - mean) * xp.exp(-log_scale)
    effects = (-y - 2 * xp.log1p(xp.exp(-y)) - log_scale).sum(axis=-1)
    return effects + log_normal(xp, x[..., 0], 1, 2) + log_normal(xp, x[..., 1], -1, 1.5)


def turned_valley(xp, x):
    """It lies along no axis, and is over a thousand times as long as it is wide."""
    y = x @ np.linalg.qr(np.cos(np.outer(np.arange(1, 7), np.arange(1, 7)) ** 1.5))[0]
    a = y[..., 0]
    floors = xp.stack([a * a / 3, 2 * xp.sin(a), xp.cos(1.5 * a), a**3 / 20, 0 * a], axis=-1)
    return log_normal(xp, a, 0.5, 2) + log_normal(xp, y[..., 1:], floors, 0.02).sum(axis=-1)


def torus(xp, x):
    """Two uneven rings, and an entry that depends on the place on both."""
    radii, angles = xp.hypot(x[..., :2], x[..., 2:4]), xp.arctan2(x[..., 2:4], x[..., :2])
    rings = log_normal(xp, radii, np.array([2, 3]), 0.1) - xp.log(radii)
    rings += xp.cos(angles - 1) - np.log(2 * np.pi * special.i0(1))
    return rings.sum(axis=-1) + log_normal(xp, x[..., 4], x[..., 0] * x[..., 1] / 3, 0.3)


def student_groups(xp, x):
    """Two groups of four Student t effects, and then their two means and their shared log scale."""
    means, log_scale = x[..., 8:10], x[..., 10:]
    y = (x[..., :8] - xp.repeat(means, 4, axis=-1)) * xp.exp(-log_scale)
    effects = np.log(3 / 8) - 2.5 * xp.log1p(y * y / 4) - log_scale
    priors = log_normal(xp, x[..., 8:], _GROUP_LOCS, _GROUP_SCALES)
    return effects.sum(axis=-1) + priors.sum(axis=-1)


_GROUP_LOCS, _GROUP_SCALES = np.array([-2, 3, -0.5]), np.array([1, 3, 1.2])


def skewed_trend(xp, x):
    """An intercept, a slope and a log scale, and then seven Gumbel effects around that line."""
    y = (x[..., 3:] - x[..., :1] - x[..., 1:2] * _DATES) * xp.exp(-x[..., 2:3])
    y = xp.maximum(y, -50)
    effects = -y - xp.exp(-y) - x[..., 2:3]
    return effects.sum(axis=-1) + log_normal(xp, x[..., :3], 0, _TREND_SCALES).sum(axis=-1)


_DATES, _TREND_SCALES = np.linspace(-1, 2, 7), np.array([2, 1, 1.3])


UNSEEN_EVIDENCES = {
    "gumbel_modes8": in_box(8, -10.0, 10.0, gumbel_modes, -8 * np.log(20)),
    "logistic_funnel12": bare_density(12, logistic_funnel),
    "turned_valley6": in_box(6, -80.0, 80.0, turned_valley, -6 * np.log(160)),
    "torus5": in_box(5, -8.0, 8.0, torus, -5 * np.log(16)),
    "student_groups11": bare_density(11, student_groups),
    "skewed_trend10": bare_density(10, skewed_trend),
}
