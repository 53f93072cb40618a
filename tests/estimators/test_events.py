import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import SMALLEST_P, assert_estimates


def test_a_weighted_histogram(key):
    edges = np.array([-np.inf, 0, 1, 3, 4, np.inf])
    draws = mc.simulate(key, lambda z: z, mc.Normal(), 1e5, proposal=mc.Normal(1, 2))
    assert_estimates(draws.histogram(edges), np.diff(stats.norm.cdf(edges)))
    for bad in (10, [1], [2, 1]):
        with pytest.raises(ValueError, match="increasing numbers"):
            draws.histogram(bad)


def test_bins_hold_their_lower_edges_and_an_empty_one_is_named(key):
    draws = mc.simulate(key, lambda k: k, mc.Binomial(2, 0.5), 1e4)
    with pytest.warns(mc.ReliabilityWarning, match=r"NOTHING_SEEN for \[0\]"):
        bins = draws.histogram([-1, 0, 1, 2])
    np.testing.assert_allclose(bins.value, np.histogram(draws.values, [-1, 0, 1, 2])[0] / 1e4, 1e-6)
    assert bins[1:].ok and bins.interval()[1][0] > 1e-4


def test_events_follow_the_integrand(key):
    events = mc.unweighted_events(key, lambda x: x * x, mc.Box(0, 4), 1e5)
    assert stats.kstest(events.draws, stats.beta(3, 1, 0, 4).cdf).pvalue > SMALLEST_P
    assert events.efficiency == pytest.approx(1 / 3, rel=0.02)
    assert len(events) == pytest.approx(1e5 / 3, rel=0.03) and "efficiency 0.33" in repr(events)
    assert_estimates(events.integral, 64 / 3)


@pytest.mark.thorough
def test_a_tuned_proposal_makes_more_events(key):
    def peak(x):
        return jnp.exp(-200 * jnp.sum((x - 0.4) ** 2))

    box = mc.Box(np.zeros(3), 1)
    proposal = mc.tune(key, peak, box, proposal="diagonal").proposal
    events = mc.unweighted_events(key, peak, box, 1e5, proposal=proposal)
    assert events.efficiency > 0.3
    assert stats.kstest(np.ravel(events.draws), stats.norm(0.4, 0.05).cdf).pvalue > SMALLEST_P


@pytest.mark.thorough
def test_named_events_of_both_signs(key):
    law = mc.Joint({"z": mc.Normal(), "count": mc.Poisson(2)})
    events = mc.unweighted_events(key, lambda x: x["z"] * x["count"], law, 1e5)
    np.testing.assert_array_equal(events.signs, np.sign(events.draws["z"]))
    assert events.draws["count"].min() == 1


def test_errors_and_the_warning_of_resample(key):
    with pytest.raises(TypeError, match="one real number"):
        mc.unweighted_events(key, abs, mc.Box([0, 0], 1), 100)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda key: mc.unweighted_events(key, abs, mc.Box(0, 1), 100))(key)
    with pytest.warns(mc.ReliabilityWarning, match="times the volume"):
        mc.simulate(key, abs, mc.Box(0, 4), 100).cdf(8.0)
    assert mc.simulate(key, abs, mc.Box(0, 1), 100).cdf(0.5).ok
    with pytest.warns(mc.ReliabilityWarning, match="unweighted_events"):
        mc.simulate(key, abs, mc.Box(0, 1), 100).resample(key, 2)
