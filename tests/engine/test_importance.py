import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates


def test_effective_sample_size(key, dtype):
    target, proposal = mc.Normal(), mc.Normal(0.5, 1.5)
    estimate = mc.estimate(key, abs, target, 10_000, proposal=proposal)
    x = np.asarray(proposal.sample(key, 10_000), float)
    weights = stats.norm.pdf(x) / stats.norm(0.5, 1.5).pdf(x)
    assert estimate.ess == pytest.approx(weights.sum() ** 2 / np.sum(weights**2), rel=1e-5)
    assert estimate.value == pytest.approx(np.mean(weights * abs(x)), rel=1e-5)


@pytest.mark.thorough
def test_a_draw_outside_the_support_weighs_nothing_whatever_f_says(key):
    def value(power):
        estimate = mc.estimate(key, lambda y: y**power, mc.Exponential(), 1e6, proposal=mc.Cauchy())
        return estimate.value, estimate

    slope, estimate = jax.grad(value, has_aux=True)(0.5)
    assert_estimates(estimate, np.sqrt(np.pi) / 2)
    assert slope == pytest.approx(0.0323384, abs=0.004)  # The derivative of Gamma at 1.5.


@pytest.mark.thorough
def test_a_proposal_may_miss_only_where_f_vanishes(key):
    @jax.vmap
    def run(low, high):
        def f(x):
            return (x > 2) & (x < 50)

        return mc.estimate(key, f, mc.Cauchy(), 1e7, proposal=mc.Uniform(low, high))

    estimates = run(jnp.array([2, 1, 2.005, 2, 3]), jnp.array([50, 60, 50, 49, 4]))
    assert estimates.status.tolist() == [0, 0] + [mc.Status.UNCOVERED] * 3
    exact = stats.cauchy.sf(2) - stats.cauchy.sf(50)
    assert_estimates(jax.tree.map(lambda x: x[:2], estimates), exact)


@pytest.mark.thorough
def test_only_a_missed_tail_that_matters_is_flagged(key):
    def run(end):
        return mc.estimate(key, jnp.exp, mc.Normal(), 1e7, proposal=mc.Uniform(-end, end))

    assert jax.vmap(run)(jnp.array([4.5, 7])).ok.tolist() == [False, True]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("target", "proposal"),
    [
        (lambda: mc.Normal(), lambda: mc.Exponential()),
        (
            lambda: mc.Uniform(),
            lambda: mc.Mixture([mc.Uniform(0, 0.45), mc.Uniform(0.5, 1)], [1, 1]),
        ),
        (lambda: mc.MultivariateNormal(3, np.eye(5)), lambda: mc.Uniform(np.zeros(5), 6)),
    ],
    ids=["half", "gap", "vector"],
)
def test_an_uncovered_region_is_flagged(target, proposal, key):
    with pytest.warns(mc.ReliabilityWarning, match="UNCOVERED.*Widen the proposal"):
        mc.estimate(key, lambda x: jnp.sum(x**2), target(), 1e6, proposal=proposal())


@pytest.mark.thorough
def test_a_proposal_with_light_tails_is_flagged(key):
    with pytest.warns(mc.ReliabilityWarning, match="HEAVY_TAIL"):
        mc.estimate(key, jnp.square, mc.Normal(), 1e6, proposal=mc.Normal(0, 0.5))
