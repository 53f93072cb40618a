import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import SMALLEST_P, assert_mean

COV = np.array([[2.0, 0.9, -0.3], [0.9, 1.0, 0.2], [-0.3, 0.2, 0.5]])


def test_multivariate_normal(key, dtype):
    dist = mc.MultivariateNormal([1, -2, 3], COV)
    draws = np.asarray(dist.sample(key, (500, 400)), float).reshape(-1, 3)
    assert_mean(draws, dist.mean)
    centred = draws - dist.mean
    assert_mean(centred[:, :, None] * centred[:, None], COV)
    distances = np.sum(centred @ np.linalg.inv(COV) * centred, axis=1)
    assert stats.kstest(distances, stats.chi2(3).cdf).pvalue > SMALLEST_P
    exact = stats.multivariate_normal([1, -2, 3], COV).logpdf(draws[:100])
    np.testing.assert_allclose(dist.log_prob(draws[:100]), exact, rtol=200 * np.finfo(dtype).eps)


@pytest.mark.thorough
def test_mixture_of_unlike_components(key, dtype):
    parts = [mc.Uniform(8, 9), mc.Normal(-2, 1), mc.Gamma(2, 3), mc.Uniform(20, 21), mc.Gamma(9, 2)]
    twins = [stats.norm(-2, 1), stats.gamma(2, 0, 1 / 3), stats.gamma(9, 0, 0.5)]
    dist = mc.Mixture(parts, [0, 1, 2, 0, 1])

    def exact(method, *x):
        return np.average([getattr(twin, method)(*x) for twin in twins], 0, [1, 2, 1])

    draws = np.asarray(dist.sample(key, 200_000), float)
    assert stats.kstest(draws, lambda x: exact("cdf", x)).pvalue > SMALLEST_P
    x, rtol = np.array([-9, -2, 0.5, 4, 8.5, 20.5]), 1e-4 if dtype is np.float32 else 1e-10
    np.testing.assert_allclose(dist.log_prob(x), np.log(exact("pdf", x)), rtol)
    np.testing.assert_allclose(dist.sf(x), exact("sf", x), rtol)
    np.testing.assert_allclose(dist.icdf(exact("cdf", x[:4])), x[:4], rtol)
    np.testing.assert_allclose(dist.mean, exact("mean"), rtol)
    np.testing.assert_allclose(dist.variance, exact("moment", 2) - exact("mean") ** 2, rtol)


@pytest.mark.thorough
def test_mixture_gradients_are_finite_outside_its_components():
    dist = mc.Mixture([mc.Uniform(0, 1), mc.Exponential(2)], [0.5, 0.5])
    for x in (-1.0, 3.0):
        assert np.isfinite(jax.tree.leaves(jax.grad(lambda d, x=x: d.log_prob(x))(dist))[:3]).all()
    assert dist.log_prob(-1) == -np.inf
    assert jax.grad(dist.icdf)(0.3) == pytest.approx(
        np.exp(-dist.log_prob(dist.icdf(0.3))), rel=1e-5
    )


def test_a_mixture_picks_one_component_for_the_whole_draw(key):
    dist = mc.Mixture([mc.Normal([-9, -9, -9], 1), mc.MultivariateNormal(9, COV)], [0.3, 0.7])
    positive = np.asarray(dist.sample(key, 10_000) > 0)
    assert np.all(positive == positive[:, :1])
    assert_mean(positive, 0.7)
    with pytest.raises(TypeError, match="MultivariateNormal has none"):
        dist.cdf(0)


@pytest.mark.thorough
def test_tiny_gamma_shapes(key, dtype):
    draws = np.asarray(mc.Gamma(0.01, 1).sample(key, 10**6))
    assert np.all(draws > 0)
    assert_mean(draws, 0.01)
    assert_mean(draws < 1e-30, stats.gamma(0.01).cdf(1e-30))


def test_densities_at_the_edge_of_the_support():
    edges = jax.vmap(lambda a: mc.Gamma(a, 8).log_prob(0))(jnp.array([0.5, 1, 2]))
    np.testing.assert_allclose(edges, [np.inf, np.log(8), -np.inf], rtol=1e-6)
    assert mc.Exponential(8).log_prob(0) == pytest.approx(np.log(8))
    assert np.all(mc.Uniform(0, 1).log_prob([0, 1]) == 0)


