"""`tail_probability` below n = 4,096: the process, the correction, and the whole call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmc as mc
from jaxmc._auto.kriging import correction
from jaxmc._auto.kriging.correction import _mean_and_error
from jaxmc._auto.kriging.features import TrainingSet, Warp, standard_inputs, table_nodes
from jaxmc._auto.kriging.surrogate import cold_start, fit_surrogate
from jaxmc._backend.arrays import using_numpy
from tests.checks import ERRORS, assert_estimates

PLANE = mc.Normal(np.zeros(2), 1)


def fitted(score, z, gradients=None):
    inputs = standard_inputs(np.tile(np.exp(table_nodes() / 3), (len(z), 1)), len(z))
    data = TrainingSet(z, score(z), 0 * z if gradients is None else gradients(z))
    surrogate = None
    with using_numpy():
        for _ in range(3):
            memory = surrogate.memory if surrogate else cold_start(len(z))
            surrogate = fit_surrogate(data, inputs, 0.0, memory, True)
        return surrogate


def test_the_likelihood_has_the_gradient_that_it_claims(monkeypatch):
    minimize, errors = optimize.minimize, []

    def checked(loss, start, **options):
        start = np.maximum(start, -6)
        slopes = optimize.approx_fprime(start, lambda x: loss(x)[0], 1e-6)
        errors.append(abs(slopes - loss(start)[1]).max() / abs(slopes).max())
        return minimize(loss, start, **options)

    monkeypatch.setattr(optimize, "minimize", checked)
    fitted(lambda z: np.sin(z[0]) + abs(z[1]), np.random.default_rng(0).normal(size=(2, 20)))
    assert errors and max(errors) < 1e-3


def test_the_deviation_of_the_process_is_that_of_its_errors(x64):
    def score(z):
        return np.sin(z[0] + z[1]) + z[2] * z[0] / 4

    known, fresh = np.random.default_rng(0).normal(size=(2, 3, 80))
    process, warp, _ = fitted(score, known)
    with using_numpy():
        mean, deviation = process.mean_and_deviation(fresh)
        assert 0.1 < np.std((warp(score(fresh)) - mean) / deviation) < 3
        assert np.median(deviation) < 0.02 * mean.std()
    np.testing.assert_allclose(process.mean(fresh), mean, atol=1e-6 * mean.std())
    np.testing.assert_allclose(process.covariance(fresh).diagonal(), deviation**2, rtol=0.05)


def test_a_few_gradients_teach_a_sum_in_many_dimensions(x64):
    slopes = np.linspace(1, 2, 60)[:, None]

    def score(z):
        return (slopes * np.exp(z / 3)).sum(axis=0) - 95

    known, fresh = np.random.default_rng(0).normal(size=(2, 60, 20))
    process, warp, _ = fitted(score, known, lambda z: slopes * np.exp(z / 3) / 3)
    with using_numpy():
        np.testing.assert_allclose(process.mean(fresh), warp(score(fresh)), atol=0.02 * warp(4.0))


@pytest.mark.parametrize("deviation", [0.3, 0.01])
def test_the_correction_is_unbiased_even_if_the_process_is_wrong_and_sure(deviation):
    z = np.random.default_rng(0).normal(2.5, 1, 4000)
    weights = np.exp(stats.norm.logpdf(z) - stats.norm.logpdf(z, 2.5)) / len(z)
    mean, scores, count = z - 2.8, z - 2.5, 60
    with using_numpy():
        chances = correction._chances(weights, abs(mean) / deviation, count)
        assert chances.min() > 0 and chances.max() <= 1 and np.isclose(chances.sum(), count)

        def estimate(offset):
            picks = correction._systematic_picks(chances, np.argsort(mean), count, offset)
            assert len(set(picks)) == count
            own = (weights / chances)[picks], mean[picks] / 1e4, np.full(count, deviation / 1e4)
            checks = correction.Checks(None, *own, Warp(0, 0, 1e4), weights @ (mean > 0), 0)
            return correction.corrected(checks, scores[picks])

        values, errors = np.transpose([estimate(x) for x in (np.arange(300) + 0.5) / 300])
    exact = weights @ (scores > 0)
    assert abs(values.mean() - exact) < ERRORS * values.std() / np.sqrt(len(values))
    assert np.mean(abs(values - exact) < 2.2 * errors) >= 0.93


@pytest.mark.thorough
def test_named_inputs_with_their_index_and_factors(key, dtype):
    law = mc.Joint({"load": mc.LogNormal(0, 0.4), "strength": mc.LogNormal(2, 0.3)})
    estimate = mc.tail_probability(key, lambda x: x["load"] / x["strength"], law, 100, threshold=1)
    assert_estimates(estimate, stats.norm.sf(4))
    assert estimate.n == 100 and estimate.stderr < 0.02 * estimate.value
    np.testing.assert_allclose(estimate.reliability_index, 4, rtol=0.01)
    np.testing.assert_allclose(estimate.importance_factors["load"], 0.64, atol=0.02)
    np.testing.assert_allclose(estimate.failure_point["load"], np.exp(1.28), rtol=0.02)


@pytest.mark.thorough
def test_four_regions_on_a_host_that_fails_far_out_and_is_killed(key, tmp_path):
    calls, limits = [], [150, 70, 5]

    def run():
        def score(z):
            if limits and len(calls) == limits[-1]:
                raise MemoryError(limits.pop())
            calls.append(z)
            return np.nan if z[0] > 7.5 else abs(z).max()

        model = mc.on_host(score, batched=False, log=tmp_path / "log")
        return mc.tail_probability(key, model, PLANE, 200, threshold=3.5)

    while limits:
        with pytest.raises(RuntimeError, match="MemoryError"):
            run()
    estimate = run()
    assert_estimates(estimate, 1 - (1 - 2 * stats.norm.sf(3.5)) ** 2)
    assert estimate.stderr < 0.03 * estimate.value
    # The variables of `score` change, so each start confirms two draws of each earlier one.
    assert len({tuple(z) for z in calls}) <= 200 and len(calls) <= 200 + 2 * (1 + 2 + 3)


@pytest.mark.thorough
def test_under_vmap_with_its_derivative(key, dtype):
    def run(threshold):
        estimate = mc.tail_probability(key, jnp.sum, PLANE, 100, threshold=threshold)
        return estimate.value, estimate

    thresholds, total = np.array([0.0, 8.0]), stats.norm(0, 2**0.5)
    slopes, estimates = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(thresholds)
    assert_estimates(estimates, total.sf(thresholds))
    np.testing.assert_allclose(slopes, -total.pdf(thresholds), rtol=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("cap", "flag"), [(2.0, "NOTHING_SEEN"), (-50.0, "NOTHING_SEEN"), (np.nan, "NONFINITE")]
)
def test_a_score_that_never_fails_or_is_nan(key, cap, flag):
    def score(z, cap):
        return jnp.minimum(z.sum(), cap)

    with pytest.warns(mc.ReliabilityWarning, match=flag):
        estimate = mc.tail_probability(key, score, PLANE, 100, threshold=3, args=(cap,))
    assert np.isnan(estimate.value) if np.isnan(cap) else estimate.value < 1e-10


@pytest.mark.thorough
def test_a_score_that_ties_with_the_threshold(key):
    estimate = mc.tail_probability(key, lambda z: jnp.maximum(z.sum() - 5, 0), PLANE, 300)
    assert_estimates(estimate, stats.norm.sf(5 / 2**0.5))
    count = mc.tail_probability(key, lambda x: x, mc.Poisson(3), 150, threshold=12)
    assert_estimates(count, stats.poisson(3).sf(12))
    assert count.stderr < 0.15 * count.value


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_a_second_region_among_ten_inputs_is_found_or_flagged(key, x64):
    score = mc.on_host(lambda x: np.maximum(x[:, 0] - 4, 3 * (-x[:, 1] - 3.8)))
    runs = [
        mc.tail_probability(each, score, mc.Normal(np.zeros(10), 1), 150)
        for each in jax.random.split(key, 4)
    ]
    assert any(run.ok for run in runs)
    for run in filter(lambda run: run.ok, runs):
        assert_estimates(run, stats.norm.sf(4) + stats.norm.sf(3.8))


def test_scrambles_that_agree_by_chance_in_many_dimensions_keep_an_error():
    means, variances = 1 + 1e-5 * np.arange(8), np.ones(8)
    assert _mean_and_error(means, variances, 2**13, 100)[1] > 0.8 / 2**8
    assert _mean_and_error(means, variances, 2**13, 2)[1] < 2e-5
