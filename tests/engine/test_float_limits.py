"""Where floats are too few, the answer is right or flagged."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")


def assert_right_or_flagged(estimate, exact):
    if estimate.ok:
        assert_estimates(estimate, exact)


def arcsine(x):
    return 1 / jnp.sqrt(1 - x * x)


@pytest.mark.thorough
def test_mass_beside_a_bound(key, dtype):
    for estimate in (
        mc.auto(key, arcsine, mc.Box(0, 1), 2**18),
        mc.integrate(key, arcsine, 0, 1, 2**28, points=mc.Sobol()),
    ):
        assert_right_or_flagged(estimate, np.pi / 2)
        assert dtype is np.float64 or estimate.status & mc.Status.UNDERFLOW
    assert_estimates(mc.integrate(key, arcsine, 0, 0.99, 2**14), np.arcsin(0.99))


@pytest.mark.thorough
def test_a_bound_far_from_zero(key):
    def power(x, exponent):
        return (x - 1000) ** exponent

    def run(exponent):
        return mc.integrate(key, power, 1000, 1001, 2**18, args=exponent, points=mc.Sobol())

    assert run(-0.4).status & mc.Status.UNDERFLOW
    assert_estimates(run(0.5), 2 / 3)


@pytest.mark.thorough
def test_other_laws_whose_draws_stop(key):
    options = {"proposal": mc.Uniform(), "points": mc.Sobol()}
    pair = mc.Joint([mc.Poisson(3), mc.Truncated(mc.Normal(), -1, 1)])
    cut_tail = mc.FromQuantile(lambda u: (1 - u) ** -0.6)
    for estimate in (
        mc.estimate(key, lambda x: x[0] * (1 - x[1]) ** -0.7, pair, 2**22, points=mc.Sobol()),
        mc.estimate(key, lambda x: x, cut_tail, 2**24, points=mc.Sobol()),
        mc.estimate(
            key, jnp.exp, mc.Unnormalized(lambda x: jnp.log(arcsine(x)), 0, 1), 2**24, **options
        ),
    ):
        assert estimate.status & mc.Status.UNDERFLOW
    assert_estimates(
        mc.integrate(key, lambda x: jnp.log(1 - x), 0, 1, 2**22, points=mc.Sobol()), -1
    )


@pytest.mark.thorough
def test_coarse_states_in_a_chain(key, dtype):
    def square(x):
        return ((x - 2458000) / 0.1) ** 2

    kernel = mc.mcmc.RandomWalk(lambda x: -square(x) / 2)
    chains = mc.mcmc.sample(key, kernel, 2458000.0, 5000)
    for draws in (chains, chains.draws):
        estimate = mc.mcmc.estimate(square, draws)
        if dtype is np.float32:
            assert chains.status & estimate.status & mc.Status.COARSE_DRAWS
        else:
            assert_estimates(estimate, 1)


@pytest.mark.thorough
def test_a_coarse_block_and_a_coarse_log_density(key):
    def joint(state):
        return -(state["x"] ** 2 + ((state["t"] - 2458000) / 0.001) ** 2) / 2

    def offset(x):
        return -x * x / 2 - 1e8

    for result in (
        mc.mcmc.sample(key, mc.mcmc.Gibbs({}, joint), {"x": 0, "t": 2458000}, 1000),
        mc.mcmc.sample(key, mc.mcmc.RandomWalk(offset), 0.0, 1000),
        mc.estimate(key, jnp.square, mc.Unnormalized(offset), 1e4, proposal=mc.Cauchy()),
    ):
        assert result.status & mc.Status.COARSE_DRAWS


@pytest.mark.thorough
def test_a_probability_near_one(key, dtype):
    assert_estimates(mc.estimate(key, lambda k: k, stats.nbinom(1, 1e-7), 1e4), 9_999_999)


@pytest.mark.thorough
def test_other_rounded_parameters(key, dtype):
    assert mc.NegativeBinomial(1, 1 - 1e-7).mean == pytest.approx(9_999_999, rel=1e-5)
    assert mc.Bernoulli(1 - 1e-10).log_prob(0) == pytest.approx(np.log(1e-10), rel=1e-5)
    assert mc.Geometric(1 - 1e-7).sf(0) == pytest.approx(1e-7, rel=1e-5)
    failures = mc.estimate(key, lambda k: 1e7 - k, mc.Binomial(1e7, 1 - 1e-7), 1e4)
    assert_estimates(failures, 1)
    sobol = {"points": mc.Sobol()}
    for estimate, exact in (
        (mc.estimate(key, lambda x: x - 1000, mc.Normal(1000.1), 2**20, **sobol), 0.1),
        (mc.integrate(key, jnp.ones_like, 1000.1, 1000.2, 1e4), 0.1),
        (mc.estimate(key, lambda k: 1e9 - k, mc.Binomial(1e9, 1 - 1e-8), 1e4), 10),
        (mc.estimate(key, lambda k: k % 2, mc.Geometric(1e-7), 1e4), 0.5),
    ):
        assert_right_or_flagged(estimate, exact)


@pytest.mark.thorough
def test_draws_that_stop_at_the_largest_float(key):
    for law in mc.Pareto(1, 0.05), mc.StudentT(0.05), mc.F(4, 0.1), mc.LogNormal(80, 5):
        estimate = mc.estimate(key, lambda x: jnp.log(abs(x)), law, 1e5)
        assert estimate.status & mc.Status.UNDERFLOW, law
    assert_estimates(mc.estimate(key, jnp.log, mc.Pareto(1, 0.3), 1e5), 1 / 0.3)


@pytest.mark.thorough
def test_a_far_upper_tail_of_a_quantile_function_is_right_or_flagged(key):
    """P(X > 14) is 14 spacings of floats below 1, which only `isf` resolves."""

    def run(law):
        proposal = mc.NormalScores(law, mc.Normal([5], 1))
        return mc.estimate(key, lambda x: x > 14, law, 2**16, proposal=proposal, points=mc.Sobol())

    def icdf(u):
        return -jnp.log1p(-u)

    with pytest.warns(mc.ReliabilityWarning, match="UNDERFLOW.*isf"):
        run(mc.FromQuantile(icdf))
    assert_estimates(run(mc.FromQuantile(icdf, lambda p: -jnp.log(p))), np.exp(-14))
