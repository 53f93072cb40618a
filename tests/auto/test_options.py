"""Several values, a start and a time limit."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import ERRORS, assert_estimates, assert_mean

N = 2**16
CENTRE = np.array([0.3, 0.7, 0.2, 0.5])
CUBE, NEAR_CENTRE = mc.Box(np.zeros(4), 1), mc.Normal(CENTRE, 3e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["direct", "jit"])
def test_each_value_takes_what_serves_it(key, wrap):
    def f(z):
        return {"rare": z.sum() > 10, "kink": abs(z[0]), "wave": jnp.exp(1j * z[1])}

    law = mc.Normal(np.zeros(4), 1)
    found = wrap(lambda key: mc.auto(key, f, law, N, covariance=True))(key)
    exact = {"rare": stats.norm.sf(5), "kink": (2 / np.pi) ** 0.5, "wave": np.exp(-0.5) + 0j}
    assert_estimates(found, exact)
    assert found.n <= N and found.stderr["rare"] < 0.02 * exact["rare"]
    # A proposal for the rare value would leave these a hundred times more error.
    assert max(found.stderr["kink"], found.stderr["wave"]) < 2e-4
    variances = np.diag(found.covariance)
    np.testing.assert_allclose(
        variances[:2] ** 0.5, [found.stderr["kink"], found.stderr["rare"]], 1e-4
    )
    assert found.covariance[0, 1] == 0


def spike(x, height=1.0):
    return 1 + height * jnp.exp(jax.scipy.stats.norm.logpdf(x, CENTRE, 1e-4).sum())


@pytest.mark.thorough
def test_a_start_shows_a_spike_that_no_search_would_find(key, tmp_path):
    found = mc.auto(key, spike, CUBE, 2**15, start=NEAR_CENTRE)
    assert_estimates(found, 2)
    assert found.stderr < 0.01

    mc.save(tmp_path / "tuned", found.tuned)
    tuned = mc.load(tmp_path / "tuned")
    options = {"proposal": tuned.proposal, "controls": tuned.controls, "points": tuned.points}
    assert_estimates(mc.estimate(key, spike, CUBE, 2**15, args=3.0, **options), 4)
    events = mc.unweighted_events(key, spike, CUBE, 2**15, proposal=tuned.proposal)
    share = np.mean(abs(events.draws - CENTRE).max(axis=1) < 1e-3)
    assert abs(share - 0.5) < ERRORS * 0.5 / len(events) ** 0.5


@pytest.mark.thorough
def test_events_from_a_proposal_that_was_made_for_a_surrogate(key):
    def peak(x):
        return jnp.exp(-200 * jnp.sum((x - 0.4) ** 2))

    box = mc.Box(np.zeros(3), 1)
    tuned = mc.auto(key, peak, box, N).tuned
    assert max(tuned.gains, key=tuned.gains.get) == "surrogate"
    events = mc.unweighted_events(key, peak, box, 2**16, proposal=tuned.proposal)
    assert events.integral.n <= 2**16 and len(events) > 2**16 / 10
    assert abs(len(events) - events.efficiency * events.integral.n) < ERRORS * len(events) ** 0.5
    assert_estimates(events.integral, (np.pi / 200) ** 1.5)
    assert_mean((events.draws - 0.4) ** 2, 1 / 400)


@pytest.mark.thorough
def test_a_singularity_beyond_the_last_draw_is_flagged_and_a_milder_one_is_right(key):
    def run(key, power):
        return mc.auto(key, lambda x, power: x**-power, mc.Box(0, 1), 2**14, args=(power,))

    for each in jax.random.split(key, 4):
        assert_estimates(run(each, 0.6), 2.5)
        with pytest.warns(mc.ReliabilityWarning, match="OUT_OF_REACH"):
            run(each, 0.8)


@pytest.mark.thorough
def test_a_start_that_leaves_out_a_peak_of_a_posterior(key):
    def log_likelihood(x):
        logs = jax.scipy.stats.norm.logpdf(
            x, np.array([CENTRE, 0.5 + 0 * CENTRE]), np.array([[1e-4], [0.1]])
        )
        return jax.nn.logsumexp(logs.sum(axis=1))

    posterior = mc.Posterior(mc.Uniform(np.zeros(4), 1), log_likelihood)
    found = mc.auto(key, lambda x: x[0], posterior, N, start=NEAR_CENTRE)
    assert_estimates(found, 0.4)
    assert abs(found.log_normalizer - np.log(2)) < ERRORS * found.log_normalizer_stderr


@pytest.mark.thorough
def test_the_derivative_by_the_law_does_not_see_the_start(key):
    def probability(loc):
        return mc.auto(
            key, lambda x: x > 4, mc.Normal(loc, 1), 2**14, start=mc.Normal(4 + loc, 1)
        ).value

    np.testing.assert_allclose(jax.grad(probability)(0.0), stats.norm.pdf(4), rtol=0.02)


def test_bad_options(key):
    with pytest.raises(ValueError, match=r"`start` must give draws like.*\(4,\)"):
        mc.auto(key, spike, CUBE, N, start=mc.Normal())
    with pytest.raises(TypeError, match="must both have a density"):
        mc.auto(
            key,
            jnp.sum,
            mc.Dirichlet(np.ones(3)),
            N,
            start=mc.NormalScores(mc.Dirichlet(np.ones(3))),
        )
    with pytest.raises(ValueError, match="max_seconds"):
        mc.auto(key, spike, CUBE, N, max_seconds=-1)
    with pytest.raises(TypeError, match="needs a direct call"):
        jax.jit(lambda key: mc.auto(key, spike, CUBE, N, max_seconds=9))(key)


@pytest.mark.thorough
def test_a_time_limit_cuts_the_calls_of_a_slow_function(key, monkeypatch):
    """Each call takes a second on the clock that the library sees."""
    calls, clock = [], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + sum(calls))

    def slow(x):
        calls.append(len(x))
        return np.maximum(x, 0)

    found = mc.auto(key, mc.on_host(slow), mc.Normal(), 1e9, max_seconds=3000)
    assert_estimates(found, stats.norm.pdf(0))
    assert 1000 < found.n <= sum(calls) < 3000
