"""Summing out, hit or miss, Stein controls, sensitivities, covariances and comparisons."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates, coverage, replicate


@pytest.mark.thorough
def test_summing_out_gives_the_conditional_mean():
    def f(x, k, shift):
        return {"square": (x + jnp.sum(k) + shift) ** 2, "log": jnp.log(1.0 + jnp.sum(k))}

    laws = mc.Categorical([1, 0, 3], [0, -5, 2]), mc.Binomial(2, 0.5), mc.Bernoulli([0.5, 0.5])
    for law, square in zip(laws, (7, 4.5, 4.5), strict=True):
        values = mc.sum_out(f, law)(0.5, 0.5)
        assert values["square"] == pytest.approx(square, 1e-5) and np.isfinite(values["log"])
    with pytest.raises(TypeError, match="finitely many"):
        mc.sum_out(f, mc.Poisson(1))(0.5, 0.5)


@pytest.mark.thorough
def test_summing_out_a_variable_that_depends_on_the_draw(key):
    g = mc.sum_out(lambda u, k: u * k, lambda u: mc.Binomial(3, u))
    estimate = mc.estimate(key, g, mc.Uniform(), 1e5)
    assert_estimates(estimate, 1)
    assert estimate.variance == pytest.approx(0.8, rel=0.02)


@pytest.mark.thorough
def test_hit_or_miss_with_both_signs_and_a_wrong_bound(key):
    def run(bound):
        return mc.hit_or_miss(key, lambda x: x[0] * x[1], [-1, 0], [2, 2], 1e5, bound=bound)

    lower, upper = run((-2, 4)).interval(0.9999)
    assert lower < 3 < upper < lower + 0.5
    with pytest.warns(mc.ReliabilityWarning, match="OUT_OF_BOUND"):
        run((-2, 3.9))
    with pytest.raises(ValueError, match="`bound`"):
        run(-1)


@pytest.mark.thorough
def test_stein_controls_remove_a_polynomial(key, dtype):
    law = mc.MultivariateNormal([100, 2], [[2, 1], [1, 3]])
    estimate = mc.estimate(key, lambda x: (x[0] - 100) * x[1], law, 1e4, controls=mc.Stein(2))
    assert_estimates(estimate, 1)
    assert estimate.variance < 1e-4


@pytest.mark.thorough
def test_stein_controls_respect_bounds_and_need_no_constant(key, x64):
    law = mc.Joint([mc.Uniform(1, 3), mc.Exponential(2), mc.Beta(2, 5)])
    estimate = mc.estimate(key, lambda x: x[0] * x[1] * x[2], law, 1e4, controls=mc.Stein(3))
    assert estimate.ok and estimate.value == pytest.approx(2 / 7, 1e-9)
    target = mc.Unnormalized(lambda x: 2 * jnp.log(x) - x, low=0)
    proposal = mc.Exponential(0.25)
    estimate = mc.estimate(key, jnp.sqrt, target, 1e4, proposal=proposal, controls=mc.Stein())
    assert_estimates(estimate, math.gamma(3.5) / 2)
    assert estimate.variance < 0.002
    with pytest.raises(TypeError, match="continuous"):
        mc.estimate(key, abs, mc.Poisson(3), 100, controls=mc.Stein())


def black_scholes(spot=50.0, volatility=0.3, strike=55.0, rate=0.05):
    up = (math.log(spot / strike) + rate + volatility**2 / 2) / volatility
    down, normal = up - volatility, stats.norm
    call = normal.cdf(up), spot * normal.pdf(up)
    digital = normal.pdf(down) / (spot * volatility), -normal.pdf(down) * up / volatility
    return call, digital


@pytest.mark.thorough
@pytest.mark.parametrize("digital, gradient", [(False, "auto"), (False, "score"), (True, "auto")])
def test_delta_and_vega_match_black_scholes(key, digital, gradient):
    def payoff(price):
        return price > 55 if digital else math.exp(-0.05) * jnp.maximum(price - 55, 0)

    def run(key, market):
        spot, volatility = market
        price = mc.LogNormal(jnp.log(spot) + 0.05 - volatility**2 / 2, volatility)
        return mc.estimate(key, payoff, price, 1e5, gradient=gradient)

    greeks, exact = mc.sensitivity(key, run, (50, 0.3)), black_scholes()[digital]
    assert_estimates(greeks, exact)
    assert greeks.n == 32e5 and greeks.stderr[0] < 0.01 * exact[0]


@pytest.mark.thorough
def test_the_covariance_of_a_vector_with_a_control(key):
    def f(z):
        return jnp.array([z[0] + z[1] + z[2], 1e-3 * (z[1] - z[2]), 2 * z[2]])

    control = mc.Control(lambda z: z[0], 0)
    estimate = mc.estimate(key, f, mc.Normal(np.zeros(3)), 1e6, controls=control, covariance=True)
    units = np.outer([1, 1e-3, 1], [1, 1e-3, 1]) / 1e6
    exact = [[2, 0, 2], [0, 2, -2], [2, -2, 4]]
    np.testing.assert_allclose(estimate.covariance / units, exact, atol=0.03)


@pytest.mark.thorough
def test_intervals_for_small_counts_lean_upwards():
    def run(key):
        return mc.estimate(key, lambda u: (u < 0.004, 7.0 * (u < 0.004)), mc.Uniform(), 1000)

    estimates = replicate(run, 2000)
    (lower, scaled_lower), (upper, scaled_upper) = estimates.interval()
    wilson = stats.binomtest(round(1000 * estimates.value[0][0].item()), 1000)
    np.testing.assert_allclose((lower[0], upper[0]), wilson.proportion_ci(method="wilson"), 5e-3)
    assert np.mean((lower <= 0.004) & (upper >= 0.004)) > 0.93 and lower.min() == 0
    assert np.mean((scaled_lower <= 0.028) & (scaled_upper >= 0.028)) > 0.92


@pytest.mark.thorough
def test_without_diagnostics_the_numbers_are_the_same(key):
    on, off = (mc.estimate(key, abs, mc.Normal(), 1e6, diagnostics=flag) for flag in (True, False))
    assert (on.value, on.stderr) == (off.value, off.stderr) and off.pareto_k is None


@pytest.mark.thorough
def test_compare(key):
    def method(points):
        return lambda key: mc.estimate(key, lambda u: u + u * u, mc.Uniform(), 1000, points=points)

    methods = {"crude": method(mc.IID()), "pairs": method(mc.Antithetic())}
    table = mc.compare(key, methods, replicates=2000)
    assert 0.93 < coverage(table.estimates["pairs"], 5 / 6) < 0.97
    heading, crude, pairs = (line.split() for line in str(table).splitlines())
    assert heading[0] == "method" and crude[5] == "1" and table.seconds["pairs"] > 0
    assert float(pairs[5]) == pytest.approx(30.5, rel=0.2)
    assert float(pairs[4]) == pytest.approx(float(pairs[3]), rel=0.1)
