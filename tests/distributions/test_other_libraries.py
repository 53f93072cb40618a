import importlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates

FROZEN = [
    stats.norm(1, 2),
    stats.cauchy(1, 2),
    stats.laplace(1, scale=2),
    stats.logistic(1, 2),
    stats.gumbel_r(1, 2),
    stats.uniform(1, 2),
    stats.t(3, 1, 2),
    stats.truncnorm(-1, 2, 1, 2),
    stats.expon(1, 2),
    stats.gamma(a=2, scale=3),
    stats.chi2(3),
    stats.lognorm(0.5, scale=2),
    stats.weibull_min(2, scale=3),
    stats.rayleigh(scale=2),
    stats.pareto(3, scale=2),
    stats.beta(2, 3, 1, 2),
    stats.f(3, 5),
    stats.bernoulli(0.3),
    stats.poisson(2),
    stats.binom(5, 0.3),
    stats.nbinom(3, 0.3),
    stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]]),
    stats.multivariate_t([0, 1], np.eye(2), 3),
    stats.dirichlet([2, 3]),
]


def library(name):
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip(name.partition(".")[0])
        return importlib.import_module(name)


@pytest.mark.thorough
def test_frozen_scipy_laws_keep_their_densities():
    for law in FROZEN:
        x = np.squeeze(law.rvs(random_state=0))
        exact = law.logpmf(x) if hasattr(law, "logpmf") else law.logpdf(x)
        assert mc.as_distribution(law).log_prob(x) == pytest.approx(exact, rel=1e-4, abs=1e-5), law


@pytest.mark.thorough
def test_scipy_laws_as_targets(key):
    assert_estimates(mc.estimate(key, lambda k: k, stats.geom(0.25), 1e4), 4)


@pytest.mark.thorough
def test_numpyro(key):
    laws = library("numpyro.distributions")
    options = {"proposal": laws.StudentT(5, 2, 1), "points": mc.Sobol()}
    assert_estimates(mc.estimate(key, lambda y: y**4, laws.Gamma(2, 3), 2**14, **options), 120 / 81)
    half, mean = laws.HalfNormal(jnp.array([1.0, 2.0])), np.sqrt(2 / np.pi) * np.array([1, 2])
    for proposal in (None, mc.Normal([0, 0], 3), laws.HalfCauchy(jnp.ones(2))):
        assert_estimates(mc.estimate(key, lambda x: x, half, 1e5, proposal=proposal), mean)
    slope = jax.grad(lambda s: mc.estimate(key, abs, laws.HalfNormal(s), 1e6).value)(1.0)
    assert slope == pytest.approx(mean[0], rel=0.02)
    with pytest.warns(mc.ReliabilityWarning, match="UNCOVERED"):
        mc.estimate(key, abs, mc.Normal(), 1e4, proposal=laws.HalfCauchy(1.0))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_distrax(key):
    distrax = library("distrax")
    assert_estimates(mc.estimate(key, lambda y: y, distrax.Gamma(2.0, 4.0), 1e4), 0.5)
    target, wide = (distrax.MultivariateNormalDiag(jnp.ones(2), jnp.full(2, s)) for s in (1.0, 2.0))
    for proposal in (None, wide):
        assert_estimates(
            mc.estimate(key, jnp.square, target, 1e5, proposal=proposal), np.full(2, 2)
        )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["equinox", "flowjax"])
@pytest.mark.sweep
def test_tuning_a_module(key, kind):
    class ShiftedNormal(library("equinox").Module):
        loc: jax.Array
        activation: object

        def sample(self, key):
            return self.activation(self.loc) + jax.random.normal(key, (2,))

        def log_prob(self, x):
            return jax.scipy.stats.norm.logpdf(x, self.activation(self.loc)).sum()

    start = ShiftedNormal(jnp.zeros(2), jnp.sinh)
    if kind == "flowjax":
        base = library("flowjax.distributions").Normal(jnp.zeros(2))
        start = library("flowjax.flows").coupling_flow(
            key, base_dist=base, flow_layers=2, nn_width=8
        )

    def f(z):
        return jnp.exp(z.sum() - 1)

    plane = mc.Normal(np.zeros(2), 1)
    tuned = mc.tune(key, f, plane, proposal=start, batch_size=512)
    estimate = mc.estimate(key, f, plane, 1e5, proposal=tuned.proposal)
    assert_estimates(estimate, 1)
    assert type(tuned.fitted) is type(start) and estimate.variance < (np.exp(2) - 1) / 20
