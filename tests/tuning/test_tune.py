import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates, coverage, replicate

RARE = 5.22170500798e-5


def fourth(y):
    return y**4


def rare(z):
    return jnp.exp(z) * (z > 5)


def tune_and_estimate(f, dist, exact, **options):
    first, second = jax.random.split(jax.random.key(0))
    tuned = mc.tune(first, f, dist, **options)
    estimate = mc.estimate(second, f, dist, 1e6, proposal=tuned.proposal, controls=tuned.controls)
    assert tuned.ok
    assert_estimates(estimate, exact)
    return tuned, estimate


@pytest.mark.thorough
def test_the_gamma_moment_with_default_settings():
    gamma = mc.Gamma(2, 3)
    tuned, estimate = tune_and_estimate(fourth, gamma, 120 / 81, proposal=gamma)
    assert estimate.variance < 53.1139 / 200
    assert tuned.history[-50:].mean() == pytest.approx(float(estimate.variance), rel=0.1)


@pytest.mark.thorough
def test_without_defence_it_finds_the_perfect_proposal(dtype):
    tuned, estimate = tune_and_estimate(fourth, mc.Gamma(2, 3), 120 / 81, defensive=0)
    assert tuned.proposal is tuned.fitted
    np.testing.assert_allclose(jax.tree.leaves(tuned.fitted), [6, 3], rtol=0.03)
    assert estimate.variance < 53.1139 / 10_000


@pytest.mark.thorough
def test_a_rare_event_from_a_cold_start(dtype):
    tuned, estimate = tune_and_estimate(rare, mc.Normal(0, 1), RARE, proposal=mc.Normal(0, 1))
    assert estimate.variance < 4e-9
    runs = replicate(
        lambda key: mc.estimate(key, rare, mc.Normal(), 1e4, proposal=tuned.proposal), 1000
    )
    assert 0.93 <= coverage(runs, RARE) <= 0.97


@pytest.mark.parametrize(
    ("f", "dist", "fn", "mean", "best"),
    [
        (lambda u: 1 / (1 + u), mc.Uniform, lambda u: 1 + u, 1.5, -0.476649),
        (abs, mc.Normal, jnp.square, 1, 0.398942),
    ],
    ids=["reciprocal", "absolute"],
)
def test_the_best_coefficients(f, dist, fn, mean, best, dtype):
    tuned = replicate(lambda key: mc.tune(key, f, dist(), controls=mc.Control(fn, mean, 0)), 16)
    assert tuned.proposal is None and tuned.ok.all()
    np.testing.assert_allclose(tuned.controls[0].coefficient, best, rtol=0.02)


@pytest.mark.thorough
def test_a_proposal_and_controls_together():
    kept = mc.Control(lambda z: z * (z > 5), stats.norm.pdf(5), 100.0)
    free = mc.Control(lambda z: z > 5, stats.norm.sf(5))
    options = {"proposal": mc.Normal(), "controls": [kept, free, free], "frozen": "controls[0]"}
    tuned, estimate = tune_and_estimate(rare, mc.Normal(), RARE, **options)
    assert tuned.controls[0] is kept
    assert estimate.variance < 1.5e-9 / 10


@pytest.mark.thorough
def test_under_vmap_with_a_frozen_scale(key):
    def run(level):
        def f(z, level):
            return jnp.exp(z) * (z > level)

        return mc.tune(key, f, mc.Normal(), args=(level,), frozen="scale", defensive=0)

    tuned = jax.vmap(run)(jnp.array([5.0, 9.0]))
    assert np.all(tuned.fitted.scale == 1)
    np.testing.assert_allclose(tuned.fitted.loc, [5.1197, 9.06], atol=0.02)
    assert "fitted: Normal(loc=[5.1" in repr(tuned)


@pytest.mark.thorough
def test_a_mixture_keeps_both_regions_with_valid_weights():
    start = mc.Mixture([mc.Normal(-1), mc.Normal(1)], [0.5, 0.5])
    exact = stats.norm.sf(5) + stats.norm.sf(5.2)
    tuned, _ = tune_and_estimate(lambda z: (z > 5) | (z < -5.2), mc.Normal(), exact, proposal=start)
    np.testing.assert_allclose(
        tuned.fitted.weights, np.array(stats.norm.sf([5.2, 5])) / exact, atol=0.02
    )


