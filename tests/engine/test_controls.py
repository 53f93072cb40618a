import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates, coverage, replicate

LINEAR = mc.Control(lambda u: 1 + u, 1.5)


def reciprocal(u):
    return 1 / (1 + u)


def test_the_fit_is_ordinary_least_squares(key, x64):
    def f(z, shift):
        return jnp.array([jnp.sin(z + shift), abs(z)])

    controls = [
        mc.Control(lambda z: [z, z**2], [0, 1]),
        mc.Control(lambda z: z**3, 0, coefficient=[0.1, 0]),
        mc.Control(lambda z, shift: jnp.cos(z + shift), math.cos(1) * math.exp(-0.5)),
    ]
    n = 3001
    estimate = mc.estimate(key, f, mc.Normal(), n, args=(1.0,), controls=controls, chunk_size=1000)
    z = np.asarray(mc.Normal().sample(key, n))
    design = np.stack([z**0, z, z**2 - 1, np.cos(z + 1) - controls[2].mean], axis=1)
    solution, squares, *_ = np.linalg.lstsq(
        design, np.stack([np.sin(z + 1) - 0.1 * z**3, abs(z)], 1)
    )
    np.testing.assert_allclose(estimate.value, solution[0], rtol=1e-10)
    variance = squares / (n - 4) * np.linalg.inv(design.T @ design)[0, 0]
    np.testing.assert_allclose(estimate.stderr**2, variance, rtol=1e-9)
    for ours, theirs in zip(
        estimate.coefficients, (solution[1:3].T, [0.1, 0], solution[3]), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.thorough
def test_collinear_and_constant_controls_change_nothing(key, dtype):
    alone = mc.estimate(key, reciprocal, mc.Uniform(), 1e6, controls=LINEAR)
    assert alone.coefficients[0] == pytest.approx(-0.476649, rel=2e-3)
    extras = [
        LINEAR,
        mc.Control(lambda u: 3 - 7 * u, -0.5),
        mc.Control(lambda u: 0.1, 0.1),
        mc.Control(lambda u: u > 2, 1e-9),
        mc.Control(lambda u: jnp.sin(u) ** 2 + jnp.cos(u) ** 2, 1),
    ]
    together = mc.estimate(key, reciprocal, mc.Uniform(), 1e6, controls=[LINEAR, *extras])
    np.testing.assert_allclose(together.value, alone.value, rtol=1e-6)
    np.testing.assert_allclose(together.stderr, alone.stderr, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("coefficient", [None, 1.0])
def test_a_control_that_leaves_only_rare_terms_is_flagged(coefficient):
    def price(z):
        return 100 * jnp.exp(0.2 * z - 0.02)

    def run(key):
        control = mc.Control(price, 100, coefficient)
        return mc.estimate(
            key, lambda z: jnp.maximum(price(z) - 55, 0), mc.Normal(), 1000, controls=control
        )

    estimates = replicate(run, 1000)
    wrong = abs(estimates.value - 45.00586) > 5 * estimates.stderr
    assert wrong.mean() > 0.1 and (wrong & estimates.ok).mean() < 0.01
    assert np.any(estimates.status == mc.Status.EXACT_CONTROL)


@pytest.mark.thorough
def test_a_control_gets_the_args_that_it_shares_with_f(key):
    def f(z, shift=0.0):
        return [abs(z + shift), z**3]

    shared = mc.Control(lambda z, shift=0.0: z + shift, 2)
    own = mc.Control(lambda z, power=3: z**power + z**2, 1)
    fitted = mc.estimate(key, f, mc.Normal(), 1e4, args=(2.0,), controls=[shared, own])
    assert_estimates(fitted, [stats.foldnorm(2).mean(), 0])
    again = [
        mc.Control(c.fn, c.mean, k) for c, k in zip([shared, own], fitted.coefficients, strict=True)
    ]
    given = mc.estimate(key, f, mc.Normal(), 1e4, args=(2.0,), controls=again)
    np.testing.assert_allclose(given.value, fitted.value, atol=1e-5)


@pytest.mark.thorough
def test_a_control_with_a_proposal(key):
    control = mc.Control(lambda z: z > 5, stats.norm.sf(5))
    estimate = mc.estimate(
        key,
        lambda z: jnp.exp(z) * (z > 5),
        mc.Normal(),
        1e6,
        proposal=mc.Normal(5),
        controls=control,
    )
    assert_estimates(estimate, 5.22170500798e-5)
    assert estimate.variance < 1.23e-8 / 20


@pytest.mark.thorough
def test_fitted_coefficients_can_be_given_back_for_any_values(key):
    def f(z):
        return {"wave": jnp.exp(1j * z), "pair": jnp.array([abs(z), jnp.tanh(z)])}

    def powers(z):
        return jnp.array([z, z**2])

    fitted = mc.estimate(key, f, mc.Normal(), 1e5, controls=mc.Control(powers, [0, 1]))
    given = mc.estimate(
        key, f, mc.Normal(), 1e5, controls=mc.Control(powers, [0, 1], fitted.coefficients[0])
    )
    assert_estimates(given, [np.array([math.sqrt(2 / math.pi), 0]), math.exp(-0.5)])
    for name in ("wave", "pair"):
        np.testing.assert_allclose(given.value[name], fitted.value[name], atol=1e-6)
        np.testing.assert_allclose(given.stderr[name], fitted.stderr[name], rtol=1e-3)


@pytest.mark.thorough
def test_a_coefficient_pairs_the_entries_of_equal_shapes(key):
    control = mc.Control(jnp.square, 1, coefficient=[0.398942, 0])
    estimate = mc.estimate(key, abs, mc.Normal([0, 0]), 1e6, controls=control)
    np.testing.assert_allclose(estimate.variance, [0.0450703, 0.363380], rtol=0.04)


@pytest.mark.thorough
def test_intervals_cover_with_many_controls_and_few_draws():
    control = mc.Control(lambda x: x[1:], 0)
    dist = mc.Normal(np.zeros(11))
    estimates = replicate(lambda key: mc.estimate(key, jnp.sum, dist, 20, controls=control), 4000)
    assert 0.935 < coverage(estimates, 0) < 0.965


@pytest.mark.parametrize("coefficient", [None, -0.5])
def test_a_wrong_mean_is_flagged(coefficient, key):
    control = mc.Control(LINEAR.fn, 1.51, coefficient)
    with pytest.warns(mc.ReliabilityWarning, match="CONTROL_MEAN.*Check `mean`"):
        mc.estimate(key, reciprocal, mc.Uniform(), 1e6, controls=control)
