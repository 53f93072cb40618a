import math

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc import classic
from tests.checks import SMALLEST_P, assert_mean

N = 50_000
CONTINUOUS = {
    "box_muller": (lambda key: sum(classic.box_muller(key, N)), stats.norm(0, math.sqrt(2))),
    "polar": (lambda key: sum(classic.polar(key, N)[:2]), stats.norm(0, math.sqrt(2))),
    "exponential": (lambda key: classic.exponential_refined(key, N, threshold=0.3), stats.expon()),
    "cauchy": (lambda key: classic.cauchy_ratio(key, N), stats.cauchy()),
    "gamma": (lambda key: classic.gamma_sum(key, 3, 2, N), stats.gamma(3, 0, 0.5)),
    "chi2": (lambda key: classic.chi2_sum(key, 4, N), stats.chi2(4)),
    "beta": (lambda key: classic.beta_from_gammas(key, 0.5, 4, N), stats.beta(0.5, 4)),
    "t": (lambda key: classic.t_from_chi2(key, 5, N), stats.t(5)),
    "f": (lambda key: classic.f_from_chi2(key, 3, 7, N), stats.f(3, 7)),
}
DISCRETE = {
    "poisson": (lambda key: classic.poisson_product(key, 120, N), stats.poisson(120)),
    "geometric": (lambda key: classic.geometric_from_exponential(key, 0.3, N), stats.geom(0.3, -1)),
    "negative_binomial": (
        lambda key: classic.negative_binomial_mixture(key, 2.5, 0.7, N),
        stats.nbinom(2.5, 0.3),
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CONTINUOUS | DISCRETE)
def test_the_law(name, key):
    draw, law = (CONTINUOUS | DISCRETE)[name]
    x = np.asarray(jax.jit(jax.vmap(draw))(key[None])[0])
    u = law.cdf(x) - (np.random.default_rng(0).random(N) * law.pmf(x) if name in DISCRETE else 0)
    assert stats.kstest(u, "uniform").pvalue > SMALLEST_P


@pytest.mark.thorough
def test_the_polar_method_accepts_a_quarter_of_pi(key):
    assert_mean(
        jax.vmap(lambda key: classic.polar(key, 20_000)[2])(jax.random.split(key, 16)), math.pi / 4
    )


@pytest.mark.parametrize(
    ("multiplier", "increment", "modulus"),
    [
        (1664525, 1013904223, 2**32),
        (65539, 0, 2**31),
        (2**32 - 6, 2**32 - 7, 2**32 - 5),
        (5, 3, 16),
    ],
)
def test_the_congruential_generator_is_exact(multiplier, increment, modulus):
    states = [2**32 - 9]
    for _ in range(200):
        states.append((multiplier * states[-1] + increment) % modulus)
    run = jax.jit(lambda seed: classic.lcg(seed, 200, multiplier, increment, modulus))
    assert run(np.uint32(states[0])).tolist() == states[1:]


def test_the_minimal_standards_check_value():
    assert classic.lcg(1, 10_000)[-1] == 1043618065


def test_discrete_inversion():
    found = classic.discrete_inversion([0.43, 0.77, 0, 1], [0, 1 / 8, 3 / 8, 3 / 8, 1 / 8, 0])
    assert found.tolist() == [2, 3, 1, 4]


def test_bad_input(key):
    with pytest.raises(ValueError, match="`modulus` must be at most"):
        classic.lcg(1, 3, modulus=2**33)
    with pytest.raises(ValueError, match="`df` must be a whole number"):
        classic.chi2_sum(key, 2.5)
    with pytest.raises(TypeError, match="`key`"):
        classic.polar(0)
