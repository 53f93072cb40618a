import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import SMALLEST_P, assert_estimates, assert_mean

SHAPE = np.array([[2.0, 0.9, -0.3], [0.9, 1.0, 0.2], [-0.3, 0.2, 0.5]])


@pytest.mark.thorough
def test_multivariate_t(key, dtype):
    dist, twin = (
        mc.MultivariateStudentT(4.5, [1, -2, 3], SHAPE),
        stats.multivariate_t([1, -2, 3], SHAPE, 4.5),
    )
    draws = np.asarray(dist.sample(key, 10**6), float)
    centred = draws - dist.mean
    distances = np.sum(centred @ np.linalg.inv(SHAPE) * centred, axis=1)
    assert stats.kstest(distances / 3, stats.f(3, 4.5).cdf).pvalue > SMALLEST_P
    np.testing.assert_allclose(
        dist.log_prob(draws[:99]), twin.logpdf(draws[:99]), 200 * np.finfo(dtype).eps
    )
    np.testing.assert_allclose(dist.variance, SHAPE.diagonal() * 4.5 / 2.5, rtol=1e-6)


@pytest.mark.thorough
def test_dirichlet(key, dtype):
    concentration = np.array([0.4, 2, 30])
    dist = mc.Dirichlet(concentration)
    draws = np.asarray(dist.sample(key, 10**6), float)
    for column, a in zip(draws.T, concentration, strict=True):
        assert stats.kstest(column, stats.beta(a, concentration.sum() - a).cdf).pvalue > SMALLEST_P
    x = draws[:99] / draws[:99].sum(1, keepdims=True)
    np.testing.assert_allclose(
        dist.log_prob(x), stats.dirichlet(concentration).logpdf(x.T), atol=500 * np.finfo(dtype).eps
    )
    np.testing.assert_allclose(dist.variance, stats.dirichlet(concentration).var(), rtol=1e-5)
    assert dist.log_prob(np.full((99, 3), 0.5)).max() == -np.inf
    sparse = np.asarray(mc.Dirichlet([1e-3, 1e-3, 2e-3]).sample(key, 10**6))
    np.testing.assert_allclose(sparse.sum(1), 1, rtol=1e-6)
    assert_mean(sparse, [0.25, 0.25, 0.5])


@pytest.mark.thorough
def test_a_categorical_with_values(key, dtype):
    dist = mc.Categorical([3, 0, 1, 3, 0.5, 0.5, 0], [3, 9, 1, 2, 4, 4, -5])
    draws = np.asarray(dist.sample(key, 10**6))
    assert (
        stats.chisquare(np.bincount(draws)[1:], np.array([1, 3, 3, 1]) / 8 * 1e6).pvalue
        > SMALLEST_P
    )
    assert dist.icdf([0, 0.125, 0.43, 0.5, 0.77, 1]).tolist() == [1, 1, 2, 2, 3, 4]
    np.testing.assert_allclose(
        np.exp(dist.log_prob([4, 2, 9, 2.5])), [1 / 8, 3 / 8, 0, 0], rtol=1e-6
    )
    np.testing.assert_allclose(dist.cdf([0, 1, 2.5, 4]), [0, 1 / 8, 0.5, 1], rtol=1e-6)
    assert (dist.mean, dist.variance) == (2.5, 0.75)


@pytest.mark.thorough
def test_a_categorical_of_vectors(key):
    corners = np.array([[0.0, 1.5], [2, 3], [4, 5]])
    target, proposal = mc.Categorical([0.7, 0.2, 0.1], corners), mc.Categorical([1, 1, 1], corners)
    assert_estimates(
        mc.estimate(key, lambda x: x, target, 1e5, proposal=proposal), np.asarray(target.mean)
    )


