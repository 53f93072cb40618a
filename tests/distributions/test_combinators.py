import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import SMALLEST_P, assert_estimates, assert_mean


@pytest.mark.thorough
def test_truncation_far_in_a_tail(key, dtype):
    low, high = (
        np.array([5.5, 10, 40, -1e6, -np.inf, -np.inf]),
        np.array([1e6, np.inf, np.inf, -5.5, -10, -40]),
    )
    means = np.array([5.67141031, 10.0980932, 40.0249688, -5.67141031, -10.0980932, -40.0249688])
    dist = mc.Truncated(mc.Normal(0, 1), low, high)
    draws = np.asarray(dist.sample(key, 10**6))
    assert np.all((low < draws) & (draws < high))
    assert_mean(draws, means, rtol=2e-7)
    np.testing.assert_allclose(dist.mean, means, rtol=3e-7)
    np.testing.assert_allclose(dist.variance, stats.truncnorm(low, high).var(), rtol=2e-3)
    np.testing.assert_allclose(dist.cdf(means), stats.truncnorm(low, high).cdf(means), rtol=2e-4)
    far = mc.Truncated(mc.Normal(1.35, 0.01), -20, -1).log_prob(-15)
    assert far == pytest.approx(-1308989.94, rel=5e-7 if dtype is np.float32 else 5e-9)


@pytest.mark.thorough
def test_a_very_short_interval(key, dtype):
    low, high = np.array([-1e-9, 0, 2]), np.array([1e-9, 1e-20, 2 + 2.0**-10])
    dist = mc.Truncated(mc.Normal(), low, high)
    draws = np.asarray(dist.sample(key, 20_000), float)
    assert_mean((draws - low) / (high - low), [0.5, 0.5, 0.5 - 2.0**-9 / 12])
    assert dist.log_prob((low + high) / 2) == pytest.approx(-np.log(high - low).sum(), abs=1e-5)


TRUNCATIONS = {
    "gamma": (lambda: mc.Gamma(2, 3), stats.gamma(2, 0, 1 / 3), 60, np.inf),
    "gumbel": (lambda: mc.Gumbel(), stats.gumbel_r(), 150, 151),
    "weibull": (lambda: mc.Weibull(1, 2), stats.weibull_min(2), 0.5, 1),
    "cauchy": (lambda: mc.Cauchy(), stats.cauchy(), -np.inf, -1e6),
}


@pytest.mark.parametrize("name", TRUNCATIONS)
@pytest.mark.thorough
def test_truncation_of_other_families(name, key):
    build, twin, low, high = TRUNCATIONS[name]
    dist = mc.Truncated(build(), low, high)
    draws, log_prob = jax.device_get(
        jax.jit(lambda d: (x := d.sample(key, 20_000), d.log_prob(x)))(dist)
    )
    x, mass = draws.astype(float), twin.sf(low) - twin.sf(high)
    assert stats.kstest((twin.sf(low) - twin.sf(x)) / mass, "uniform").pvalue > SMALLEST_P
    np.testing.assert_allclose(log_prob, twin.logpdf(x) - np.log(mass), atol=1e-4)


@pytest.mark.thorough
def test_truncated_counts_include_their_bounds(key):
    dist = mc.Truncated(mc.Poisson(2), [1, 60], [3, np.inf])
    draws = np.asarray(dist.sample(key, 20_000))
    assert set(draws[:, 0]) == {1, 2, 3} and draws[:, 1].min() == 60
    k = np.arange(60, 90)
    exact = [15 / 8, np.average(k, weights=stats.poisson(2).pmf(k))]
    assert_mean(draws, exact)
    np.testing.assert_allclose(dist.mean, exact, rtol=1e-5)


