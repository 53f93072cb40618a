"""`MultivariateNormal.probability`, against a quadrature over one common factor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.checks import assert_estimates, coverage, replicate


def loadings_of(size):
    return np.random.default_rng(0).uniform(0.2, 0.9, size)


def covariance_of(loadings):
    return jnp.outer(loadings, loadings) + jnp.diag(1 - loadings**2)


def exact(loadings, low, high):
    factor = np.linspace(-20, 20, 8001)
    below, above = (
        (end - loadings * factor[:, None]) / np.sqrt(1 - loadings**2) for end in (low, high)
    )
    below, above = np.where(below > 0, -above, below), np.where(below > 0, -below, above)
    chances = (special.ndtr(above) - special.ndtr(below)).prod(axis=1)
    return np.trapezoid(chances * stats.norm.pdf(factor), factor)


def thorough(*case):
    return pytest.param(*case, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    ("size", "low", "high"),
    [
        (5, -np.inf, -4.2),
        thorough(1, -1, 2),
        thorough(5, 4.2, np.inf),
        thorough(5, 3, 3.001),
        thorough(21, -1, 2),
        thorough(50, -np.inf, 1.5),
    ],
)
def test_a_box(key, dtype, size, low, high):
    loadings = loadings_of(size)
    estimate = mc.MultivariateNormal(0, covariance_of(loadings)).probability(key, low, high, 2**13)
    assert_estimates(estimate, exact(loadings, dtype(low), dtype(high)))
    assert estimate.stderr < 3e-3 * estimate.value


@pytest.mark.thorough
def test_intervals_cover_with_a_mean_scales_and_mixed_limits():
    loadings, scales, loc = loadings_of(5), np.geomspace(0.01, 100, 5), np.arange(5.0)
    low, high = np.array([-np.inf, 1, -1, -np.inf, 0]), np.array([0, np.inf, 2, np.inf, 1])
    law = mc.MultivariateNormal(loc, scales * covariance_of(loadings) * scales[:, None])
    ends = loc + scales * low, loc + scales * high
    estimates = replicate(lambda key: law.probability(key, *ends, 2**9), 200)
    assert estimates.ok.all() and coverage(estimates, exact(loadings, low, high)) > 0.9


@pytest.mark.thorough
def test_derivatives_by_everything(key):
    start = np.stack([loadings_of(4), np.zeros(4), [-np.inf, -3, -np.inf, -2], np.full(4, -1.0)])

    def value(rows):
        loadings, loc, low, high = rows
        law = mc.MultivariateNormal(loc, covariance_of(loadings))
        return law.probability(key, low, high, 2**14).value

    def exact_value(rows):
        return exact(rows[0], *(rows[2:] - rows[1]))

    steps = 1e-5 * np.eye(16).reshape(16, 4, 4)
    slopes = [(exact_value(start + step) - exact_value(start - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(start).ravel(), slopes, atol=2e-5)


@pytest.mark.thorough
def test_strong_correlations_hide_nothing_from_the_error_bar():
    @jax.jit
    def runs(correlation, high):
        law = mc.MultivariateNormal(0, correlation + (1 - correlation) * jnp.eye(2))
        keys = jax.random.split(jax.random.key(0), 100)
        return jax.vmap(lambda key: law.probability(key, -np.inf, high, 4096))(keys)

    for correlation, high in [(-0.999, 4.5), (0.999, 4.0), (0.9, 4.0), (-0.99999, 0.0)]:
        slope = np.sqrt((1 - correlation) / (1 + correlation))
        truth, found = (
            special.ndtr(high) - 2 * special.owens_t(high, slope),
            runs(correlation, high),
        )
        assert found.ok.all() and coverage(found, truth) > 0.9 and found.stderr.max() < 1e-3


def test_bad_limits(key):
    law = mc.MultivariateNormal(0, np.eye(2))
    with pytest.raises(ValueError, match=r"shape \(2,\).*jax.vmap"):
        law.probability(key, 0, np.ones(3), 100)
    for low in (2, np.nan):
        with pytest.raises(ValueError, match="at most `high`"):
            law.probability(key, low, 1, 100)
    with pytest.raises(ValueError, match="singular covariance"):
        mc.MultivariateNormal(0, np.ones((2, 2))).probability(key, 0, 1, 100)


@pytest.mark.thorough
def test_bad_traced_limits_are_flagged(key):
    law = mc.MultivariateNormal(0, np.eye(2))
    results = jax.vmap(lambda low: law.probability(key, low, 1, 100))(jnp.array([0.0, 2]))
    assert results.status.tolist() == [0, mc.Status.INVALID_PARAMETER]
    assert np.isnan(results.value[1])
