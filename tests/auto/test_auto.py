import io
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc._backend.control_flow import stack
from jaxmc._backend.pytrees import assemble
from jaxmc._controls.mixture_control import MixtureControl
from jaxmc._proposals.gaussian import Gaussian
from jaxmc._proposals.normal_scores import NormalScores
from jaxmc._proposals.warped_mixture import Component, WarpedMixture
from tests.checks import ERRORS, assert_estimates, replicate

N = 2**16


def relative_error(estimate):
    return abs(estimate.stderr / estimate.value)


def unflagged_runs(key, run):
    """On a hard problem a run may tune badly and say so. The CPU's rounding decides which."""
    with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
        estimates = [run(each) for each in jax.random.split(key, 9)]
    trusted = [estimate for estimate in estimates if np.all(estimate.ok)]
    assert len(trusted) >= 8
    return trusted


def assert_pooled(values, errors, exact):
    miss = np.sum(np.array(values, float) - exact, axis=0)
    assert np.all(abs(miss) < ERRORS * np.linalg.norm(np.array(errors, float), axis=0))


@pytest.mark.thorough
def test_two_peaks_in_a_box_and_the_use_of_what_was_tuned(key):
    def peaks(x, heights):
        centres = jnp.array([[0.25], [0.7]])
        return (
            heights
            @ jnp.exp(-jnp.sum(((x - centres) / 0.05) ** 2, axis=1))
            / (0.05**2 * np.pi) ** 2
        )

    box = mc.Box(np.zeros(4), 1)
    estimate = mc.auto(key, peaks, box, N, args=(jnp.array([1, 0.1]),))
    assert_estimates(estimate, 1.1)
    assert relative_error(estimate) < 1e-3 and 0.95 * N < estimate.n <= N
    tuned = estimate.tuned
    assert tuned.modes >= 2 and "plain Sobol" in str(tuned) and "chosen" in str(tuned)
    options = {"proposal": tuned.proposal, "controls": tuned.controls, "points": tuned.points}
    assert_estimates(mc.estimate(key, peaks, box, N, args=(jnp.array([2, 0.3]),), **options), 2.3)
    with pytest.raises(ValueError, match="comes from `auto`"):
        mc.estimate(key, peaks, box, N, args=(np.ones(2),), controls=tuned.controls)
    with pytest.warns(mc.ReliabilityWarning, match="NOTHING_SEEN"):
        assert mc.auto(key, peaks, box, N, args=(jnp.zeros(2),)).value == 0


def test_tail_probabilities_from_common_to_impossible(key, dtype, compilations):
    inputs = mc.Joint({"a": mc.LogNormal(0, 1), "b": mc.LogNormal(0, 1)}, [[1, 0.5], [0.5, 1]])

    def score(x, cap):
        return jnp.minimum(abs(jnp.log(x["a"] * x["b"])) / 3**0.5, cap)

    def run(threshold, cap=np.inf):
        return mc.tail_probability(key, score, inputs, N, threshold=threshold, args=(cap,))

    run(1.0)
    for threshold in (0.5, 3.0, 7.2):
        before = compilations()
        estimate = run(threshold)
        assert compilations() == before
        assert_estimates(estimate, 2 * stats.norm.sf(threshold))
        assert relative_error(estimate) < 2e-3
        point = abs(np.log(jax.tree.leaves(estimate.failure_point)))
        np.testing.assert_allclose(point, threshold * 3**0.5 / 2, rtol=0.01)
        np.testing.assert_allclose(estimate.reliability_index, threshold, rtol=0.01)
        # The inputs are dependent and alike, so their order must not matter.
        np.testing.assert_allclose(jax.tree.leaves(estimate.importance_factors), 0.5, atol=0.02)
    with pytest.warns(mc.ReliabilityWarning, match="NOTHING_SEEN"):
        impossible = run(3.0, cap=2.0)
    assert impossible.value == 0 and np.isnan(impossible.failure_point["a"])
    with pytest.warns(mc.ReliabilityWarning, match="NONFINITE"):
        run(3.0, cap=np.nan)
    with pytest.warns(mc.ReliabilityWarning, match="OUT_OF_REACH"):
        run(9.5)