@pytest.mark.thorough
def test_a_kept_heavy_tail_has_no_mean():
    means = mc.Truncated(mc.Cauchy(), 0, [1, np.inf]).mean
    np.testing.assert_allclose(means, [2 * math.log(2) / math.pi, np.inf], rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("correlation", [None, [[1, 0.7, 0], [0.7, 1, -0.4], [0, -0.4, 1]]])
def test_a_joint_law_keeps_the_written_order(correlation, key):
    dist = mc.Joint({"z": mc.Gamma(2, 3), "a": {"pair": mc.Normal([0, 5], 2)}}, correlation)
    draws = jax.device_get(dist.sample(key, 100_000))
    gamma, pair = stats.gamma(2, 0, 1 / 3), stats.norm([0, 5], 2)
    scores = np.column_stack(
        [stats.norm.ppf(gamma.cdf(draws["z"])), (draws["a"]["pair"] - [0, 5]) / 2]
    )
    matrix = np.eye(3) if correlation is None else correlation
    assert_mean(scores[:, :, None] * scores[:, None], matrix)
    copula = stats.multivariate_normal(cov=matrix).logpdf(scores) - stats.norm.logpdf(scores).sum(1)
    exact = gamma.logpdf(draws["z"]) + pair.logpdf(draws["a"]["pair"]).sum(1) + copula
    np.testing.assert_allclose(dist.log_prob(draws), exact, atol=3e-4)


@pytest.mark.thorough
def test_tuning_named_inputs_of_many_families(key):
    inputs = mc.Joint(
        {
            "strength": mc.LogNormal(2, 0.1),
            "load": mc.Gumbel(2, 0.3),
            "cracked": mc.Bernoulli(1e-3),
            "wear": mc.Truncated(mc.Normal(0, 1), 0),
        }
    )

    def fails(x):
        return (x["cracked"] == 1) & (x["load"] > 5) & (x["strength"] < 6) & (x["wear"] > 3)

    exact = (
        1e-3
        * stats.gumbel_r(2, 0.3).sf(5)
        * stats.norm(2, 0.1).cdf(np.log(6))
        * 2
        * stats.norm.sf(3)
    )
    tuned = mc.tune(key, fails, inputs)
    estimate = mc.estimate(key, fails, inputs, 1e5, proposal=tuned.proposal)
    assert_estimates(estimate, exact)
    assert estimate.stderr < 0.01 * exact and tuned.fitted.parts["wear"].low == 0


def test_a_transformed_law_and_its_density(key, dtype):
    matrix = np.array([[1.0, 0.5], [0, 2]])
    dist = mc.Transformed(
        mc.Normal([0, 0]),
        lambda z: jnp.exp(matrix @ z),
        lambda y: np.linalg.inv(matrix) @ jnp.log(y),
    )
    y = np.array(dist.sample(key, 20_000), float)
    assert_mean(np.log(y)[:, :, None] * np.log(y)[:, None], matrix @ matrix.T)
    exact = stats.multivariate_normal(cov=matrix @ matrix.T).logpdf(np.log(y)) - np.log(y).sum(1)
    y[0], exact[0] = [-1, 1], -np.inf
    np.testing.assert_allclose(dist.log_prob(y), exact, atol=1000 * np.finfo(dtype).eps)


def test_a_transformed_law_has_no_density_outside_its_range():
    root = mc.Transformed(mc.Exponential(), jnp.sqrt, jnp.square)
    np.testing.assert_allclose(root.log_prob([-1, 1]), [-np.inf, math.log(2) - 1], rtol=1e-6)


@pytest.mark.thorough
def test_a_continuous_mixture(key):
    def value(spread):
        dist = mc.Compound(mc.Gamma(2.5, 2.5), lambda y: mc.Normal(3, spread / jnp.sqrt(y)))
        return mc.estimate(key, lambda x: jnp.exp(-(x**2)), dist, 1e6)

    assert_estimates(jax.jit(value)(0.5), 0.00772531518649)


@pytest.mark.thorough
def test_a_failed_draw_cannot_hide_in_an_indicator(key):
    dist = mc.Compound(mc.Normal(3, 1), lambda scale: mc.Normal(0, scale))
    with pytest.warns(mc.ReliabilityWarning, match="`conditional` gave parameters out of range"):
        mc.estimate(key, lambda x: x > 0, dist, 1e5)
    with pytest.raises(ValueError, match="`conditional` gave parameters out of range"):
        dist.sample(key, 10**5)


@pytest.mark.thorough
def test_ordered_samples(key, dtype):
    ordered = np.asarray(mc.Gamma([0.5, 3]).sample_ordered(key, 100_000), float)
    assert np.all(np.diff(ordered, axis=0) >= 0)
    for column in stats.gamma([0.5, 3]).cdf(ordered).T:
        assert stats.kstest(column, "uniform").pvalue > SMALLEST_P
    short = jax.vmap(lambda key: mc.Uniform().sample_ordered(key, 4))(jax.random.split(key, 20_000))
    for rank, column in enumerate(np.asarray(short).T, 1):
        assert stats.kstest(column, stats.beta(rank, 5 - rank).cdf).pvalue > SMALLEST_P
    assert " sort[" not in str(jax.make_jaxpr(lambda: mc.Normal().sample_ordered(key, 9))())


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: mc.Truncated(mc.Normal(), 1, 1), ValueError, "`low` must be less than `high`"),
        (lambda: mc.Truncated(mc.Exponential(), -2, -1), ValueError, "`dist` has mass"),
        (lambda: mc.Truncated(mc.Dirichlet([1, 1]), 0, 1), TypeError, "`dist` must be a scalar"),
        (lambda: mc.Joint({"a": 3}), TypeError, r"`parts\['a'\]` must be a jaxmc distribution"),
        (lambda: mc.Joint([mc.Normal()] * 2, 2 * np.eye(2)), ValueError, "1 on its diagonal"),
        (
            lambda: mc.Joint([mc.Normal()] * 2, np.eye(3)),
            ValueError,
            "`correlation` must have shape",
        ),
        (lambda: mc.Joint([mc.Dirichlet([1, 1])], np.eye(2)), TypeError, "parts with a CDF"),
        (lambda: mc.Transformed(mc.Normal(), jnp.square, jnp.sqrt), ValueError, "one to one"),
        (lambda: mc.Transformed(mc.Normal(), jnp.exp).log_prob(1), TypeError, "`inverse`"),
        (lambda: mc.Compound(mc.Normal(), abs), TypeError, r"`conditional\(y\)` must be"),
        (
            lambda: mc.Compound(mc.Normal(), mc.Normal).log_prob(0),
            TypeError,
            "no normalised density",
        ),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_correlation_with_labels_is_read_by_them():
    class Frame(np.ndarray):
        columns = ("a", "m", "z")

    parts, matrix = (
        dict.fromkeys("zam", mc.Normal()),
        np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]),
    )
    np.testing.assert_allclose(mc.Joint(parts, matrix.view(Frame)).correlation, matrix)
