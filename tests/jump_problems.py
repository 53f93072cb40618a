"""Functions with jumps, and their exact means as functions of the parameter.

A case is (f(x, a), the law, a, the mean as a function of a). The exact slope is a central
difference of that mean in float64.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import integrate, special, stats

import jaxmc as mc

cdf, sf, pdf = stats.norm.cdf, stats.norm.sf, stats.norm.pdf


def normals(count):
    return mc.Normal(np.zeros(count), 1)


def over_normal(function, low=-9.0, high=9.0):
    return integrate.quad(lambda z: function(z) * pdf(z), low, high, epsabs=1e-13, limit=200)[0]


def wave_above(level, frequency=7.0):
    turns, start = 2 * np.pi * np.arange(-30, 30), np.arcsin(level)
    return np.sum(cdf((turns + np.pi - start) / frequency) - cdf((turns + start) / frequency))


def mean_floor(scale):
    levels = np.arange(1, 40_000)
    return np.sum(sf(np.log(levels / scale) / 0.3))


def renewals(x, horizon):
    def step(state):
        return state[0] + x[state[1]], state[1] + 1

    def goes_on(state):
        return (state[0] <= horizon) & (state[1] < len(x))

    return lax.while_loop(goes_on, step, (jnp.zeros(()), jnp.int32(0)))[1]


def first_passage(x, level):
    def step(state, x):
        total, steps = state
        return (total + x, steps + (total + x < level)), None

    return lax.scan(step, (jnp.zeros(()), jnp.int32(0)), x)[0][1]


def survives(z, level):
    def step(alive, z):
        return jnp.where(z > level, 0.0, alive), None

    return lax.scan(step, 1.0, z)[0]


def branch(z, a):
    return lax.cond(z[0] > a * z[1] + 0.2, lambda: jnp.exp(z[1] / 2), lambda: 0 * z[1])


def second_place(z, a):
    return jnp.argsort(z + a * jnp.array([1.0, 0, 0]))[1] == 0


def narrow_beside_wide(z, spot):
    narrow = spot * jnp.exp(0.002 * z[1])
    inside = (narrow > 100) & (narrow < 100 * np.exp(0.004))
    return (spot * jnp.exp(0.3 * z[0]) > 100) + 0.001 * inside


def narrow_mean(spot):
    shift = np.log(spot / 100)
    return cdf(shift / 0.3) + 0.001 * (cdf(2 - shift / 0.002) - cdf(-shift / 0.002))


DATES = np.arange(1, 65) / 64


def asian_digital(w, vol):
    return jnp.mean((0.05 - vol**2 / 2) * DATES + vol * w) > 0.03


def asian_mean(vol):
    deviation = vol * np.sqrt(np.minimum.outer(DATES, DATES).mean())
    return cdf(((0.05 - vol**2 / 2) * DATES.mean() - 0.03) / deviation)


SWITCHED = mc.Joint([mc.Poisson(2.0), mc.Normal()])
TWO_HUMPS = mc.Mixture([mc.Normal(-1, 0.5), mc.Gamma(3, 2)], [0.3, 0.7])

CASES = {
    "half line": (lambda z, a: z > a, mc.Normal(), 0.7, sf),
    "far tail": (lambda z, a: z.sum() > 2 * a, normals(4), 4.0, sf),
    "two tails": (lambda z, a: z * z > a, mc.Normal(), 1.5, lambda a: 2 * sf(a**0.5)),
    "wave": (lambda z, a: jnp.sin(7 * z) > a, mc.Normal(), 0.4, wave_above),
    "crests of a wave": (lambda z, a: jnp.sin(7 * z) > a, mc.Normal(), 0.999, wave_above),
    "thin band": (
        lambda z, a: abs(z[0] + z[1] - 1) < a,
        normals(2),
        0.002,
        lambda a: cdf((1 + a) / 2**0.5) - cdf((1 - a) / 2**0.5),
    ),
    "tiny disc": (
        lambda z, a: jnp.sum((z - 0.6) ** 2) < a**2,
        normals(2),
        0.05,
        lambda a: stats.ncx2.cdf(a**2, 2, 0.72),
    ),
    "narrow bump": (
        lambda z, a: jnp.exp(-(((z - 0.5) / 0.02) ** 2)) > a,
        mc.Normal(),
        0.5,
        lambda a: np.diff(cdf(0.5 + 0.02 * np.sqrt(-np.log(a)) * np.array([-1, 1])))[0],
    ),
    "sphere in 50": (lambda z, a: z @ z > a, normals(50), 60.0, stats.chi2(50).sf),
    "parabola": (
        lambda z, a: z[0] > a + z[1] ** 2,
        normals(2),
        0.5,
        lambda a: over_normal(lambda z: sf(a + z * z)),
    ),
    "hyperbola": (
        lambda z, a: z[0] * z[1] > a,
        normals(2),
        0.3,
        lambda a: 2 * over_normal(lambda z: sf(a / z), 1e-9),
    ),
    "thin wedge": (
        lambda z, a: (z[0] > 0) & (z[0] < a * z[1]),
        normals(2),
        0.02,
        lambda a: np.arctan(a) / (2 * np.pi),
    ),
    "crossed steps": (
        lambda z, a: 100.0 * (z[0] > 0.01 * a) + (z[1] > a),
        normals(2),
        0.2,
        lambda a: 100 * sf(0.01 * a) + sf(a),
    ),
    "tiny step": (
        lambda z, a: 10 * z[0] + 0.001 * (z[1] > a),
        normals(2),
        0.3,
        lambda a: 0.001 * sf(a),
    ),
    "narrow beside wide": (narrow_beside_wide, normals(2), 100.0, narrow_mean),
    "floor": (lambda z, a: jnp.floor(a * jnp.exp(0.3 * z)), mc.Normal(), 2.5, mean_floor),
    "cents": (
        lambda z, a: jnp.floor(100 * a * jnp.exp(0.3 * z)) / 100,
        mc.Normal(),
        20.0,
        lambda a: mean_floor(100 * a) / 100,
    ),
    "remainder": (
        lambda x, a: x % a,
        mc.Exponential(),
        0.8,
        lambda a: 1 - a / np.expm1(a),
    ),
    "argmax": (
        lambda x, a: jnp.argmax(x + a * (np.arange(5) == 2)) == 2,
        mc.Gumbel(np.zeros(5), 1),
        0.5,
        lambda a: np.exp(a) / (4 + np.exp(a)),
    ),
    "argsort": (
        second_place,
        normals(3),
        0.8,
        lambda a: over_normal(lambda z: 2 * cdf(z + a) * sf(z + a)),
    ),
    "searchsorted": (
        lambda z, a: jnp.searchsorted(a * np.arange(1.0, 6), z),
        mc.Normal(),
        0.4,
        lambda a: sf(a * np.arange(1, 6)).sum(),
    ),
    "cond": (
        branch,
        normals(2),
        0.5,
        lambda a: over_normal(lambda z: np.exp(z / 2) * sf(a * z + 0.2)),
    ),
    "largest of 40": (survives, normals(40), 2.0, lambda a: cdf(a) ** 40),
    "first passage": (
        first_passage,
        mc.Gamma(np.full(12, 2.0), 1),
        9.0,
        lambda a: special.gammainc(2 * np.arange(1, 13), a).sum(),
    ),
    "renewals": (
        renewals,
        mc.Exponential(np.ones(10)),
        3.0,
        lambda a: 1 + special.gammainc(np.arange(1, 10), a).sum(),
    ),
    "asian digital": (asian_digital, mc.BrownianMotion(DATES), 0.2, asian_mean),
    "with a count": (
        lambda x, a: x[0] + x[1] > a,
        SWITCHED,
        2.5,
        lambda a: stats.poisson(2).pmf(np.arange(40)) @ sf(a - np.arange(40)),
    ),
    "two humps": (
        lambda x, a: x * (x > a),
        TWO_HUMPS,
        0.5,
        lambda a: 0.3 * (0.5 * pdf(2 * a + 2) - sf(2 * a + 2)) + 1.05 * special.gammaincc(4, 2 * a),
    ),
    "simplex": (
        lambda u, a: u.sum() < a,
        mc.Uniform(np.zeros(4), 1),
        0.9,
        lambda a: a**4 / 24,
    ),
    "narrow law": (lambda x, a: x > a, mc.Normal(100, 0.02), 100.015625, stats.norm(100, 0.02).sf),
}


def exact_slope(mean, at):
    step = 1e-6 * min(abs(at), 10)
    return (mean(at + step) - mean(at - step)) / (2 * step)


def run_of(name, n, **options):
    f, law, *_ = CASES[name]
    return lambda key, a: mc.estimate(key, f, law, n, args=(a,), **options)


def slope_of(name, n, **options):
    """A function of a key, with the slope and the flags."""

    def value(a, key):
        estimate = run_of(name, n, **options)(key, a)
        return estimate.value, estimate.status

    return lambda key: jax.grad(value, has_aux=True)(CASES[name][2], key)
