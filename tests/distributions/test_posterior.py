import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc as mc
from tests.checks import ERRORS, assert_estimates

COIN_EVIDENCE = stats.betabinom(100, 2, 2).logpmf(70)


def coin_likelihood(p):
    return mc.Binomial(100, p).log_prob(70)


def assert_evidence(estimate, exact):
    assert estimate.ok, estimate
    assert abs(estimate.log_normalizer - exact) < ERRORS * estimate.log_normalizer_stderr, estimate


def test_draws_from_the_prior_or_from_a_proposal_that_leaves_its_support(key):
    posterior = mc.Posterior(mc.Uniform(0, 1), lambda p: 7 * jnp.log(p) + 3 * jnp.log1p(-p))
    for proposal in (None, mc.Normal(0.7, 0.3)):
        estimate = mc.estimate(key, lambda p: p, posterior, 1e5, proposal=proposal)
        assert_estimates(estimate, 8 / 12)
        assert_evidence(estimate, special.betaln(8, 4))


def test_bad_arguments(key):
    for prior in (mc.Box(0, 1), mc.Unnormalized(abs)):
        with pytest.raises(TypeError, match="normalised law"):
            mc.Posterior(prior, abs)
    with pytest.raises(TypeError, match="`log_likelihood` must be a function"):
        mc.Posterior(mc.Normal(), 1.0)
    with pytest.raises(TypeError, match="return their sum"):
        mc.estimate(key, abs, mc.Posterior(mc.Normal([0, 0], 1), abs), 100)
    with pytest.raises(TypeError, match="For a constraint"):
        mc.estimate(key, abs, mc.Posterior(mc.Normal(), lambda x: x > 0), 100)
    with pytest.raises(TypeError, match="jaxmc.simulate"):
        mc.Posterior(mc.Normal(), abs).sample(key)


@pytest.mark.thorough
def test_named_parameters_far_from_their_prior_and_draws_from_the_result(key, x64):
    prior = mc.Joint({"p": mc.Beta(2, 2), "level": mc.Normal(0, 1)})

    def log_likelihood(x):
        return coin_likelihood(x["p"]) + mc.Normal(x["level"], 0.1).log_prob(15.0)

    posterior = mc.Posterior(prior, log_likelihood)
    estimate = mc.auto(key, lambda x: x, posterior, 2**15)
    assert_estimates(estimate, {"p": 72 / 104, "level": 15 / 1.01})
    assert_evidence(estimate, COIN_EVIDENCE + stats.norm(0, 1.01**0.5).logpdf(15))
    draws = mc.simulate(key, lambda x: x["p"], posterior, 2**15, proposal=estimate.tuned.proposal)
    assert_estimates(draws.quantile(0.9), stats.beta(72, 32).ppf(0.9))
    assert stats.kstest(draws.resample(key, 1000), stats.beta(72, 32).cdf).pvalue > 1e-5


@pytest.mark.thorough
def test_tune_needs_no_family(key):
    posterior = mc.Posterior(mc.Uniform(0, 1), coin_likelihood)
    tuned = mc.tune(key, lambda p: p, posterior)
    estimate = mc.estimate(jax.random.key(1), lambda p: p, posterior, 1e5, proposal=tuned.proposal)
    assert_evidence(estimate, -np.log(101))
    assert estimate.ess > 8e4


@pytest.mark.thorough
@pytest.mark.parametrize("gradient", ["auto", "pathwise"])
def test_derivatives_by_the_prior_and_by_the_data(key, gradient):
    def run(inputs):
        loc, seen = inputs
        posterior = mc.Posterior(mc.Normal(loc, 1), lambda x: mc.Normal(x, 1).log_prob(seen))
        estimate = mc.estimate(key, lambda x: x, posterior, 2e5, gradient=gradient)
        return jnp.stack([estimate.value, estimate.log_normalizer])

    slopes = jax.jacfwd(run)(jnp.array([0.5, 1.5]))
    np.testing.assert_allclose(slopes, [[0.5, 0.5], [0.5, -0.5]], atol=0.02)


@pytest.mark.thorough
def test_a_prior_that_is_drawn_by_keys(key):
    laws = pytest.importorskip("numpyro.distributions")
    posterior = mc.Posterior(laws.Kumaraswamy(2.0, 1.0), coin_likelihood)
    assert_evidence(
        mc.auto(key, lambda p: p, posterior, 2**14), stats.betabinom(100, 2, 1).logpmf(70)
    )