def test_bad_arguments(key):
    with pytest.raises(TypeError, match="one real number"):
        mc.tail_probability(key, lambda x: x > 3, mc.Normal(), N)
    with pytest.raises(ValueError, match="threshold"):
        mc.tail_probability(key, abs, mc.Normal(), N, threshold=[1, 2])
    with pytest.raises(ValueError, match="at least 100"):
        mc.tail_probability(key, abs, mc.Normal(), 99)


def test_a_small_budget_tunes_nothing(key):
    estimate = mc.auto(key, jnp.cos, mc.Normal(), 256)
    assert_estimates(estimate, np.exp(-0.5))
    assert estimate.tuned.n == 0 and "too few" in str(estimate.tuned)


@pytest.mark.thorough
def test_a_hundred_dimensions_on_a_small_budget(key):
    def score(z):
        return z[0] + 4.5 - 0.1 * jnp.sum(z[1:] ** 2)

    inputs = mc.Normal(np.zeros(100), 1)
    runs = unflagged_runs(key, lambda key: mc.tail_probability(key, score, inputs, 2**14))
    assert_estimates(runs[0], 3.76943611833e-4)
    assert_pooled([run.value for run in runs], [run.stderr for run in runs], 3.76943611833e-4)
    assert np.median([relative_error(run) for run in runs]) < 0.05
    assert not any(run.failure_point.any() for run in runs)


@pytest.mark.thorough
def test_a_badly_tuned_proposal_gets_no_lenience(key):
    """Its main part is too narrow, and a few weights that are far from their bound carry it."""
    size = 30
    gaussian = Gaussian(np.zeros(size), np.full(size, 0.62), None, np.ones(size))
    components = stack([Component(gaussian, np.full((2, size), 1.02))])
    scores = WarpedMixture(components, jnp.array([[0.9, 0.05, 0.05]]))
    law = mc.Normal(np.zeros(size), 1)
    options = {
        "proposal": assemble(NormalScores, dist=law, scores=scores, _family=None),
        "controls": [MixtureControl(scores, jnp.ones(()), jnp.zeros(1))],
        "points": mc.Sobol(),
    }
    runs = replicate(lambda key: mc.estimate(key, lambda z: z[0] ** 0, law, 2**13, **options), 200)
    assert not np.any(runs.ok & (abs(runs.value - 1) > ERRORS * runs.stderr))


@pytest.mark.thorough
def test_many_regions_of_failure_on_the_host(key):
    calls = []

    def largest(x):
        calls.append(len(x))
        return np.max(np.abs(x), axis=1)

    estimate = mc.tail_probability(
        key, mc.on_host(largest), mc.Normal(np.zeros(5), 1), N, threshold=5
    )
    assert_estimates(estimate, 10 * stats.norm.sf(5))
    assert estimate.tuned.modes >= 10 and sum(calls) == estimate.n <= N and len(calls) < 200


@pytest.mark.thorough
def test_the_evidence_of_a_far_and_narrow_posterior(key, x64):
    loc, scales = np.array([300, -40, 2, 0, 1]), np.array([1, 1e-2, 1e-3, 30, 0.1])
    posterior = mc.MultivariateNormal(loc, (0.2 * np.eye(5) + 0.8) * np.outer(scales, scales))
    target = mc.Unnormalized(lambda x: posterior.log_prob(x) - 5000, shape=5)
    estimate = mc.auto(key, lambda x: x, target, N)
    assert_estimates(estimate, loc)
    assert abs(estimate.log_normalizer + 5000) < 4.5 * estimate.log_normalizer_stderr < 0.01


@pytest.mark.thorough
def test_a_curved_and_bounded_target(key):
    def log_density(x):
        return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / 0.02 + 2 * jnp.log(x[2]) - x[2]

    target = mc.Unnormalized(log_density, low=[-np.inf, -np.inf, 0])
    runs = unflagged_runs(key, lambda key: mc.auto(key, lambda x: x, target, N))
    assert_estimates(runs[0], np.array([0, 1, 3]))
    error = runs[0].log_normalizer - np.log(0.4 * np.pi)
    assert abs(error) < 4.5 * runs[0].log_normalizer_stderr < 0.01
    assert_pooled([run.value for run in runs], [run.stderr for run in runs], np.array([0, 1, 3]))
    errors = [run.log_normalizer_stderr for run in runs]
    assert_pooled([run.log_normalizer for run in runs], errors, np.log(0.4 * np.pi))
    assert np.median(errors) < 1e-3