@pytest.mark.thorough
def test_a_million_entries_and_the_zeros_among_them(key):
    probs = np.random.default_rng(0).exponential(size=1_000_003) * (np.arange(1_000_003) % 3 > 0)
    counts = np.bincount(mc.Categorical(probs).sample(key, 2**23), minlength=len(probs))
    assert not counts[probs == 0].any()
    expected = probs / probs.sum() * 2**23
    common = expected > 5
    assert_mean(np.square(counts - expected)[common] / expected[common], 1)


@pytest.mark.thorough
def test_tiny_probabilities(key):
    assert mc.estimate(key, lambda b: b + 1, mc.Bernoulli(1e-10), 1e8).value == 1
    points = jnp.array([[[0.9e-10, 1.1e-10, -0.9e-10, -1.1e-10]]])
    assert mc.Bernoulli(1e-10)._sampler(4)(points).tolist() == [[0, 0, 1, 0]]
    assert mc.Categorical([0.5, 1e-10, 0, 0.5])._sampler(4)(points).tolist() == [[1, 0, 3, 3]]


@pytest.mark.thorough
def test_large_counts(key):
    rates = np.array([1e3, 1e7])
    draws = mc.Poisson(rates).sample(key, 2**21)
    assert_mean(draws, rates)
    assert_mean(np.square(draws - rates), rates)
    # A short sample has a table that skips counts.
    assert abs(mc.Poisson(rates).sample(key, 1000) - draws[:1000]).max() == 0


@pytest.mark.thorough
def test_counts_reach_f_as_floats_unless_it_indexes(key):
    assert_estimates(mc.estimate(key, lambda k: k**2, mc.Poisson(1e5), 1e4), 1e10 + 1e5)
    squares = jnp.arange(4) ** 2
    assert_estimates(mc.estimate(key, lambda k: squares[k], mc.Binomial(3, 0.5), 1e4), 3)


@pytest.mark.thorough
def test_discrete_parameters_get_the_score_gradient(key):
    def value(parameters):
        inputs = mc.Joint(
            [mc.Poisson(parameters[0]), mc.Mixture([mc.Normal(), mc.Normal(2)], parameters[1:])]
        )
        return mc.estimate(key, lambda x: x[0] + x[1], inputs, 1e6).value

    np.testing.assert_allclose(jax.grad(value)(jnp.array([3, 0.5, 0.5])), [1, -1, 1], atol=0.015)


def test_densities_at_the_edge():
    np.testing.assert_allclose(mc.Beta(1, 8).log_prob([0, 1]), [np.log(8), -np.inf], rtol=1e-6)
    assert mc.Poisson(3).log_prob([-1, 0.5, np.inf]).tolist() == [-np.inf] * 3


@pytest.mark.thorough
def test_unbounded_draws_are_finite(key):
    inputs = mc.Joint([mc.Logistic(), mc.Gumbel()])
    assert_estimates(mc.estimate(key, lambda x: x, inputs, 1e8), [0, np.euler_gamma])


@pytest.mark.thorough
def test_a_pareto_mean_without_a_variance_is_flagged(key):
    with pytest.warns(mc.ReliabilityWarning, match="HEAVY_TAIL"):
        mc.estimate(key, lambda x: x, mc.Pareto(1, 1.5), 1e6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Bernoulli(1.5), "`probs` must be between 0 and 1"),
        (lambda: mc.Binomial(2.5, 0.5), "`total_count` must be a whole number"),
        (lambda: mc.Poisson(1e10), "`rate`.*int32.*x64"),
        (lambda: mc.Geometric(0), "`probs`"),
        (lambda: mc.Categorical([0, 0]), "`probs`.*not all zero"),
        (lambda: mc.Categorical([1, 1], [1, 2, 3]), "`values` must have one entry"),
        (lambda: mc.Categorical([1, 1], [1, 2**30 + 1]), "`values`.*index"),
        (lambda: mc.Dirichlet(1), "`concentration` must be a vector"),
        (
            lambda: mc.estimate(jax.random.key(0), abs, mc.Poisson(1), 9, proposal=mc.Normal()),
            "target's kind",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