@pytest.mark.thorough
def test_a_draw_does_not_depend_on_how_many_are_asked_for(key):
    dist = mc.Gamma([0.5, 4], 2)
    many = dist.sample(key, (30, 11)).reshape(-1, 2)
    np.testing.assert_allclose(dist.sample(key, 7), many[:7], rtol=1e-5)
    assert dist.sample(key, 0).shape == (0, 2)
    assert mc.Normal().sample(key).shape == ()


def test_distributions_are_frozen_pytrees_of_floats():
    dist = mc.Normal(np.arange(2), 1)
    assert [leaf.dtype for leaf in jax.tree.leaves(dist)] == [np.float32] * 2
    assert repr(pickle.loads(pickle.dumps(dist))) == "Normal(loc=[0, 1], scale=1)"
    assert dataclasses.replace(dist, scale=3).scale == 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        dist.scale = 2
    gradient = jax.grad(lambda d: d.log_prob([0, 1]))(dist)
    assert gradient.scale == -2


def test_a_distribution_follows_the_precision_of_the_call(key):
    dist = mc.Gamma(2, 3)
    with jax.enable_x64(True):
        assert dist.log_prob(1.0) == pytest.approx(stats.gamma(2, 0, 1 / 3).logpdf(1), rel=1e-13)


def test_traced_parameters_out_of_range_give_nan(key):
    draws = jax.vmap(lambda scale: mc.Normal(0, scale).sample(key))(jnp.array([1.0, -1.0]))
    assert np.isnan(draws).tolist() == [False, True]


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: mc.Normal(0, -1), ValueError, "`scale` must be positive"),
        (lambda: mc.Normal(np.nan, 1), ValueError, "`loc` must be finite"),
        (lambda: mc.Normal(0, 1e-60), ValueError, "`scale` must be positive.*float32"),
        (lambda: mc.Normal("0", 1), TypeError, "`loc` must be a real number"),
        (lambda: mc.Normal(1j, 1), TypeError, "`loc` must be a real number"),
        (lambda: mc.Normal([0, 0], [1, 1, 1]), ValueError, "must broadcast"),
        (lambda: mc.Uniform(1, 1 + 1e-10), ValueError, "`low` must be less than `high` in"),
        (lambda: mc.Uniform(1, 0), ValueError, "`low` must be less than `high`"),
        (lambda: mc.Uniform(0, np.inf), ValueError, "`high` must be finite"),
        (lambda: mc.Gamma(0, 1), ValueError, "`concentration` must be positive"),
        (lambda: mc.StudentT(-1), ValueError, "`df` must be positive"),
        (lambda: mc.Exponential(0), ValueError, "`rate` must be positive"),
        (
            lambda: mc.MultivariateNormal(0, [[1, 2], [2, 1]]),
            ValueError,
            "`cov`.*positive definite",
        ),
        (
            lambda: mc.MultivariateNormal(0, [[1, 0], [0.5, 1]]),
            ValueError,
            "`cov` must be symmetric",
        ),
        (lambda: mc.MultivariateNormal([0, 0], COV), ValueError, "`cov` shape"),
        (lambda: mc.Mixture([mc.Normal()], [1, 1]), ValueError, "one entry for each"),
        (lambda: mc.Mixture([mc.Normal()] * 2, [1, -1]), ValueError, "`weights` must be"),
        (lambda: mc.Mixture([mc.Normal(), mc.Normal([0, 0])], [1, 1]), ValueError, "one shape"),
        (lambda: mc.Mixture([stats.norm()], [1]), TypeError, r"components\[0\]"),
        (lambda: mc.Normal([0, 0]).log_prob([1, 2, 3]), ValueError, "`x` has shape"),
        (lambda: mc.Normal().sample(0), TypeError, r"jax.random.key\(seed\)"),
        (lambda: mc.Normal().sample(jax.random.key(0), -1), ValueError, "`shape`"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_mixture_of_three_draws_in_64_bit_mode(key, x64):
    law = mc.Mixture([mc.Normal(-9), mc.Normal(), mc.Normal(9)], [1, 0, 0])
    assert np.all(law.sample(key, 8) < -3)
