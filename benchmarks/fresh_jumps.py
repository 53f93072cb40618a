"""More functions with jumps, in the form of `tests/jump_problems.py`. None shaped the method."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import integrate, special, stats

import jaxmc as mc
from tests.jump_problems import cdf, normals, over_normal, pdf, sf

WHOLE = np.arange(-40, 41)
TRIPLE = mc.MultivariateNormal(np.zeros(3), (np.eye(3) + 1) / 2)


def arrivals_before(gaps, end):
    def goes_on(state):
        return (state[0] < len(gaps)) & (state[1] + gaps[state[0] % len(gaps)] < end)

    def arrive(state):
        return state[0] + 1, state[1] + gaps[state[0]]

    return lax.while_loop(goes_on, arrive, (jnp.int32(0), jnp.zeros(())))[0]


def two_in_a_row(z, level):
    def step(state, z):
        run, has_won = state
        run = jnp.where(z > level, run + 1, 0)
        return (run, has_won | (run == 2)), None

    return lax.scan(step, (jnp.int32(0), False), z)[0][1]


def chance_of_two_in_a_row(level):
    p = sf(level)
    return 1 - np.linalg.matrix_power([[1 - p, p], [1 - p, 0]], 6)[0].sum()


def between_roots(coefficients):
    return cdf(np.sort(np.roots(coefficients).real)) @ [-1, 1, -1, 1]


def bands_of_a_sine(a):
    low = 2 * np.pi * WHOLE + np.arcsin(a)
    return np.sum(cdf((low + np.pi - 2 * np.arcsin(a)) / 5) - cdf(low / 5))


CASES = {
    "quartic": (
        lambda z, a: z**4 - 3 * z * z + z / 2 < a,
        mc.Normal(),
        -0.5,
        lambda a: between_roots([1, 0, -3, 0.5, -a]),
    ),
    "sine": (lambda z, a: jnp.sin(3 * z[0] + 4 * z[1]) > a, normals(2), 0.3, bands_of_a_sine),
    "sine near its crests": (
        lambda z, a: jnp.sin(3 * z[0] + 4 * z[1]) > a,
        normals(2),
        0.995,
        bands_of_a_sine,
    ),
    "hyperbola": (
        lambda u, a: u[0] * u[1] < a,
        mc.Uniform(np.zeros(2), 1),
        0.05,
        lambda a: a - a * np.log(a),
    ),
    "flat ellipse": (
        lambda u, a: ((u[0] - 0.5) / 20) ** 2 + (u[1] - 0.4) ** 2 < a * a,
        mc.Uniform(np.zeros(2), 1),
        0.01,
        lambda a: 20 * np.pi * a * a,
    ),
    "small simplex": (
        lambda u, a: u.sum() < a,
        mc.Uniform(np.zeros(3), 1),
        0.3,
        lambda a: a**3 / 6,
    ),
    "narrow wedge": (
        lambda z, a: abs(jnp.arctan2(z[1], z[0])) < a,
        normals(2),
        0.03,
        lambda a: a / np.pi,
    ),
    "sphere in 50": (lambda z, a: z @ z > a, normals(50), 65.0, lambda a: stats.chi2.sf(a, 50)),
    "above a parabola": (
        lambda z, a: (z[1] > a * z[0] ** 2) * z[1],
        normals(2),
        0.7,
        lambda a: (2 * np.pi) ** -0.5 * over_normal(lambda z: np.exp(-((a * z * z) ** 2) / 2)),
    ),
    "best of three": (
        lambda z, a: z.max() > a,
        TRIPLE,
        1.2,
        lambda a: 1 - over_normal(lambda z: cdf(2**0.5 * a - z) ** 3),
    ),
    "range": (
        lambda u, a: jnp.ptp(u) < a,
        mc.Uniform(np.zeros(5), 1),
        0.5,
        lambda a: 5 * a**4 - 4 * a**5,
    ),
    "second smallest": (
        lambda x, a: jnp.sort(x)[1] > a,
        mc.Exponential(np.ones(6)),
        0.4,
        lambda a: stats.binom.cdf(1, 6, -np.expm1(-a)),
    ),
    "rounding": (
        lambda z, a: jnp.round(a * z) ** 2,
        mc.Normal(),
        0.4,
        lambda a: WHOLE**2 @ (cdf((WHOLE + 0.5) / a) - cdf((WHOLE - 0.5) / a)),
    ),
    "tax bands": (
        lambda x, a: jnp.array([0, 0.2, 0.45])[jnp.searchsorted(jnp.array([1, 3.0]), a * x)] * x,
        mc.Gamma(2, 1),
        0.9,
        lambda a: 2 * special.gammaincc(3, np.array([1, 3]) / a) @ [0.2, 0.25],
    ),
    "winning bid": (
        lambda x, a: (jnp.argmax(x + jnp.array([a, 0, 0, 0])) == 0) * 1.0,
        mc.Gumbel(np.zeros(4), 1),
        0.5,
        lambda a: 1 / (1 + 3 * np.exp(-a)),
    ),
    "largest share": (
        lambda x, a: x.max() > a,
        mc.Dirichlet(np.ones(4)),
        0.6,
        lambda a: 4 * (1 - a) ** 3,
    ),
    "small rebate": (
        lambda z, a: 30 * jnp.exp(z[0] / 4) + 0.02 * jnp.sign(z[0] + z[1] - a),
        normals(2),
        0.8,
        lambda a: 0.04 * sf(a / 2**0.5),
    ),
    "arrivals": (
        arrivals_before,
        mc.Exponential(np.ones(12)),
        3.0,
        lambda a: stats.poisson.sf(np.arange(12), a).sum(),
    ),
    "two in a row": (two_in_a_row, normals(6), 0.5, chance_of_two_in_a_row),
    "second chance": (
        lambda z, a: lax.cond(z[0] > a, lambda: z[0], lambda: jnp.where(z.sum() > a, 2.0, 0)),
        normals(2),
        0.6,
        lambda a: pdf(a) + 2 * integrate.quad(lambda z: pdf(z) * sf(a - z), -12, a)[0],
    ),
}
