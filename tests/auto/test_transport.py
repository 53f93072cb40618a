"""Hard shapes through the public calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxmc as mc
from tests.checks import ERRORS, assert_estimates

pytestmark = pytest.mark.thorough


def assert_evidence(estimate, exact, error):
    assert estimate.ok and estimate.log_normalizer_stderr < error, estimate
    assert abs(estimate.log_normalizer - exact) < ERRORS * estimate.log_normalizer_stderr, estimate


def peaks_in_a_box(count):
    random = np.random.default_rng(0)
    centres, masses = random.uniform(0.1, 0.9, (count, 3)), random.dirichlet(np.full(count, 5))

    def log_likelihood(x):
        return jax.nn.logsumexp(np.log(masses) + norm.logpdf(x, centres, 0.005).sum(axis=1))

    return mc.Posterior(mc.Uniform(np.zeros(3), 1), log_likelihood), masses @ centres


def test_dozens_of_narrow_peaks_and_the_use_of_what_was_found(key, tmp_path):
    posterior, mean = peaks_in_a_box(25)
    estimate = mc.auto(key, lambda x: x, posterior, 2**16)
    assert_estimates(estimate, mean)
    assert_evidence(estimate, 0, 0.005)
    assert estimate.tuned.modes == 25 and estimate.n <= 2**16

    mc.save(tmp_path / "tuned", estimate.tuned)
    tuned = mc.load(tmp_path / "tuned", functions={"log_likelihood": posterior.log_likelihood})
    again = jax.jit(lambda key: mc.estimate(key, abs, posterior, 2**14, proposal=tuned.proposal))
    assert_evidence(again(key), 0, 0.01)


def test_more_peaks_than_the_search_can_find_are_flagged(key):
    with pytest.warns(mc.ReliabilityWarning, match="LOST_REGION"):
        mc.auto(key, lambda x: x, peaks_in_a_box(300)[0], 2**15)


def test_a_fit_that_breaks_down_leaves_a_flagged_result(key, monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("jaxmc._auto.method.with_transport_maps", broken)
    with pytest.warns(mc.ReliabilityWarning, match="LOST_REGION"):
        assert np.isfinite(mc.auto(key, jnp.sum, peaks_in_a_box(12)[0], 2**15).log_normalizer)


def test_a_funnel_beside_a_valley(key):
    def log_density(x):
        valley = norm.logpdf(x[0], 1, 1) + norm.logpdf(x[1], x[0] ** 2, 0.1)
        return valley + norm.logpdf(x[2], 0, 2) + norm.logpdf(x[3:], 0, jnp.exp(x[2] / 2)).sum()

    estimate = mc.auto(key, lambda x: x[:3], mc.Unnormalized(log_density, shape=7), 2**16)
    # A far draw must not overflow the funnel's scale.
    assert abs(estimate.tuned.proposal.sample(key, 2**18)[:, 2]).max() < 150
    assert_estimates(estimate, np.array([1, 2, 0]))
    assert_evidence(estimate, 0, 0.003)


def test_a_narrow_peak_in_a_box_of_ten_dimensions(key):
    centre = np.linspace(0.2, 0.8, 10)
    target = mc.Unnormalized(lambda x: norm.logpdf(x, centre, 0.003).sum(), np.zeros(10), 1)
    assert_evidence(mc.auto(key, lambda x: x, target, 2**16), 0, 0.003)


def test_converge_goes_on_to_transport_maps_and_resumes(key, tmp_path):
    posterior, mean = peaks_in_a_box(12)
    options = {"method": "auto", "checkpoint": tmp_path / "run"}
    first = mc.converge(key, lambda x: x, posterior, rtol=3e-3, **options)
    estimate = mc.converge(key, lambda x: x, posterior, rtol=1e-4, **options)
    assert_estimates(estimate, mean)
    assert estimate.tuned.modes == 12 and estimate.n > first.n


def test_a_curved_tail_along_no_axis_of_500_dimensions(key):
    first, second = np.linalg.qr(np.random.default_rng(0).standard_normal((500, 2)))[0].T
    exact = integrate.quad(
        lambda t: stats.norm.pdf(t) * stats.norm.sf(4.5 + t * t / 2), -9, 9, epsabs=0
    )[0]
    estimate = mc.tail_probability(
        key,
        lambda z: first @ z - (second @ z) ** 2 / 2,
        mc.Normal(np.zeros(500), 1),
        2**16,
        threshold=4.5,
    )
    assert_estimates(estimate, exact)
    assert estimate.stderr < 0.01 * exact


def test_thirty_regions_of_failure(key):
    estimate = mc.tail_probability(key, jnp.max, mc.Normal(np.zeros(30), 1), 2**17, threshold=4.5)
    assert_estimates(estimate, 1 - stats.norm.cdf(4.5) ** 30)
    assert estimate.tuned.modes == 30


@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_no_margin_is_lost_in_silence_for_its_units(key):
    units, exact = np.array([1, 0.1, 10, 0.02, 3, 30]), 1 - stats.norm.cdf(4.5) ** 6
    inputs = mc.Normal(np.zeros(6), 1)

    def run(key, n):
        return mc.tail_probability(key, lambda x: jnp.max(units * (x - 4.5)), inputs, n)

    for each in jax.random.split(key, 8):
        estimate = run(each, 2**14)
        assert not estimate.ok or abs(estimate.value - exact) < ERRORS * estimate.stderr
    assert_estimates(run(key, 2**17), exact)


def test_a_rough_tail_gets_a_surrogate_of_its_score(key):
    estimate = mc.tail_probability(
        key, lambda x: -x.sum(), mc.Exponential(np.ones(24)), 2**14, threshold=-11
    )
    assert_estimates(estimate, stats.gamma.cdf(11, 24))
    assert estimate.stderr < 0.004 * estimate.value and estimate.n <= 2**14


def test_a_thin_valley_that_winds_through_a_wide_box(key):
    def log_likelihood(x):
        floors = jnp.array([2 * jnp.cos(1.5 * x[0]), x[0] ** 2 / 2, x[0] * x[1] / 3])
        return norm.logpdf(x[0], 0, 1.5) + norm.logpdf(x[1:], floors, 0.03).sum()

    posterior = mc.Posterior(mc.Uniform(np.full(4, -40), 40), log_likelihood)
    estimate = mc.auto(key, lambda x: x[0] ** 2, posterior, 2**16)
    assert_estimates(estimate, 1.5**2)
    assert_evidence(estimate, -4 * np.log(80), 0.01)


def test_one_big_claim_among_thirty(key):
    claims = mc.LogNormal(np.zeros(30), 1)
    estimate = mc.tail_probability(key, jnp.sum, claims, 2**16, threshold=300)
    # The answer is from Asmussen and Kroese's conditional estimator, and is good to 0.04%.
    assert_estimates(estimate, 5.035e-7)
    assert estimate.tuned.modes == 30 and estimate.stderr < 0.02 * estimate.value


def test_peaks_in_a_box_that_was_not_declared(key):
    centres = np.random.default_rng(1).uniform(0.2, 0.8, (3, 10))

    def log_density(x):
        logs = jax.nn.logsumexp(norm.logpdf(x, centres, 0.02).sum(axis=1))
        return jnp.where(jnp.all((x > 0) & (x < 1)), logs, -jnp.inf)

    estimate = mc.auto(key, lambda x: x, mc.Unnormalized(log_density, shape=10), 2**16)
    # Ten errors with six degrees of freedom each need Student's quantile. A lost peak is 1e4 out.
    lower, upper = estimate.interval(1 - 1e-4)
    assert estimate.ok and np.all((lower < centres.mean(axis=0)) & (centres.mean(axis=0) < upper))
    assert_evidence(estimate, np.log(3), 0.005)


@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_narrow_peaks_on_a_small_budget_are_all_found_or_flagged(key):
    centres, widths = np.array([[2, 2], [-2, 1], [0, -2.5]]), np.array([0.05, 0.1, 0.2])
    masses = stats.norm.pdf(centres, 0, np.hypot(2, widths)[:, None]).prod(axis=1)

    def log_likelihood(x):
        return jax.nn.logsumexp(norm.logpdf(x, centres, widths[:, None]).sum(axis=1))

    posterior = mc.Posterior(mc.Normal(np.zeros(2), 2), log_likelihood)
    for n, least_ok in ((2**13, 0), (2**14, 3)):
        runs = [mc.auto(each, jnp.sum, posterior, n) for each in jax.random.split(key, 4)]
        assert sum(x.ok for x in runs) >= least_ok
        assert all(abs(x.log_normalizer - np.log(masses.sum())) < 0.01 for x in runs if x.ok)


def test_narrow_bands_that_cross_beat_plain_points(key):
    def bands(u):
        return 1e-3 / ((u[0] - 0.3) ** 2 + 1e-6) + 3e-3 / ((u[0] - u[1] - 0.2) ** 2 + 9e-6)

    square = mc.Box(np.zeros(2), 1)
    estimate = mc.auto(key, bands, square, 2**16)
    assert_estimates(estimate, 5.6405709)
    assert estimate.stderr < mc.estimate(key, bands, square, 2**16, points=mc.Sobol()).stderr / 2
