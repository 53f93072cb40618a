import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import SMALLEST_P, assert_estimates, coverage, replicate


def identity(x):
    return x


@pytest.mark.parametrize("points", [mc.IID(), pytest.param(mc.Sobol(), marks=pytest.mark.thorough)])
def test_another_n_compiles_nothing_and_gives_the_values_of_a_trace(key, points, compilations):
    def run(key, n):
        return mc.simulate(key, jnp.sin, mc.Normal(), n, proposal=mc.Normal(0, 2), points=points)

    run(key, 100_000)
    before = compilations()
    eager = run(key, 123_457)
    # On a GPU the values stay on the device, in a program for their number.
    assert compilations() == before + (jax.default_backend() != "cpu")
    traced = jax.jit(run, static_argnums=1)(key, 123_457)
    assert jax.tree.structure(eager) == jax.tree.structure(traced)
    np.testing.assert_allclose(eager.values, traced.values, atol=1e-5)
    np.testing.assert_allclose(eager.log_weights, traced.log_weights, atol=1e-4)


@pytest.mark.thorough
def test_a_quantile_on_numpy_is_that_of_a_trace(key, dtype):
    draws, levels = mc.simulate(key, identity, mc.Normal(), 300_000), np.array([4, 16, 31]) / 32
    exact = np.sort(draws.values)[[37_499, 149_999, 290_624]]
    for ask in (mc.Simulation.quantile, mc.Simulation.expected_shortfall):
        eager, traced = ask(draws, levels), jax.jit(ask)(draws, levels)
        assert eager.value.dtype == dtype and isinstance(eager.value, jax.Array)
        np.testing.assert_allclose(eager.value, traced.value, rtol=1e-5)
        np.testing.assert_allclose(eager.interval(), traced.interval(), atol=1e-4)
    np.testing.assert_array_equal(draws.quantile(levels).value, exact)


@pytest.mark.thorough
def test_the_mean_of_ten_cauchy_draws(key):
    statistic = mc.simulate(key, jnp.mean, mc.Cauchy(np.zeros(10)), 100_001)
    tails = statistic.sf([2, 30])
    assert_estimates(tails, stats.cauchy.sf([2, 30]))
    assert tails.value[0].item() == pytest.approx(np.mean(np.asarray(statistic.values) > 2), 1e-6)
    levels = np.array([0.01, 0.5, 0.9])
    quantiles = statistic.quantile(levels)
    assert_estimates(quantiles, stats.cauchy.ppf(levels))
    exact = np.quantile(np.asarray(statistic.values), levels, method="inverted_cdf")
    np.testing.assert_array_equal(quantiles.value, exact)
    np.testing.assert_allclose(statistic.density([0, 2]), stats.cauchy.pdf([0, 2]), rtol=0.05)
    with pytest.warns(mc.ReliabilityWarning, match="HEAVY_TAIL"):
        statistic.expected_shortfall(0.9)
    with pytest.raises(ValueError, match="`q`"):
        statistic.quantile(95)


@pytest.mark.thorough
@pytest.mark.parametrize("points", [mc.IID(), mc.Sobol()])
def test_a_far_tail_under_a_proposal(points, dtype):
    level = 1 - 2.0**-20

    def run(key):
        losses = mc.simulate(key, identity, mc.Normal(), 2048, proposal=mc.Normal(5), points=points)
        return losses.quantile(level), losses.expected_shortfall(level)

    edge = stats.norm.ppf(level)
    for estimates, exact in zip(
        replicate(run, 500), (edge, stats.norm.pdf(edge) * 2**20), strict=True
    ):
        assert coverage(estimates, exact) > 0.91 and estimates.ok.mean() > 0.95
        assert np.median(estimates.stderr) < 2 * np.std(estimates.value)


@pytest.mark.thorough
def test_weighted_draws_of_an_unnormalized_target(key):
    target, proposal = mc.Unnormalized(lambda x: -((x - 1) ** 2) / 2 - 1e4), mc.Normal(0, 2)
    draws = mc.simulate(key, identity, target, 1e5, proposal=proposal)
    np.testing.assert_allclose(draws.values, proposal.sample(key, 100_000), atol=1e-5)
    assert draws.weights.sum() == pytest.approx(1, 1e-5) and "ess" in repr(draws)
    assert (
        stats.kstest(draws.resample(jax.random.key(1), 2000), stats.norm(1).cdf).pvalue > SMALLEST_P
    )
    assert_estimates(draws.estimate(jnp.square), 2)


@pytest.mark.thorough
def test_what_the_draws_cannot_show_is_flagged(key):
    values = mc.simulate(key, identity, mc.Normal(), 1000)
    with pytest.warns(mc.ReliabilityWarning, match="FEW_DRAWS"):
        assert values.quantile(0.9999).interval()[1] == np.inf
    with pytest.warns(mc.ReliabilityWarning, match="NONFINITE"):
        assert np.isnan(mc.simulate(key, jnp.log, mc.Normal(), 1000).quantile(0.5).value)
    with pytest.raises(TypeError, match="single numbers"):
        mc.simulate(key, identity, mc.Normal([0, 0]), 10).sf(0)


@pytest.mark.thorough
def test_the_expected_shortfall_is_differentiable(key):
    def losses(scale):
        return mc.simulate(key, identity, mc.Normal(0, scale), 1e5)

    slope = jax.grad(lambda scale: losses(scale).expected_shortfall(0.95).value)(2.0)
    assert slope == pytest.approx(stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05, rel=0.02)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda scale: losses(scale).sf(1).value)(2.0)
