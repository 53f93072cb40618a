"""The tensor-train surrogate: its fit on NumPy, which compiles nothing, and `auto` with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc as mc
from jaxmc._auto.surrogate import constants as c
from jaxmc._auto.surrogate.screening import screen
from jaxmc._auto.tuner.objective import Evaluations, Objective
from jaxmc._backend.arrays import using_numpy
from jaxmc._numerics.polynomials import gauss_rule
from tests.checks import assert_estimates

N = 2**14


def screened(f, dimension, n=N, outputs=1, is_bounded=True):
    asked = []

    def evaluate(z):
        asked.append(z.shape[1])
        return Evaluations(np.reshape(f(z), (outputs, -1)), None, stats.norm.logpdf(z).sum(axis=0))

    with using_numpy():
        stream = np.array([1, 2], np.uint32)
        return screen(Objective(evaluate, dimension, outputs), stream, n, is_bounded), sum(asked)


def mean_of(screening):
    return np.asarray(screening.surrogate.control.as_traced().mean)


def chosen(estimate):
    return max(estimate.tuned.gains, key=estimate.tuned.gains.get)


@pytest.mark.parametrize(("count", "is_legendre"), [(3, True), (128, True), (48, False)])
def test_the_polynomials_are_orthonormal(count, is_legendre):
    with using_numpy():
        rule = gauss_rule(count, is_legendre)
    np.testing.assert_allclose(rule.to_coefficients @ rule.polynomials, np.eye(count), atol=1e-11)
    if is_legendre:
        np.testing.assert_allclose(rule.weights @ special.ndtr(rule.nodes) ** 5, 1 / 6, rtol=1e-12)
    else:
        np.testing.assert_allclose(rule.weights @ rule.nodes**6, 15, rtol=1e-12)


def test_inputs_that_interact_across_another_and_of_both_kinds(x64):
    def f(z):
        u = special.ndtr(z)
        return np.exp(u[0] * u[2] + z[1] / 2)

    screening, spent = screened(f, 3)
    exact = (special.expi(1) - np.euler_gamma) * np.exp(1 / 8)
    np.testing.assert_allclose(mean_of(screening), exact, rtol=1e-10)
    assert screening.surrogate_pays(c.DECISIVE) and spent <= c.LARGEST_SHARE * N


def test_values_of_very_different_sizes_and_a_faint_second_peak(x64):
    def peak(u, centre):
        return np.exp(-(((u - centre) / 0.1) ** 2).sum(axis=0))

    def f(z):
        u = special.ndtr(z)
        return [1e20 * (peak(u, 0.3) + 1e-3 * peak(u, 0.75)), 1e-20 * u.sum(axis=0)]

    def mass(centre):
        sides = special.erf((1 - centre) / 0.1) + special.erf(centre / 0.1)
        return (0.05 * np.sqrt(np.pi) * sides) ** 4

    exact = [1e20 * (mass(0.3) + 1e-3 * mass(0.75)), 2e-20]
    np.testing.assert_allclose(mean_of(screened(f, 4, outputs=2)[0]), exact, rtol=1e-8)


@pytest.mark.parametrize("n", [512, 3000, N, 2**18])
def test_a_rough_function_costs_an_eighth_at_most(n):
    def f(z):
        return 2 + np.sin(1e3 * z).prod(axis=0)

    screening, spent = screened(f, 3, n)
    assert screening.is_easy and not screening.surrogate_pays(c.PAYS) and spent <= n / 8


def test_what_a_proposal_would_help_is_not_easy():
    assert not screened(lambda z: np.maximum(z.sum(axis=0), 0), 16, is_bounded=False)[0].is_easy
    # Only the wide draws see this.
    far, _ = screened(lambda z: 1 + 1e9 * (z[0] > 5), 2, is_bounded=False)
    assert not far.is_easy and not far.surrogate_pays(c.DECISIVE)


@pytest.mark.thorough
def test_a_smooth_integral_to_the_last_digits_and_the_use_of_its_surrogate(key, dtype, tmp_path):
    def f(x, rate):
        return {"wave": jnp.exp(1j * rate * x["u"].sum()), "mean": x["u"][0] * jnp.exp(x["z"])}

    def exact(rate):
        return {"wave": ((np.exp(1j * rate) - 1) / (1j * rate)) ** 3, "mean": np.exp(0.5) / 2}

    law = mc.Joint({"u": mc.Uniform(np.zeros(3), 1), "z": mc.Normal()})
    estimate = mc.auto(key, f, law, N, args=(2.0,))
    assert_estimates(estimate, exact(2.0))
    assert chosen(estimate) == "surrogate" and estimate.n <= N
    assert max(estimate.stderr.values()) < {np.float32: 1e-5, np.float64: 1e-10}[dtype]

    mc.save(tmp_path / "tuned", estimate.tuned)
    tuned = mc.load(tmp_path / "tuned")
    options = {"proposal": tuned.proposal, "controls": tuned.controls, "points": tuned.points}
    again = jax.jit(jax.vmap(lambda rate: mc.estimate(key, f, law, N, args=(rate,), **options)))
    rates = np.array([2.0, 2.1])
    assert_estimates(again(rates), exact(rates) | {"mean": np.full(2, np.exp(0.5) / 2)})


@pytest.mark.thorough
@pytest.mark.parametrize("is_on_host", [False, True])
def test_a_jump_that_no_draw_meets_is_within_the_error(key, x64, is_on_host):
    def f(x):
        return (np if is_on_host else jnp).exp(x[..., 0]) + (abs(x - 0.61).max(axis=-1) < 1e-3)

    estimate = mc.auto(key, mc.on_host(f) if is_on_host else f, mc.Box(np.zeros(2), 1), N)
    assert chosen(estimate) == "surrogate"
    assert_estimates(estimate, np.e - 1 + 4e-6)


@pytest.mark.thorough
def test_a_host_function_that_is_declared_smooth(key, x64):
    calls = []

    def f(x):
        calls.append(len(x))
        return special.j0(3 * x[:, 0]) * x[:, 1]

    estimate = mc.auto(key, mc.on_host(f, smooth=True), mc.Box(np.zeros(2), 1), 2000)
    assert_estimates(estimate, integrate.quad(lambda t: special.j0(3 * t), 0, 1)[0] / 2)
    assert estimate.stderr < 1e-12 and estimate.n <= sum(calls) <= 2000


@pytest.mark.thorough
def test_a_far_and_narrow_mode(key, x64):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])

    def skewed(t, width):
        return jnp.exp(12 * ((t - 1.5) / width - jnp.exp((t - 1.5) / width) + 1))

    def mean(width):
        def term(t):
            return float(skewed(t, width)) * stats.norm.pdf(t)

        return integrate.quad(term, -1, 3, points=[1.5], epsabs=0, epsrel=1e-12)[0]

    def f(z):
        return skewed(turn @ z, np.array([0.1, 0.3])).prod()

    runs = [mc.auto(each, f, mc.Normal(np.zeros(2), 1), 2**16) for each in jax.random.split(key, 3)]
    for run in runs:
        assert_estimates(run, mean(0.1) * mean(0.3))
        assert run.stderr < 1e-3 * run.value


@pytest.mark.thorough
def test_an_easy_step_gets_plain_points(key):
    estimate = mc.auto(key, lambda x: x @ x < 1, mc.Box(np.zeros(2), 1), N)
    assert_estimates(estimate, np.pi / 4)
    assert chosen(estimate) == "plain Sobol" and estimate.tuned.n < N / 32


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
@pytest.mark.parametrize("case", ["event", "component", "layer"])
@pytest.mark.sweep
def test_what_hides_in_a_tail_or_beside_a_bound_is_found_or_flagged(key, x64, case):
    f, law, n, exact = {
        "event": (
            lambda x: jnp.cos(x[0]) + x[1] ** 2 + 100.0 * (x[0] > 4),
            mc.Normal(np.zeros(2), 1),
            8192,
            np.exp(-0.5) + 1 + 100 * stats.norm.sf(4),
        ),
        "component": (jnp.square, mc.Mixture([mc.Normal(), mc.Normal(10)], [9999, 1]), 2048, 1.01),
        "layer": (lambda x: jnp.exp(x) + jnp.exp(-1e5 * x), mc.Box(0, 1), 4096, np.e - 1 + 1e-5),
    }[case]
    for each in jax.random.split(key, 8):
        if (estimate := mc.auto(each, f, law, n)).ok:
            assert_estimates(estimate, exact)
    assert_estimates(mc.auto(key, f, law, 2**17), exact)
