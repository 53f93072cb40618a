import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc as mc
from jaxmc._backend.arrays import using_numpy
from jaxmc._numerics.splines import inverse_spline, spline, spline_with_gradient
from tests.checks import assert_estimates

LOADS = mc.Exponential(np.ones(3))


def overload(x):
    return x.sum() > 20


@pytest.mark.thorough
def test_a_spline_and_its_inverse(x64):
    raw, x = np.random.default_rng(0).normal(size=(23, 1)), jnp.linspace(-5, 5, 401)
    y, log_slope = spline(raw, x)
    np.testing.assert_allclose(inverse_spline(raw, y), x, atol=1e-9)
    np.testing.assert_allclose(jnp.exp(log_slope), jax.grad(lambda x: spline(raw, x)[0].sum())(x))
    np.testing.assert_allclose(spline(0 * raw, x)[0], x, atol=1e-12)


@pytest.mark.thorough
def test_the_written_out_gradient_of_a_spline_is_the_automatic_one(x64):
    random = np.random.default_rng(0)
    raw, x = random.normal(0, 1, (35, 3, 1)), random.normal(0, 2.5, (3, 200))
    weights = tuple(random.normal(0, 1, (2, 3, 200)))
    (automatic,) = jax.jit(lambda: jax.vjp(lambda raw: spline(raw, x), raw)[1](weights))()
    traced = jax.jit(lambda: spline_with_gradient(jnp.asarray(raw), x)[2](*weights))()
    with using_numpy():
        on_numpy = spline_with_gradient(raw, x)[2](*weights)
    np.testing.assert_allclose([on_numpy, traced], [automatic] * 2, rtol=1e-9, atol=1e-9)


@pytest.mark.thorough
def test_a_proposal_on_scores_follows_its_target_and_has_derivatives(key):
    proposal = mc.NormalScores(mc.Gamma(2, 1), mc.Normal([3], 1))

    def run(rate):
        estimate = mc.estimate(key, lambda x: x > 10, mc.Gamma(2, rate), 1e5, proposal=proposal)
        return estimate.value, estimate

    slope, estimate = jax.grad(run, has_aux=True)(1.2)
    assert_estimates(estimate, special.gammaincc(2, 12))
    assert slope == pytest.approx(-10 * stats.gamma.pdf(12, 2), rel=0.05)
    x = np.linspace(0.01, 50, 2001)
    density = np.exp(proposal.log_prob(x))
    assert integrate.trapezoid(density, x) == pytest.approx(1, abs=1e-3)
    mean = integrate.trapezoid(x * density, x)
    assert proposal.sample(key, 10_000).mean() == pytest.approx(mean, rel=0.02)


def test_bad_proposals(key):
    with pytest.raises(ValueError, match="must be one of"):
        mc.tune(key, overload, LOADS, proposal="vegas")
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        mc.NormalScores(LOADS, mc.Normal())
    with pytest.raises(ValueError, match="symmetry"):
        mc.estimate(key, overload, LOADS, 100, proposal="full", points=mc.Antithetic(jnp.flip))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name, most",
    [
        ("shift", 10),
        ("diagonal", 20),
        ("low_rank", 15),
        ("full", 15),
        ("mixture", 4),
        ("spline", 20),
        ("flow", 1),
    ],
)
@pytest.mark.sweep
def test_each_family_finds_a_rare_event(key, name, most):
    # The sum has its mass along three arms, which no shift alone can follow.
    f, exact = (
        (overload, special.gammaincc(3, 20))
        if name != "shift"
        else (lambda x: x[1] > 14, np.exp(-14))
    )
    tuned = mc.tune(key, f, LOADS, proposal=name)
    estimate = mc.estimate(key, f, LOADS, 1e5, proposal=tuned.proposal)
    assert_estimates(estimate, exact)
    assert estimate.variance < most * exact**2


@pytest.mark.thorough
@pytest.mark.parametrize(
    "proposal, most", [(mc.MultivariateNormal(0, np.eye(2)), 3), ("flow", 0.2)]
)
@pytest.mark.sweep
def test_tuning_for_an_unnormalised_target(key, proposal, most):
    target = mc.Unnormalized(
        lambda x: -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2 / 2) ** 2 / 0.5 - 1e3, shape=2
    )
    tuned = mc.tune(key, jnp.sum, target, proposal=proposal)
    estimate = mc.estimate(key, jnp.tanh, target, 1e5, proposal=tuned.proposal)
    assert abs(estimate.log_normalizer + 1e3 - np.log(np.pi)) < 4.5 * estimate.log_normalizer_stderr
    assert estimate.n / estimate.ess - 1 < most