@pytest.mark.parametrize(
    ("f", "dist", "proposal", "exact", "relative_variance"),
    [
        (lambda z: (z > 5) | (z < -5.8), mc.Normal, None, stats.norm.sf([5, 5.8]).sum(), 2),
        (lambda z: z > 11, mc.Normal, None, stats.norm.sf(11), 2),
        (lambda z: abs(z - 1) < 1e-4, mc.Normal, None, 2e-4 * stats.norm.pdf(1), 2),
        (lambda x: x < 1e-7, mc.Exponential, None, 1e-7, 2),
        (
            lambda z: z.sum() > 5 * 10**0.5,
            lambda: mc.MultivariateNormal(0, np.eye(10)),
            None,
            stats.norm.sf(5),
            2,
        ),
        (
            lambda x: jnp.exp(mc.MultivariateNormal(0.5, 0.009 + 0.001 * np.eye(8)).log_prob(x)),
            lambda: mc.Uniform(np.zeros(8), 1),
            lambda: mc.MultivariateNormal(0.5, np.eye(8) / 12),
            0.999997232,
            0.2,
        ),
    ],
    ids=["second region", "far", "narrow", "near the edge", "plane", "ridge"],
)
@pytest.mark.thorough
@pytest.mark.sweep
def test_it_finds_hidden_mass(f, dist, proposal, exact, relative_variance):
    _, estimate = tune_and_estimate(f, dist(), exact, proposal=proposal and proposal())
    assert estimate.n * (estimate.stderr / exact) ** 2 < relative_variance


@pytest.mark.parametrize("optimizer", [optax.sgd(0.02), optax.lbfgs()], ids=["sgd", "lbfgs"])
@pytest.mark.thorough
def test_any_optimiser(optimizer, key):
    def final_variance(optimizer):
        return mc.tune(key, rare, mc.Normal(), optimizer=optimizer).history[-50:].mean()

    # It must get as far as the default does, and further than the warm-up alone.
    reached, usual, unmoved = map(final_variance, (optimizer, None, optax.sgd(0.0)))
    assert reached < 1.02 * usual < unmoved < 4e-9


@pytest.mark.thorough
def test_a_bad_optimiser_is_reported_and_the_warm_up_kept(key):
    with pytest.warns(mc.ReliabilityWarning, match="DIVERGED.*learning rate"):
        tuned = mc.tune(key, rare, mc.Normal(), optimizer=optax.adam(50.0))
    assert 5 < tuned.fitted.loc < 5.4


@pytest.mark.thorough
def test_it_says_when_it_finds_nothing_or_nan(key):
    with pytest.warns(mc.ReliabilityWarning, match="NOTHING_SEEN.*wider search") as caught:
        tuned = mc.tune(key, lambda z: z * z < 0, mc.Normal(1, 2))
    assert caught[0].filename == __file__
    assert not tuned.ok and (tuned.fitted.loc, tuned.fitted.scale) == (1, 2)
    with pytest.warns(mc.ReliabilityWarning, match="NONFINITE"):
        mc.tune(key, jnp.sqrt, mc.Normal(1, 2))


@pytest.mark.thorough
def test_a_region_that_is_dropped_is_reported():
    dist = mc.Normal(np.zeros(20), 1)

    def run(key, both):
        return mc.tune(
            key, lambda x: (x.sum() > 22) | (both & (x.sum() < -22)), dist, steps=1
        ).status

    statuses = replicate(lambda key: jax.vmap(run, (None, 0))(key, jnp.array([False, True])), 12)
    assert np.all(statuses == np.array([0, mc.Status.LOST_REGION]))


@pytest.mark.thorough
def test_f_needs_no_derivative_and_n_counts_its_evaluations(key):
    sizes = []

    def on_host(z):
        sizes.append(z.size)
        return np.exp(np.minimum(z, 50))

    def f(z):
        return jax.pure_callback(
            on_host, jax.ShapeDtypeStruct((), z.dtype), z, vmap_method="expand_dims"
        )

    tuned = mc.tune(key, f, mc.Normal(), steps=50, batch_size=512, defensive=0)
    assert tuned.fitted.loc == pytest.approx(1, abs=0.03)
    assert sum(sizes) == tuned.n


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"frozen": "sigma"}, ValueError, "'sigma'.*proposal.loc, proposal.scale"),
        ({"frozen": ["loc", "scale"]}, ValueError, "nothing to tune"),
        ({"proposal": mc.Uniform()}, ValueError, "nothing to tune"),
        ({"defensive": 1}, ValueError, "`defensive`"),
        ({"optimizer": optax.adam}, TypeError, r"optax.adam\(0.02\)"),
        ({"steps": 0}, ValueError, "`steps`"),
        ({"batch_size": 2}, ValueError, "`batch_size`"),
    ],
)
def test_bad_input(options, error, message, key):
    with pytest.raises(error, match=message):
        mc.tune(key, abs, mc.Normal(), **options)
