import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import assert_estimates, assert_mean, replicate

LOG_ROOT = math.log(2 * math.pi) / 2


def bell(x, centre=1.0, scale=1.0):
    return -(((x - centre) / scale) ** 2) / 2 - 1e4


def test_the_delta_method_against_numpy(key, x64):
    target, proposal = mc.Unnormalized(bell), mc.Normal(0, 2)
    estimate = mc.estimate(
        key, lambda x: [x, x > 2], target, 1001, proposal=proposal, covariance=True, chunk_size=64
    )
    x = np.asarray(proposal.sample(key, 1001))
    w = np.exp(bell(x) + 1e4 - np.asarray(proposal.log_prob(x)))
    values = np.stack([x, x > 2])
    means = values @ w / w.sum()
    np.testing.assert_allclose(estimate.value, means, rtol=1e-9)
    influence = w * (values - means[:, None]) / w.mean()
    np.testing.assert_allclose(estimate.covariance, np.cov(influence) / 1001, rtol=1e-9)
    np.testing.assert_allclose(estimate.log_normalizer + 1e4, np.log(w.mean()), rtol=1e-9)
    error = w.std(ddof=1) / w.mean() / 1001**0.5
    np.testing.assert_allclose(estimate.log_normalizer_stderr, error, rtol=1e-6)
    np.testing.assert_allclose(estimate.ess, w.sum() ** 2 / (w @ w), rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("points", [mc.IID(), mc.Sobol()], ids=repr)
def test_with_a_large_offset_a_control_and_points(points, dtype):
    def run(key):
        options = {"proposal": mc.Normal(0, 2), "controls": mc.Control(lambda x: x, 1)}
        f, target = lambda x: 100 + abs(x - 1), mc.Unnormalized(bell)
        return mc.estimate(key, f, target, 4096, points=points, **options)

    estimates = replicate(run, 300)
    exact = 100 + math.sqrt(2 / math.pi)
    assert_mean(estimates.value, exact, rtol=2e-6)
    assert_mean(np.square((estimates.value - exact) / estimates.stderr), 1, rtol=0.25)
    assert_mean(estimates.log_normalizer, LOG_ROOT - 1e4, rtol=np.finfo(dtype).eps)
    assert estimates.ok.mean() > 0.95


@pytest.mark.thorough
def test_a_target_far_narrower_than_the_proposal(key):
    def run(n):
        target = mc.Unnormalized(lambda x: bell(x, 3.0, 1e-3))
        return mc.estimate(key, lambda x: x, target, n, proposal=mc.Normal(0, 10))

    estimate = run(2e6)
    assert_estimates(estimate, 3)
    exact = LOG_ROOT + math.log(1e-3) - 1e4
    assert abs(estimate.log_normalizer - exact) < 4 * estimate.log_normalizer_stderr
    with pytest.warns(mc.ReliabilityWarning, match="LOW_ESS"):
        assert np.isfinite(run(2000).value)


@pytest.mark.thorough
def test_bounds_and_a_proposal_that_cuts_the_target_off(key):
    def run(proposal, **bounds):
        target = mc.Unnormalized(lambda x: -x, **bounds)
        return mc.estimate(key, lambda x: x, target, 1e5, proposal=proposal)

    assert_estimates(run(mc.Exponential(0.5), low=0), 1)
    with pytest.warns(mc.ReliabilityWarning, match="UNCOVERED"):
        run(mc.Uniform(0, 5), low=0)
    with pytest.raises(TypeError, match="`proposal`"):
        run(None)


@pytest.mark.thorough
def test_derivatives_of_the_value_and_the_normalizer(key):
    def both(scale):
        target = mc.Unnormalized(lambda x: -((x / scale) ** 2) / 2)
        estimate = mc.estimate(
            key, jnp.square, target, 2**16, proposal=mc.Cauchy(), points=mc.Sobol()
        )
        return estimate.value, estimate.log_normalizer

    np.testing.assert_allclose(jax.jacrev(both)(2.0), (4, 0.5), rtol=1e-3)


@pytest.mark.thorough
def test_every_candidate_of_a_rejection_sampler_beats_the_accepted_ones(key):
    beta = mc.Rejection(lambda x: 2 * jnp.log(x) + 3 * jnp.log1p(-x), mc.Uniform())
    every = mc.estimate(key, lambda x: x, beta, 1e5, proposal=beta.proposal)
    assert_estimates(every, 3 / 7)
    assert every.variance < 0.6 * mc.Beta(3, 4).variance / beta.acceptance_rate
    with pytest.raises(ValueError, match="do not follow"):
        mc.estimate(key, lambda x: x, beta, 1e5, points=mc.Sobol())