@pytest.mark.thorough
def test_values_of_either_sign_under_vmap_and_grad(key):
    def run(rate):
        inputs = mc.Joint([mc.Gamma(2, rate), mc.Poisson(3)])
        estimate = mc.auto(
            key, lambda x: {"wave": jnp.cos(x[0]) * x[1], "rare": x[0] > 9}, inputs, 2**14
        )
        return estimate.value["rare"], estimate

    rates = np.array([1.5, 2.0])
    slopes, estimates = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(rates)
    wave = 3 * ((1 - 1j / rates) ** -2).real
    assert_estimates(estimates, {"wave": wave, "rare": special.gammaincc(2, 9 * rates)})
    np.testing.assert_allclose(slopes, -9 * stats.gamma.pdf(9 * rates, 2), rtol=0.1)


@pytest.mark.thorough
def test_a_mean_that_does_not_exist_is_flagged(key):
    with pytest.warns(mc.ReliabilityWarning, match="OUT_OF_REACH"):
        mc.auto(key, abs, mc.Cauchy(), 2**14)


@pytest.mark.thorough
def test_an_exported_call_agrees_with_the_eager_one(key):
    """jax.export refuses a program that calls back to the host."""

    def run(key, threshold):
        inputs = mc.Normal(np.zeros(3), 1)
        return mc.tail_probability(key, jnp.sum, inputs, 2**15, threshold=threshold)

    exported = jax.export.export(jax.jit(lambda *x: jax.tree.leaves(run(*x))))(key, 8.0)
    eager = run(key, 8.0)
    traced = jax.tree.unflatten(jax.tree.structure(eager), exported.call(key, 8.0))
    for estimate in (eager, traced):
        assert_estimates(estimate, stats.norm.sf(8 / 3**0.5))
        assert relative_error(estimate) < 2e-3
    assert jax.tree.map(jax.typeof, eager.tuned.gains) == jax.tree.map(
        jax.typeof, traced.tuned.gains
    )
    np.testing.assert_allclose(traced.failure_point, eager.failure_point, rtol=0.01)


@pytest.mark.thorough
def test_a_bare_grad_tunes_as_the_plain_call_does(key):
    def value(loc):
        return mc.auto(key, jnp.exp, mc.Normal(loc, 1), 2**13).value

    mean, slope = jax.value_and_grad(value)(0.5)
    np.testing.assert_allclose(mean, value(0.5), rtol=1e-5)
    np.testing.assert_allclose(slope, np.e, rtol=0.01)


@pytest.mark.thorough
def test_a_long_call_shows_its_progress_and_gives_the_same(key, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    quiet = mc.auto(key, jnp.exp, mc.Normal(), 2**17)
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr("jaxmc._auto.run.QUIET_SECONDS", 0)
    mc.auto(key, jnp.exp, mc.Normal(), 2**17, progress=False)
    assert not sys.stderr.getvalue()
    assert mc.auto(key, jnp.exp, mc.Normal(), 2**17).value == quiet.value
    assert "100%" in sys.stderr.getvalue() and "estimating" in sys.stderr.getvalue()


@pytest.mark.thorough
def test_the_covariance_of_its_values(key):
    def f(z):
        payoff = jnp.maximum(z.sum() - 4, 0)
        return jnp.stack([payoff, -2 * payoff])

    found = mc.auto(key, f, mc.Normal(np.zeros(4), 1), 2**14, covariance=True)
    assert_estimates(found, np.array([2, -4]) * (stats.norm.pdf(2) - 2 * stats.norm.sf(2)))
    np.testing.assert_allclose(np.diag(found.covariance), found.stderr**2, 1e-5)
    # A floor on the errors raises the diagonal alone.
    assert -1.001 < found.covariance[0, 1] / found.stderr.prod() < -0.9
