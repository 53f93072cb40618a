"""Each point set in `estimate`: alone, and with proposals, mixtures and controls."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates, assert_mean, coverage, replicate

POINTS = [mc.Antithetic(), mc.Stratified(), mc.LatinHypercube(), mc.Sobol()]
every_set = pytest.mark.parametrize("points", POINTS, ids=repr)


def assert_calibrated(estimates, exact):
    assert_mean(estimates.value, exact, rtol=1e-6)
    assert_mean(np.square((estimates.value - exact) / estimates.stderr), 1, rtol=0.25)
    assert estimates.ok.mean() > 0.95


def growth(z):
    return jnp.exp(z @ jnp.array([0.3, 0.2, 0.1]))


@every_set
@pytest.mark.thorough
@pytest.mark.sweep
def test_with_a_mixture_proposal_and_controls(points, dtype):
    normal = mc.Normal(np.zeros(3))
    proposal = mc.Mixture([mc.Normal(np.full(3, 0.2)), mc.Normal(np.zeros(3), 1.5)], [3, 1])
    controls = [mc.Control(lambda z: z[0] ** 2, 1), mc.Control(lambda z: z[1], 0, 0.2)]

    def run(key):
        options = {"proposal": proposal, "controls": controls, "points": points}
        return mc.estimate(key, growth, normal, 4096, **options)

    assert_calibrated(replicate(run, 400), math.exp(0.07))


@every_set
@pytest.mark.thorough
@pytest.mark.sweep
def test_chunks_change_only_rounding(key, points, x64):
    whole, cut = (
        mc.estimate(key, growth, mc.Normal(np.zeros(3)), 10_007, points=points, chunk_size=size)
        for size in (None, 70)
    )
    assert 0.94 * 10_007 < whole.n == cut.n <= 10_007
    for name in ("value", "stderr", "pareto_k"):
        np.testing.assert_allclose(getattr(whole, name), getattr(cut, name), rtol=1e-9)
    assert whole.variance < 0.3 * math.exp(0.14) * math.expm1(0.14)


@pytest.mark.thorough
@pytest.mark.parametrize("points", POINTS[1:], ids=repr)
def test_a_jump_that_no_draw_straddles_is_in_the_error(points):
    def run(key):
        edge = 0.5 + 2e-5
        return mc.estimate(key, lambda u: (u > edge) * 3.0, mc.Uniform(), 4096, points=points)

    estimates = replicate(run, 100)
    assert np.all(abs(estimates.value - 3 * (0.5 - 2e-5)) < 4 * estimates.stderr)


@every_set
@pytest.mark.thorough
@pytest.mark.sweep
def test_heavy_tails_are_flagged(points):
    def run(key):
        return mc.estimate(key, lambda x: x, mc.Cauchy(), 2**14, points=points)

    assert replicate(run).ok.mean() < 0.1


@pytest.mark.thorough
def test_stratifying_along_a_direction():
    cov, direction = np.array([[4, 1.5], [1.5, 1]]), np.array([1.0, -3.0])

    def run(key):
        points, law = mc.Stratified(direction=direction), mc.MultivariateNormal(0, cov)
        return mc.estimate(key, lambda x: jnp.cos(x @ direction), law, 10_000, points=points)

    estimates = replicate(run, 400)
    assert_calibrated(estimates, math.exp(-direction @ cov @ direction / 2))
    assert estimates.variance.mean() < 0.02


@pytest.mark.thorough
@pytest.mark.parametrize("size, n", [(10, 100_000), (40, 200_000)])
def test_a_direction_in_long_chunks(key, size, n):
    """Their weighted sums have the shape that jaxlib 0.10.2 gets wrong."""
    options = {"points": mc.Stratified(direction=np.ones(size)), "chunk_size": 50_000}
    law = mc.Normal(np.zeros(size))
    assert_estimates(mc.estimate(key, lambda x: x.sum() ** 2, law, n, **options), size)


@pytest.mark.thorough
def test_a_weighted_sum_in_f_in_long_chunks(key):
    weights, law = np.arange(1.0, 41), mc.Normal(np.tile([0, 1], (40, 1)))

    def f(x):
        return jnp.sum(weights[:, None] * x, axis=0)

    estimate = mc.estimate(key, f, law, 100_000, chunk_size=25_000)
    assert_estimates(estimate, np.array([0, weights.sum()]))


@pytest.mark.thorough
@pytest.mark.parametrize("points", [mc.LatinHypercube(), mc.Sobol()], ids=repr)
def test_a_control_that_is_fitted_on_skewed_replicates(points):
    options = {"points": points, "controls": mc.Control(lambda y: y, 1)}

    def run(key):
        return mc.estimate(key, lambda y: y**1.5, mc.Exponential(), 2**13, **options)

    assert 0.92 < coverage(replicate(run, 4000), math.gamma(2.5)) < 0.97


def test_the_users_own_symmetry(key):
    def run(symmetry):
        points = mc.Antithetic(symmetry)
        return mc.estimate(key, lambda x: x**2, mc.Exponential(), 1e5, points=points)

    assert_estimates(run(lambda x: -jnp.log(-jnp.expm1(-x))), 2)
    with pytest.warns(mc.ReliabilityWarning, match="BAD_SYMMETRY"):
        run(lambda x: 0.9 * x)


@pytest.mark.thorough
def test_many_controls_and_many_dimensions_under_sobol(key):
    law, linear = mc.Normal(np.zeros(3)), mc.Control(lambda z: z, 0)
    estimates = replicate(
        lambda key: mc.estimate(key, growth, law, 4096, controls=linear, points=mc.Sobol()), 400
    )
    assert_calibrated(estimates, math.exp(0.07))
    wide = mc.estimate(key, jnp.mean, mc.Uniform(np.zeros(3000), 1), 4096, points=mc.Sobol())
    assert_estimates(wide, 0.5)
    assert wide.variance < 1e-3 / (12 * 3000)


@every_set
@pytest.mark.thorough
@pytest.mark.sweep
def test_derivatives(key, points, x64):
    def run(scale, f=jnp.cos, **options):
        return mc.estimate(key, f, mc.Normal(0.5, scale), 2**14, points=points, **options)

    def both(scale):
        estimate = run(scale, controls=mc.Control(jnp.square, 0.25 + scale**2))
        return jnp.array([estimate.value, estimate.stderr])

    differences = (both(1 + 1e-5) - both(1 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacrev(both)(1.0), differences, rtol=1e-4)
    slope = jax.grad(lambda scale: run(scale, lambda x: x > 1.5).value)(1.0)
    assert slope == pytest.approx(stats.norm.pdf(1), abs=0.03)
    assert np.isnan(jax.grad(lambda scale: run(scale, gradient="score").variance)(1.0))


def test_combinations_that_cannot_work_say_why(key):
    def run(dist, points, n=1000):
        return mc.estimate(key, jnp.sum, dist, n, points=points)

    with pytest.raises(ValueError, match="no error bar"):
        run(mc.Normal(), mc.Sobol(scramble=False))
    with pytest.raises(ValueError, match="21,201"):
        run(mc.Normal(np.zeros(30_000)), mc.Sobol())
    with pytest.raises(ValueError, match="two draws in each"):
        run(mc.Normal(), mc.Stratified(501))
    with pytest.raises(ValueError, match="at least 4"):
        run(mc.Normal(), mc.Antithetic(), 3)
    with pytest.raises(TypeError, match="needs draws from a Normal"):
        run(mc.Uniform([0, 0], 1), mc.Stratified(direction=[1, 1]))
    with pytest.raises(ValueError, match="`direction` has shape"):
        run(mc.Normal([0, 0], 1), mc.Stratified(direction=[1, 1, 1]))
    with pytest.raises(ValueError, match="must return a draw"):
        run(mc.Normal([0, 0], 1), mc.Antithetic(jnp.sum))
    with pytest.raises(TypeError, match="point set"):
        run(mc.Normal(), "sobol")
