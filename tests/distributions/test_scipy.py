"""Every scalar SciPy law works, wherever one of jaxmc's own does."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates

LEVELS = np.array([1e-6, 0.01, 0.3, 0.55, 0.9, 0.9999])


class Parabola(stats.rv_continuous):
    def _pdf(self, x):
        return 3 * x * x


class PositivePoisson(stats.rv_discrete):
    def _pmf(self, k, rate):
        return stats.poisson.pmf(k, rate) / -np.expm1(-rate)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "law",
    [
        stats.triang(0.3, 1, 2),
        stats.lognorm(0.5, loc=1.15),
        stats.beta(0.9, 3.5, 65e9, 1e10),
        stats.genpareto(0.3),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False),
        Parabola(a=0, b=1),
    ],
)
def test_continuous_laws(dtype, law):
    ours, x = mc.as_distribution(law), law.ppf(LEVELS).astype(dtype)
    np.testing.assert_allclose(ours.cdf(x[1:]), law.cdf(x[1:]), rtol=1e-3)
    np.testing.assert_allclose(ours.icdf(LEVELS), x, rtol=1e-4)
    np.testing.assert_allclose(ours.log_prob(x[1:]), law.logpdf(x[1:]), atol=1e-3)
    np.testing.assert_allclose([ours.mean, ours.variance], [law.mean(), law.var()], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "law",
    [
        stats.randint(-3, 8),
        PositivePoisson(a=1, name="poisson")(0.5),
        stats.rv_discrete(values=([1, 5, 7], [0.2, 0.5, 0.3])),
        stats.geom(0.3),
        stats.poisson(2, loc=-5),
        stats.skellam(4, 2),
        stats.zipf(6.5),
    ],
)
@pytest.mark.sweep
def test_discrete_laws(key, dtype, law):
    ours, counts = mc.as_distribution(law), np.arange(-6, 10)
    np.testing.assert_allclose(np.exp(ours.log_prob(counts)), law.pmf(counts), rtol=1e-4)
    np.testing.assert_allclose(ours.cdf(counts), law.cdf(counts), rtol=1e-4)
    np.testing.assert_array_equal(ours.icdf(LEVELS[[0, 1, 3, 4]]), law.ppf(LEVELS[[0, 1, 3, 4]]))
    assert ours.mean == pytest.approx(law.mean(), rel=1e-5)
    median = law.median()
    assert_estimates(mc.estimate(key, lambda k: k <= median, law, 1e4), law.cdf(median))


@pytest.mark.thorough
def test_in_copulas_and_truncations_and_with_proposals(key, dtype):
    laws = [stats.lognorm(0.5, loc=1.15), stats.beta(0.9, 3.5, 65e9, 1e10), stats.triang(0.3)]
    joint = mc.Joint([mc.as_distribution(law) for law in laws], 0.5 + 0.5 * np.eye(3))
    assert_estimates(mc.estimate(key, lambda x: x, joint, 1e4), [law.mean() for law in laws])
    for law in laws[::2]:
        cut = mc.Truncated(mc.as_distribution(law), low=law.median())
        exact = law.expect(lb=law.median(), conditional=True)
        assert_estimates(mc.estimate(key, lambda x: x, cut, 2**12, points=mc.Sobol()), exact)
    for target, proposal in (
        (stats.geom(0.3), stats.geom(0.1)),
        (stats.randint(0, 5), mc.Poisson(2)),
        (stats.triang(0.3), stats.arcsine(-1, 3)),
    ):
        assert_estimates(mc.estimate(key, abs, target, 1e4, proposal=proposal), target.mean())


@pytest.mark.thorough
def test_newer_classes_and_array_parameters(key, dtype):
    cut = stats.truncate(stats.Normal(mu=1, sigma=2), 0, 3)
    for law in (stats.Normal(mu=1, sigma=2), 2 * cut + 1, stats.triang([0.1, 0.8], scale=2)):
        assert_estimates(mc.estimate(key, lambda x: x, law, 1e4), law.mean())


def test_moments_that_diverge_and_laws_that_are_not_scalar():
    assert mc.as_distribution(stats.genpareto(0.6)).variance == np.inf
    assert mc.as_distribution(stats.levy()).mean == np.inf
    assert jnp.isnan(mc.as_distribution(stats.skewcauchy(0.5)).mean)
    for other in (stats.norm, stats.wishart(3, np.eye(2))):
        with pytest.raises(TypeError, match="frozen SciPy law"):
            mc.as_distribution(other)
