"""More functions with jumps, in the form of `tests/jump_problems.py`. No test uses them."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special, stats

import jaxmc as mc
from tests.jump_problems import cdf, normals, over_normal, pdf, sf

WHOLE = np.arange(-60, 61)
PAIR = mc.MultivariateNormal(np.zeros(2), [[1, 0.6], [0.6, 1]])


def in_ring(z, a):
    radius = jnp.linalg.norm(z)
    return (radius > a) & (radius < 1.01 * a)


def waits_for_a_record(x, level):
    def goes_on(count):
        return (count < len(x)) & (x[count % len(x)] < level)

    return lax.while_loop(goes_on, lambda count: count + 1, jnp.int32(0))


def stops_at_the_first_gain(z, level):
    def step(state, z):
        paid, is_done = state
        return (jnp.where(~is_done & (z > level), z, paid), is_done | (z > level)), None

    return lax.scan(step, (jnp.zeros(()), False), z)[0][0]


def stays_positive(z, a):
    return jnp.all(a + jnp.cumsum(z) > 0)


def two_regimes(z, a):
    return lax.switch((z[0] > a) * 1 + (z[0] > 2 * a), [jnp.cos, jnp.square, jnp.exp], z[1])


CASES = {
    "cubic": (
        lambda z, a: z**3 - 2 * z > a,
        mc.Normal(),
        0.5,
        lambda a: sf(np.sort(np.roots([1, 0, -2, -a]).real)) @ [1, -1, 1],
    ),
    "cubic near a tangent": (
        lambda z, a: z**3 - 2 * z > a,
        mc.Normal(),
        1.088,
        lambda a: sf(np.sort(np.roots([1, 0, -2, -a]).real)) @ [1, -1, 1],
    ),
    "stripes": (
        lambda z, a: (z[0] - z[1]) % 0.7 < a,
        normals(2),
        0.1,
        lambda a: np.sum(cdf((0.7 * WHOLE + a) / 2**0.5) - cdf(0.7 * WHOLE / 2**0.5)),
    ),
    "thin ring": (in_ring, normals(3), 0.8, lambda a: np.diff(stats.chi(3).cdf([a, 1.01 * a]))[0]),
    "small ball": (
        lambda z, a: jnp.linalg.norm(z - 0.2) < a,
        normals(3),
        0.2,
        lambda a: stats.ncx2.cdf(a * a, 3, 0.12),
    ),
    "small square": (
        lambda u, a: abs(u - 0.3).max() < a,
        mc.Uniform(np.zeros(2), 1),
        0.02,
        lambda a: 4 * a * a,
    ),
    "cusp": (
        lambda z, a: abs(z[0]) < a * z[1] ** 2,
        normals(2),
        0.05,
        lambda a: over_normal(lambda z: 2 * cdf(a * z * z) - 1),
    ),
    "ratio": (
        lambda z, a: z[0] / z[1] > a,
        normals(2),
        1.5,
        lambda a: 0.5 - np.arctan(a) / np.pi,
    ),
    "orthant": (
        lambda z, a: jnp.all(z > a),
        PAIR,
        0.5,
        lambda a: over_normal(lambda z: sf((a - 0.6 * z) / 0.8), a),
    ),
    "half space in 200": (
        lambda z, a: z @ np.cos(np.arange(200)) > a,
        normals(200),
        12.0,
        lambda a: sf(a / np.linalg.norm(np.cos(np.arange(200)))),
    ),
    "three of ten": (
        lambda z, a: jnp.sum(z > a) >= 3,
        normals(10),
        1.0,
        lambda a: stats.binom.sf(2, 10, sf(a)),
    ),
    "median": (
        lambda u, a: jnp.median(u) < a,
        mc.Uniform(np.zeros(7), 1),
        0.4,
        lambda a: special.betainc(4, 4, a),
    ),
    "first to fail": (
        lambda x, a: jnp.argmin(x / jnp.array([a, 1, 2])),
        mc.Exponential(np.ones(3)),
        0.7,
        lambda a: 5 / (a + 3),
    ),
    "ceiling": (
        lambda x, a: jnp.ceil(x / a),
        mc.Weibull(1, 1.5),
        0.3,
        lambda a: np.exp(-((a * np.arange(200)) ** 1.5)).sum(),
    ),
    "heavy tail": (lambda x, a: abs(x) > a, mc.StudentT(3), 4.0, lambda a: 2 * stats.t(3).sf(a)),
    "small fee": (
        lambda x, a: 50 * x[0] - 0.01 * (x[1] < a),
        mc.Beta(np.full(2, 2.0), 3),
        0.6,
        lambda a: -0.01 * special.betainc(2, 3, a),
    ),
    "wait for a record": (
        waits_for_a_record,
        mc.Logistic(np.zeros(15), 1),
        1.5,
        lambda a: np.sum(special.expit(a) ** np.arange(1, 16)),
    ),
    "stop at a gain": (
        stops_at_the_first_gain,
        normals(8),
        0.5,
        lambda a: pdf(a) * np.sum(cdf(a) ** np.arange(8)),
    ),
    "ruin in two steps": (
        stays_positive,
        normals(2),
        0.4,
        lambda a: over_normal(lambda z: cdf(a + z), -a),
    ),
    "regimes": (
        two_regimes,
        normals(2),
        0.6,
        lambda a: np.exp(-0.5) * cdf(a) + cdf(2 * a) - cdf(a) + np.exp(0.5) * sf(2 * a),
    ),
}
