import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates, replicate


def flagged(flag, run):
    with pytest.warns(mc.ReliabilityWarning, match=flag.name) as caught:
        estimate = run()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert estimate.status & flag and not estimate.ok
    return estimate, str(caught[0].message)


@pytest.mark.thorough
def test_long_sums(key):
    estimate = mc.estimate(key, lambda u: 0.1, mc.Uniform(), 3_000_000_001)
    assert (estimate.value, estimate.stderr, estimate.n) == (np.float32(0.1), 0, 3_000_000_001)
    assert estimate.ok


@pytest.mark.thorough
def test_offsets_and_scales(key, dtype):
    def f(z):
        return jnp.array([1e4 + z, 1e-25 * z**2, 1e35 * z**2])

    estimate = mc.estimate(key, f, mc.Normal(), 1e7)
    assert_estimates(estimate, np.array([1e4, 1e-25, 1e35]))
    spread = np.asarray(estimate.stderr, float) * 1e7**0.5
    np.testing.assert_allclose(spread, [1, 1e-25 * 2**0.5, 1e35 * 2**0.5], rtol=3e-3)


@pytest.mark.thorough
def test_weights_at_the_end_of_the_range(key):
    def f(z):
        return jnp.array([z > 11, jnp.exp(4 * z) * (z > 15)])

    estimate = mc.estimate(key, f, mc.Normal(), 1e6, proposal=mc.Normal(13, 1.5))
    assert_estimates(estimate, np.array([stats.norm.sf(11), np.exp(8) * stats.norm.sf(11)]))


def test_every_cauchy_draw_is_finite_and_the_mean_is_flagged(key, dtype):
    estimate, _ = flagged(
        mc.Status.HEAVY_TAIL, lambda: mc.estimate(key, lambda x: x, mc.Cauchy(), 1e8)
    )
    assert estimate.n_nonfinite == 0 and 0.75 < estimate.pareto_k < 1.25


@pytest.mark.thorough
def test_a_missing_variance_is_flagged_and_a_finite_one_is_not():
    indices = np.array([1.5, 5, 1e3])
    run = lambda key: mc.estimate(key, lambda e: jnp.exp(e / indices), mc.Exponential(), 1e5)  # noqa: E731
    estimates = replicate(run, 200)
    assert np.mean(estimates.status & mc.Status.HEAVY_TAIL > 0) > 0.95
    np.testing.assert_allclose(np.median(estimates.pareto_k, 0), 1 / indices, atol=0.06)
    assert replicate(lambda key: mc.estimate(key, jnp.exp, mc.Normal(), 1e4), 500).ok.mean() > 0.98


@pytest.mark.thorough
@pytest.mark.parametrize("index", [1.0, 1.5, 3.0])
@pytest.mark.sweep
def test_the_pareto_shape_agrees_with_arviz(index):
    law, n = mc.Pareto(1, index), 2**14
    ours = replicate(lambda key: mc.estimate(key, abs, law, n).pareto_k)
    logs = np.log(np.asarray(replicate(lambda key: law.sample(key, n)), float))
    with warnings.catch_warnings(action="ignore"):
        theirs = pytest.importorskip("arviz").psislw(logs)[1]
    # Distances from the mean make a very heavy tail look a little heavier.
    assert -0.05 < np.mean(ours) - np.mean(theirs) < 0.15


def test_nothing_seen(key, dtype):
    estimate, _ = flagged(
        mc.Status.NOTHING_SEEN, lambda: mc.estimate(key, lambda z: z > 20, mc.Normal(), 1e5)
    )
    lower, upper = estimate.interval()
    assert estimate.value == lower == 0 and 3e-5 < upper < 4e-5


@pytest.mark.thorough
def test_nothing_seen_in_other_forms(key):
    always, _ = flagged(
        mc.Status.NOTHING_SEEN, lambda: mc.estimate(key, lambda z: z < 20, mc.Normal(), 1e3)
    )
    assert always.interval()[0] < 1 == always.interval()[1]
    real, _ = flagged(
        mc.Status.NOTHING_SEEN, lambda: mc.estimate(key, lambda z: z * (z > 20), mc.Normal(), 1e3)
    )
    assert real.interval()[1] > 0


@pytest.mark.thorough
def test_a_few_hits_are_flagged(key):
    level = np.sort(mc.Normal().sample(key, 10_000))[-4]
    flagged(mc.Status.FEW_DRAWS, lambda: mc.estimate(key, lambda z: z > level, mc.Normal(), 1e4))


@pytest.mark.thorough
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_values_are_counted(bad, key, dtype):
    def f(u, bad):
        return {"bad": jnp.where(u < 1e-6, bad, u), "good": u}

    n = 5_000_001
    estimate, message = flagged(
        mc.Status.NONFINITE, lambda: mc.estimate(key, f, mc.Uniform(), n, args=bad)
    )
    count = np.sum(mc.Uniform().sample(key, n) < 1e-6)
    assert estimate.n_nonfinite == count > 0 and f"on {count} of the draws" in message
    assert not np.isfinite(estimate.value["bad"]) and np.isfinite(estimate.value["good"])


@pytest.mark.thorough
def test_tiny_shapes_give_a_right_answer_or_a_flag(key):
    tiny = mc.Gamma(0.01, 1)
    assert_estimates(mc.estimate(key, jnp.sqrt, tiny, 1e6), stats.gamma(0.01).expect(np.sqrt))
    flagged(mc.Status.UNDERFLOW, lambda: mc.estimate(key, jnp.log, tiny, 1e6))
    run = jax.jit(lambda a: mc.estimate(key, lambda x: x < 1, mc.Gamma(a), 1e6, proposal=tiny))
    assert_estimates(run(0.5), stats.gamma(0.5).cdf(1))
    assert run(0.02).status & mc.Status.UNDERFLOW


@pytest.mark.thorough
def test_inside_a_trace_bad_parameters_are_data(key):
    estimates = jax.vmap(lambda s: mc.estimate(key, abs, mc.Normal(0, s), 1000))(
        jnp.array([1.0, -1.0])
    )
    assert estimates.status.tolist() == [0, mc.Status.INVALID_PARAMETER]
    assert np.isnan(estimates.value).tolist() == [False, True]
    assert "flagged INVALID_PARAMETER in 1 of 2" in str(estimates)


@pytest.mark.thorough
def test_draws_too_coarse_for_their_spread_are_flagged(key):
    flagged(
        mc.Status.COARSE_DRAWS,
        lambda: mc.estimate(key, lambda x: x > 1e4, mc.Normal(1e4, 0.01), 1e6),
    )
