"""`sensitivity` by paired differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates, coverage, replicate

thorough = pytest.mark.thorough
differences = functools.partial(mc.sensitivity, method="differences")


def digital(key, spot, n=2**13, **options):
    def payoff(z, spot):
        return 0.97 * (spot * jnp.exp(0.2 * z + 0.01) > 100)

    return mc.estimate(key, payoff, mc.Normal(), n, args=(spot,), **options)


DELTA = 0.97 * stats.norm.pdf(0.05) / 20
GAMMA = -DELTA * 0.25 / 20


@pytest.mark.parametrize(("order", "exact"), [(1, DELTA), pytest.param(2, GAMMA, marks=thorough)])
def test_a_digital_with_its_spot_in_args(key, dtype, order, exact):
    def run(key, spot):
        return digital(key, spot, points=mc.Sobol())

    found = differences(key, run, 100, order=order)
    assert_estimates(found, exact)
    assert found.stderr < 0.02 * abs(exact) and found.n >= 11 * 2**18


@thorough
def test_the_intervals_cover_under_jit_and_vmap():
    def greek(key):
        return differences(key, lambda key, spot: digital(key, spot, 1000), 100.0, replicates=16)

    assert coverage(replicate(greek, 400), DELTA) > 0.92


@thorough
def test_the_gamma_of_a_digital_out_of_the_money_covers():
    """Sobol points leave so little noise here that the bias of the step sets the error."""

    def run(key, spot):
        def payoff(z, spot):
            return spot * jnp.exp(0.03 + 0.3 * z) > 130

        return mc.estimate(key, payoff, mc.Normal(), 2**13, args=(spot,), points=mc.Sobol(2))

    distance = (np.log(100 / 130) + 0.03) / 0.3
    exact = -stats.norm.pdf(distance) * (distance + 0.3) / 30**2
    found = replicate(lambda key: differences(key, run, 100.0, order=2), 100)
    assert coverage(found, exact) > 0.92


@thorough
def test_the_whole_hessian_of_two_values_by_named_parameters(key):
    def run(key, at):
        def f(z, at):
            return {"beyond": at["scale"] * z > at["level"], "smooth": at["scale"] ** 3 + z}

        return mc.estimate(key, f, mc.Normal(), 2**13, args=(at,), points=mc.Sobol())

    def exact(at):
        beyond = jax.scipy.stats.norm.sf(at["level"] / at["scale"])
        return {"beyond": beyond, "smooth": at["scale"] ** 3}

    at = {"level": 1.5, "scale": 2.0}
    assert_estimates(differences(key, run, at, order=2), jax.hessian(exact)(at))


def beyond(key, level, loc=0.0):
    return mc.estimate(key, jnp.greater, mc.Normal(loc, 1), 2**12, args=(level,))


@thorough
def test_a_parameter_far_larger_than_its_scale(key):
    assert_estimates(
        differences(key, lambda key, k: beyond(key, k, 1000.0), 1001.0), -stats.norm.pdf(1)
    )


@thorough
def test_a_narrow_bump_is_not_taken_for_flat(key):
    def run(key, centre):
        return mc.estimate(
            key, lambda x, c: abs(x - c) < 1, mc.Normal(100, 1), 2**12, args=(centre,)
        )

    found = differences(key, run, 100.5)
    assert_estimates(found, stats.norm.pdf(1.5) - stats.norm.pdf(0.5))
    assert found.stderr < 0.01


@thorough
def test_a_small_narrow_range_beside_a_wide_digital(key):
    def payoff(z, spot):
        is_in_range = abs(spot * jnp.exp(0.001 * z[1]) - 100.1) < 0.1
        return (spot * jnp.exp(0.3 * z[0]) > 100) + 0.01 * is_in_range

    def run(key, spot):
        return mc.estimate(key, payoff, mc.Normal(np.zeros(2), 1), 2**11, args=(spot,))

    at_low, at_high = stats.norm.pdf([0, np.log(1.002) / 0.001])
    assert_estimates(differences(key, run, 100.0), at_low / 30 + 0.1 * (at_low - at_high))


@thorough
def test_a_staircase_far_from_zero(key):
    def run(key, loc):
        return mc.estimate(
            key, lambda z, x: jnp.floor(x + z), mc.Normal(0, 0.2), 2**11, args=(loc,)
        )

    exact = stats.norm.pdf(np.arange(995, 1005), 1000.1, 0.2).sum()
    assert_estimates(differences(key, run, 1000.1), exact)


@thorough
def test_a_constant_does_not_widen_the_error(key):
    def run(key, level):
        return mc.estimate(key, lambda z, x: 500 + z + (z < x), mc.Normal(), 2**11, args=(level,))

    found = differences(key, run, 1.0)
    assert_estimates(found, stats.norm.pdf(1))
    assert found.stderr < 0.01


@thorough
def test_a_step_that_no_draw_crosses_gives_a_wide_error_and_a_longer_one_mends_it(key):
    short, long = (differences(key, beyond, 1e-7, step=step) for step in (None, 1))
    assert_estimates(short, -stats.norm.pdf(0))
    assert_estimates(long, -stats.norm.pdf(0))
    assert long.stderr < 0.01


@thorough
def test_a_jump_of_the_expectation_itself_is_flagged(key):
    def run(key, level):
        return mc.estimate(key, jnp.greater, mc.Poisson(3), 1000, args=(level,))

    with pytest.warns(mc.ReliabilityWarning, match="did not settle"):
        assert np.isnan(differences(key, run, 2.0).value)


@thorough
def test_a_jump_in_noise_that_f_draws_is_found(key):
    def run(key, level):
        def f(key, level):
            return 1.0 * (jax.random.normal(key) > level)

        return mc.estimate(key, f, mc.RandomKey(), 2**12, args=(level,))

    with pytest.warns(mc.ReliabilityWarning, match="JUMP"):
        assert np.isnan(jax.grad(lambda level: run(key, level).value)(1.0))
    assert_estimates(mc.sensitivity(key, run, 1.0), -stats.norm.pdf(1))


@thorough
def test_noise_with_a_kink_keeps_its_pathwise_derivative(key):
    def run(key, strike):
        def f(key, strike):
            return jnp.maximum(jax.random.normal(key) - strike, 0)

        return mc.estimate(key, f, mc.RandomKey(), 2**12, args=(strike,))

    assert_estimates(mc.sensitivity(key, run, 1.0, method="autodiff"), -stats.norm.sf(1))
    assert_estimates(mc.sensitivity(key, run, 1.0, order=2), stats.norm.pdf(1))


@thorough
def test_derivatives_that_autodiff_refuses(key):
    def on_host(key, scale):
        return mc.estimate(key, mc.on_host(np.square), mc.Normal(0, scale), 500)

    def frequency(key, rate):
        return mc.simulate(key, abs, mc.Exponential(rate), 2000).sf(0.5)

    assert_estimates(mc.sensitivity(key, on_host, 1.5), 3)
    assert_estimates(mc.sensitivity(key, frequency, 2.0), -np.exp(-1) / 2)
    with pytest.raises(TypeError, match="no derivative"):
        mc.sensitivity(key, frequency, 2.0, method="autodiff")


@pytest.mark.parametrize(
    "options", [{"order": 3}, {"method": "bump"}, {"step": 0}, {"step": [1, 2]}], ids=str
)
def test_bad_options(key, options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must"):
        mc.sensitivity(key, digital, 100.0, **options)


def test_a_parameter_that_is_not_finite(key):
    with pytest.raises(ValueError, match="`at` must be finite"):
        mc.sensitivity(key, digital, np.nan)
