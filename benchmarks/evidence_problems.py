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
    from_cube: Callable[[np.ndarray], np.ndarray]
    """The prior, as nested samplers take it."""
    log_likelihood: Callable[[Any, Any], Any]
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


# These four were written after the method was fixed. Each is a density that its box holds whole,
# but for the funnel.

_RANDOM = np.random.default_rng(16)
_CENTRES, _SHARES = _RANDOM.uniform(-8, 8, (6, 8)), _RANDOM.dirichlet(np.full(6, 4))
_SCALES = _RANDOM.uniform(0.15, 0.5, (6, 8)) * _RANDOM.choice([-1, 1], (6, 8))
_SEEN = _RANDOM.normal(0, 1.2, 11)
_TURNS = np.linalg.qr(_RANDOM.standard_normal((2, 6, 6)))[0]


def log_sum(xp, logs):
    top = logs.max(axis=-1)
    return top + xp.log(xp.exp(logs - top[..., None]).sum(axis=-1))


def skewed_modes(xp, x):
    """Six products of Gumbel laws, which lean either way."""
    y = (x[..., None, :] - _CENTRES) / _SCALES
    logs = -y - xp.exp(-y) - np.log(abs(_SCALES))
    return log_sum(xp, np.log(_SHARES) + logs.sum(axis=-1))


def funnel_likelihood(xp, x):
    return xp.sum(log_normal(xp, _SEEN, x[..., 1:], 1.0), axis=-1)


def funnel_from_cube(u):
    z = special.ndtri(u)
    return np.concatenate([3 * z[..., :1], np.exp(1.5 * z[..., :1]) * z[..., 1:]], axis=-1)


def funnel_density():
    """Neal's funnel, with a noisy reading of each wall."""

    def log_joint(x):
        prior = log_normal(jnp, x[0], 0, 3) + log_normal(jnp, x[1:], 0, jnp.exp(x[0] / 2)).sum()
        return prior + funnel_likelihood(jnp, x)

    return mc.Unnormalized(log_joint, shape=12)


def funnel_evidence():
    v = np.linspace(-30, 30, 6001)[:, None]
    logs = log_normal(np, _SEEN, 0, np.sqrt(1 + np.exp(v))).sum(axis=1) + log_normal(
        np, v[:, 0], 0, 3
    )
    return special.logsumexp(logs) + np.log(0.01)


def long_valley(xp, x):
    """Two chains of two squares from one root, as in Pagani, Wiegand and Nadarajah (2022)."""
    squares = xp.stack([x[..., 0], x[..., 1], x[..., 0], x[..., 3]], axis=-1) ** 2
    return log_normal(xp, x[..., 0], 0.8, 0.45) + log_normal(xp, x[..., 1:], squares, 0.08).sum(
        axis=-1
    )


def turned_waves(xp, x):
    """Two winding valleys that lie along no axis."""
    logs = []
    for turn, centre in zip(_TURNS, (-4, 4), strict=True):
        y = (x - centre) @ turn
        wave = log_normal(xp, y[..., 0], 0, 1.5) + log_normal(
            xp, y[..., 1], xp.sin(2 * y[..., 0]), 0.15
        )
        logs.append(
            wave + log_normal(xp, y[..., 2:], 0, np.array([0.2, 0.4, 0.6, 0.9])).sum(axis=-1)
        )
    return xp.logaddexp(*logs) - np.log(2)


_VALLEY_BOX = np.array([-3, -1, -1, -1, -1.0]), np.array([4, 14, 180, 14, 180.0])
FURTHER_EVIDENCES = {
    "skewed_modes8": in_box(8, -16.0, 16.0, skewed_modes, -8 * np.log(32)),
    "funnel12": Evidence(
        12, funnel_density, funnel_from_cube, funnel_likelihood, funnel_evidence()
    ),
    "long_valley5": in_box(
        5, *_VALLEY_BOX, long_valley, -np.log(np.ptp(_VALLEY_BOX, axis=0)).sum()
    ),
    "turned_waves6": in_box(6, -14.0, 14.0, turned_waves, -6 * np.log(28)),
}