@pytest.mark.thorough
def test_a_numpyro_model_with_every_kind_of_site(key, tmp_path):
    numpyro = pytest.importorskip("numpyro")
    laws = numpyro.distributions

    def model(seen, heads):
        spread = numpyro.sample("spread", laws.HalfNormal(2.0))
        with numpyro.plate("groups", len(seen)):
            means = numpyro.sample("means", laws.Normal(0.0, spread))
            numpyro.sample("seen", laws.Normal(means, 1.0), obs=seen)
        p = numpyro.sample("p", laws.Kumaraswamy(2.0, 1.0))
        numpyro.sample("heads", laws.Binomial(100, p), obs=heads)
        numpyro.factor("bonus", numpyro.sample("switch", laws.Bernoulli(0.5)) * np.log(3))

    def of_spread(spread):
        return (
            stats.halfnorm(0, 2).pdf(spread) * stats.norm(0, np.hypot(1, spread)).pdf(seen).prod()
        )

    seen = np.array([1.0, -2.0, 0.5])
    exact = np.log(2 * integrate.quad(of_spread, 0, 30)[0]) + stats.betabinom(100, 2, 1).logpmf(70)
    posterior = mc.Posterior.from_numpyro(model, seen, heads=70)
    mc.save(tmp_path / "model", posterior)
    posterior = mc.load(tmp_path / "model", functions={"model": model})
    estimate = mc.auto(key, lambda x: (x["p"], x["switch"]), posterior, 2**15)
    assert_estimates(estimate, (72 / 103, 0.75))
    assert_evidence(estimate, exact)


@pytest.mark.thorough
@pytest.mark.parametrize(("concentration", "shape"), [(0.5, ()), (1.0, (1,))])
@pytest.mark.sweep
def test_numpyro_sites_whose_mass_is_at_an_edge(key, concentration, shape):
    """A single Dirichlet site is drawn by inversion, and a batch goes through the bijection."""
    numpyro = pytest.importorskip("numpyro")
    laws, counts = numpyro.distributions, np.array([10, 0, 0])

    def model():
        shares = numpyro.sample("shares", laws.Dirichlet(jnp.full((*shape, 3), concentration)))
        numpyro.sample("counts", laws.Multinomial(10, shares), obs=counts)
        numpyro.sample("far", laws.TruncatedNormal(50.0, 3.0, low=48.0))

    estimate = mc.auto(
        key, lambda x: x["shares"].ravel()[0], mc.Posterior.from_numpyro(model), 2**15
    )
    assert_estimates(estimate, (10 + concentration) / (10 + 3 * concentration))
    assert_evidence(estimate, stats.dirichlet_multinomial([concentration] * 3, 10).logpmf(counts))


@pytest.mark.thorough
def test_a_numpyro_scan(key):
    numpyro = pytest.importorskip("numpyro")
    scan = pytest.importorskip("numpyro.contrib.control_flow").scan
    normal, readings = numpyro.distributions.Normal, jnp.array([0.3, 1.0, 0.2])

    def step(x, inputs):
        noise, reading = inputs
        x += numpyro.sample("inner", normal()) if noise is None else noise
        numpyro.sample("y", normal(x), obs=reading)
        return x, None

    with pytest.raises(ValueError, match="'inner' lies inside a scan"):
        mc.Posterior.from_numpyro(lambda: scan(step, 0.0, (None, readings)))
    model = mc.Posterior.from_numpyro(
        lambda: scan(step, 0.0, (numpyro.sample("noise", normal(jnp.zeros(3))), readings))
    )
    walk = np.minimum.outer([1, 2, 3], [1, 2, 3])
    estimate = mc.auto(key, lambda x: x["noise"].sum(), model, 2**14)
    assert_estimates(estimate, walk[-1] @ np.linalg.solve(walk + np.eye(3), readings))
    assert_evidence(estimate, stats.multivariate_normal(cov=walk + np.eye(3)).logpdf(readings))


def test_numpyro_models_that_have_no_evidence_to_give():
    numpyro = pytest.importorskip("numpyro")
    laws = numpyro.distributions

    def subsampled():
        with numpyro.plate("rows", 10, subsample_size=5):
            numpyro.sample("x", laws.Normal())

    with pytest.raises(ValueError, match="subsample"):
        mc.Posterior.from_numpyro(subsampled)
    with pytest.raises(TypeError, match="'k' is discrete"):
        mc.Posterior.from_numpyro(lambda: numpyro.sample("k", laws.Binomial(5, 0.5)))
    with pytest.raises(ValueError, match="obs_mask"):
        masked = {"obs": np.ones(2), "obs_mask": np.array([True, False])}
        mc.Posterior.from_numpyro(lambda: numpyro.sample("y", laws.Normal(np.zeros(2)), **masked))
    with pytest.raises(ValueError, match="no latent site"):
        mc.Posterior.from_numpyro(lambda: numpyro.sample("y", laws.Normal(), obs=1.0))
