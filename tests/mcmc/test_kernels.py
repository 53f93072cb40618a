import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as mc
from jaxmc import mcmc
from tests.checks import assert_estimates, coverage, replicate

SCALES = np.geomspace(0.1, 10, 10)
COV = 0.9 ** abs(np.subtract.outer(range(10), range(10))) * np.outer(SCALES, SCALES)


def gamma_density(x):
    return jnp.where(x > 0, 2 * jnp.log(x) - x, -jnp.inf)


def identity(x):
    return x


@pytest.mark.thorough
@pytest.mark.parametrize("kind, least_ess", [(mcmc.RandomWalk, 800), (mcmc.Langevin, 5000)])
def test_a_correlated_normal_in_ten_dimensions(key, kind, least_ess):
    kernel = kind(mc.MultivariateNormal(np.arange(10), COV))
    chains = mcmc.sample(key, kernel, np.zeros(10), 20_000, warmup=5000)
    assert chains.draws.shape == (4, 20_000, 10) and chains.ok
    estimate = mcmc.estimate(lambda x: (x, (x - jnp.arange(10)) * (x[9] - 9)), chains)
    assert_estimates(estimate, (np.arange(10), COV[9]))
    assert estimate.ess[0].min() > least_ess


@pytest.mark.thorough
def test_intervals_cover_for_a_skewed_target():
    def run(key):
        chains = mcmc.sample(key, mcmc.RandomWalk(gamma_density), 1, 1000, warmup=300)
        return mcmc.estimate(identity, chains)

    estimates = replicate(run, 500)
    assert 0.92 <= coverage(estimates, 3) <= 0.97 and estimates.ok.mean() > 0.95


@pytest.mark.thorough
@pytest.mark.parametrize(
    "proposal",
    [
        (mc.Exponential(0.3),),
        (lambda x: mc.LogNormal(jnp.log(x), 1),),
        (lambda key, x: x * jnp.exp(jax.random.normal(key)), lambda new, old: -jnp.log(new)),
    ],
)
def test_asymmetric_proposals(key, proposal):
    chains = mcmc.sample(key, mcmc.MetropolisHastings(gamma_density, *proposal), 1, 10_000)
    assert_estimates(mcmc.estimate(identity, chains), 3)


@pytest.mark.thorough
@pytest.mark.parametrize("metropolis", [False, True])
def test_a_hierarchical_model_by_gibbs(key, metropolis):
    """y_i ~ N(theta_i, 1), theta_i ~ N(mu, 1 / precision), a flat mu, precision ~ Gamma(3, 2)."""
    y = np.array([-1.2, 0.3, 2.5, 1.1, 3.4, 0.7])

    def squares(s):
        return jnp.sum((s["theta"] - s["mu"]) ** 2)

    def joint(s):
        p = s["precision"]
        return jnp.where(p > 0, 5 * jnp.log(p) - p * (2 + squares(s) / 2), -jnp.inf)

    def theta(s):
        total = 1 + s["precision"]
        return mc.Normal((y + s["precision"] * s["mu"]) / total, total**-0.5)

    conditionals = {
        "theta": theta,
        "mu": lambda s: mc.Normal(s["theta"].mean(), (6 * s["precision"]) ** -0.5),
    }
    if not metropolis:
        conditionals["precision"] = lambda s: mc.Gamma(6, 2 + squares(s) / 2)
    start = {"theta": y, "mu": 0, "precision": 1}
    chains = mcmc.sample(key, mcmc.Gibbs(conditionals, joint if metropolis else None), start, 5000)

    def posterior_mean(g):
        def density(p):
            variance = 1 + 1 / p
            return stats.gamma.pdf(p, 3, 0, 0.5) * variance**-2.5 * np.exp(-3 * y.var() / variance)

        return (
            integrate.quad(lambda p: g(p) * density(p), 0, 30)[0]
            / integrate.quad(density, 0, 30)[0]
        )

    shrunk = y.mean() + (y - y.mean()) * posterior_mean(lambda p: 1 / (1 + p))
    exact = {"theta": shrunk, "mu": y.mean(), "precision": posterior_mean(identity)}
    assert_estimates(mcmc.estimate(identity, chains), exact)
    assert np.all(chains.acceptance_rate["mu"] == 1)


@pytest.mark.thorough
def test_going_on_and_thinning_keep_the_chain_and_its_tuning(key):
    kernel = mcmc.RandomWalk(lambda s: -jnp.sum(s["a"] ** 2) - (s["b"] / 1e-3) ** 2)
    starts = {"a": np.arange(6).reshape(3, 2), "b": np.zeros(3)}
    whole = mcmc.sample(key, kernel, starts, 600, per_chain=True)
    first = mcmc.sample(key, kernel, starts, 100, thin=3, per_chain=True)
    second = mcmc.sample(key, kernel, first.state, 100, thin=3)
    joined = np.concatenate([first.draws["a"], second.draws["a"]], axis=1)
    np.testing.assert_array_equal(joined, whole.draws["a"][:, 2::3])
    np.testing.assert_array_equal(second.state.tuning.root, first.state.tuning.root)
    assert whole.draws["a"].std() > 0.5 and abs(whole.acceptance_rate.mean() - 0.3) < 0.1
    state, info = kernel.step(key, kernel.init({"a": [0, 0], "b": 0}))
    assert info.acceptance_rate < 1e-6 and state.position["b"] == 0


def test_bad_starts_and_nan_densities(key):
    kernel = mcmc.RandomWalk(lambda x: 2 * jnp.log(x) - x)
    with pytest.raises(ValueError, match="outside the support"):
        mcmc.sample(key, kernel, -1, 100)
    with pytest.warns(mc.ReliabilityWarning, match="NONFINITE"):
        chains = mcmc.sample(key, kernel, 1, 100)
    assert chains.n_nonfinite.min() > 0 and chains.draws.min() > 0
    traced = jax.jit(lambda start: mcmc.sample(key, kernel, start, 100))(-1.0)
    assert traced.status & mc.Status.INVALID_PARAMETER and np.isnan(traced.draws).all()
    with pytest.raises(TypeError, match="one real number"):
        mcmc.sample(key, kernel, [1, 2], 100)
    with pytest.raises(ValueError, match="never move"):
        mcmc.sample(key, mcmc.Gibbs({"x": mc.Normal()}), {"x": 0, "y": 0}, 100)
    with pytest.raises(ValueError, match="shape"):
        mcmc.sample(key, mcmc.MetropolisHastings(jnp.sum, mc.Normal()), [0, 0], 100)


@pytest.mark.thorough
def test_a_blackjax_kernel(key):
    blackjax = pytest.importorskip("blackjax")
    kernel = blackjax.hmc(lambda x: -jnp.sum((x - 1) ** 2) / 2, 0.3, jnp.ones(3), 4)
    chains = mcmc.sample(key, kernel, jnp.zeros(3), 2000, warmup=100)
    assert_estimates(mcmc.estimate(identity, chains), np.ones(3))
    assert chains.acceptance_rate.min() > 0.9
