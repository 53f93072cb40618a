"""Cases with exact answers, from closed forms or quadrature: the value, and the variance."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import assert_mean, replicate

N = 100_000
CAUCHY_TAIL, GAMMA_MOMENT, RARE = 0.14758361765, 120 / 81, 5.22170500798e-5


def mean_of(f, dist, **options):
    return lambda key: mc.estimate(key, f, dist(), N, **{k: v() for k, v in options.items()})


def antithetic(f, dist):
    return mean_of(f, dist, points=mc.Antithetic)


def integral_of(f, upper):
    return lambda key: mc.integrate(key, f, 0, upper, N)


def cauchy_density(x):
    return 1 / (math.pi * (1 + x**2))


def fourth_moment(**options):
    return mean_of(lambda y: y**4, lambda: mc.Gamma(2, 3), **options)


def rare(proposal):
    return mean_of(lambda z: jnp.exp(z) * (z > 5), mc.Normal, proposal=proposal)


def defensive():
    return mc.Mixture([mc.Normal(5.164, 0.180), mc.Normal(5.164, 1)], [0.9, 0.1])


ROWS = {
    "trigonometric": (
        integral_of(lambda u: (jnp.cos(u) + jnp.sin(u)) ** 2, 1),
        1.70807341827,
        0.0932323,
    ),
    "smooth": (mean_of(lambda u: jnp.exp(-u) / (1 + u**2), mc.Uniform), 0.52479714326, 0.0600310),
    "smooth from truncated cauchy": (
        mean_of(
            lambda u: jnp.exp(-u) / (1 + u**2),
            mc.Uniform,
            proposal=lambda: mc.Truncated(mc.Cauchy(), 0, 1),
        ),
        0.52479714326,
        0.0199422,
    ),
    "cauchy from pareto": (
        mean_of(lambda x: x > 2, mc.Cauchy, proposal=lambda: mc.Pareto(2, 1)),
        CAUCHY_TAIL,
        9.55253e-5,
    ),
    "cauchy": (mean_of(lambda x: x > 2, mc.Cauchy), CAUCHY_TAIL, 0.125803),
    "cauchy both tails": (mean_of(lambda x: (abs(x) > 2) / 2, mc.Cauchy), CAUCHY_TAIL, 0.0520109),
    "cauchy complement": (
        integral_of(lambda x: 0.25 - cauchy_density(x), 2),
        CAUCHY_TAIL,
        0.0285088,
    ),
    "cauchy reciprocal": (integral_of(cauchy_density, 0.5), CAUCHY_TAIL, 9.55253e-5),
    "cauchy mean of ten": (
        mean_of(lambda x: x.mean() > 2, lambda: mc.Cauchy(np.zeros(10))),
        CAUCHY_TAIL,
        0.125803,
    ),
    "gamma": (fourth_moment(), GAMMA_MOMENT, 53.1139),
    "gamma from gamma": (fourth_moment(proposal=lambda: mc.Gamma(5, 2)), GAMMA_MOMENT, 0.474890),
    "gamma from t": (fourth_moment(proposal=lambda: mc.StudentT(5, 2)), GAMMA_MOMENT, 0.456878),
    "gamma from normal": (fourth_moment(proposal=lambda: mc.Normal(2, 2)), GAMMA_MOMENT, 2.05),
    "rare": (rare(lambda: mc.Normal(5, 1)), RARE, 1.23001e-8),
    "rare best shift": (rare(lambda: mc.Normal(5.1197, 1)), RARE, 1.21914e-8),
    "rare defensive": (rare(defensive), RARE, 1.526e-9),
    "reciprocal": (mean_of(lambda u: 1 / (1 + u), mc.Uniform), math.log(2), 0.0195470),
    "reciprocal controlled": (
        mean_of(
            lambda u: 1 / (1 + u), mc.Uniform, controls=lambda: mc.Control(lambda u: 1 + u, 1.5)
        ),
        math.log(2),
        6.14110e-4,
    ),
    "absolute": (mean_of(abs, mc.Normal), 0.797884560803, 0.363380),
    "absolute controlled": (
        mean_of(abs, mc.Normal, controls=lambda: mc.Control(jnp.square, 1, 0.398942)),
        0.797884560803,
        0.0450703,
    ),
    "quadratic": (mean_of(lambda u: u + u**2, mc.Uniform), 5 / 6, 0.338889),
    "ratio": (
        mean_of(lambda z: z / jnp.expm1(z * math.log(2)), mc.Normal),
        1.49914304083,
        0.256098,
    ),
    "cauchy antithetic": (antithetic(lambda x: x > 2, mc.Cauchy), CAUCHY_TAIL, 0.104022),
    "cauchy mean of ten antithetic": (
        antithetic(lambda x: x.mean() > 2, lambda: mc.Cauchy(np.zeros(10))),
        CAUCHY_TAIL,
        0.104022,
    ),
    "quadratic antithetic": (antithetic(lambda u: u + u**2, mc.Uniform), 5 / 6, 0.0111111),
    "ratio antithetic": (
        antithetic(lambda z: z / jnp.expm1(z * math.log(2)), mc.Normal),
        1.49914304083,
        0.0121964,
    ),
    "reciprocal hit or miss": (
        lambda key: mc.hit_or_miss(key, lambda u: 1 / (1 + u), 0, 1, N, bound=1),
        math.log(2),
        0.212694,
    ),
    "student": (
        mean_of(lambda x: jnp.exp(-(x**2)), lambda: mc.StudentT(5, 3, 0.5)),
        0.00772531518649,
        2.80609e-3,
    ),
    "student conditioned": (
        mean_of(
            lambda y: jnp.exp(-9 / (1 + 0.5 / y)) / jnp.sqrt(1 + 0.5 / y),
            lambda: mc.Gamma(2.5, 2.5),
        ),
        0.00772531518649,
        2.27783e-4,
    ),
}


@functools.cache
def all_rows(dtype):
    """One program for all the rows, which compiles much faster than one for each."""
    return replicate(lambda key: {row: run(key) for row, (run, _, _) in ROWS.items()}, 32)


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.thorough
def test_value_and_variance(row, dtype):
    _, value, variance = ROWS[row]
    estimates = all_rows(dtype)[row]
    assert estimates.value.dtype == dtype
    assert_mean(estimates.value, value)
    digits = len(f"{variance:.6e}".partition("e")[0].rstrip("0")) - 1
    assert_mean(estimates.variance, variance, rtol=5 * 10.0**-digits)
    np.testing.assert_allclose(estimates.variance, N * estimates.stderr**2, rtol=1e-5)
    assert estimates.ok.mean() > 0.9


@pytest.mark.thorough
def test_the_perfect_proposal_has_no_variance(key, dtype):
    estimate = fourth_moment(proposal=lambda: mc.Gamma(6, 3))(key)
    lower, upper = estimate.interval()
    assert estimate.ok and lower < GAMMA_MOMENT < upper
    assert estimate.variance < (100 * np.finfo(dtype).eps) ** 2


@pytest.mark.thorough
def test_the_rare_event_by_crude_sampling(key, dtype):
    estimate = mc.estimate(key, lambda z: jnp.exp(z) * (z > 5), mc.Normal(), 4e8)
    assert abs(estimate.value - RARE) < 4 * estimate.stderr
    # About 115 draws hit, and their squares have a coefficient of variation near 0.5.
    assert estimate.variance == pytest.approx(9.97447e-3, rel=4 * (1.25 / 115) ** 0.5)


@pytest.mark.thorough
def test_the_check_rejects_a_slightly_wrong_answer():
    with pytest.raises(AssertionError):
        assert_mean(all_rows(np.float32)["absolute"].value, ROWS["absolute"][1] * 1.005)
