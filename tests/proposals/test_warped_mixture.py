import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._auto.oracle import Oracle
from jaxmc._auto.run import build_auto_problem
from jaxmc._auto.state import State, Task, run_stages
from jaxmc._auto.tuner.budget import make_budget
from jaxmc._auto.tuner.candidates import PLAIN
from jaxmc._auto.tuner.constants import LARGEST_DENSE
from jaxmc._auto.tuner.stages import TUNER
from jaxmc._auto.tuner.trials import main_parts
from jaxmc._controls.mixture_control import MixtureControl
from jaxmc._proposals.gaussian import Gaussian
from jaxmc._proposals.warped_mixture import Component, WarpedMixture
from jaxmc._streams.stream import key_data_of, stream_of
from tests.checks import assert_estimates


@pytest.mark.thorough
@pytest.mark.parametrize("size", [3, 40])
def test_the_density_is_that_of_the_draws(key, size):
    """One component is bent and has splines, and the other has blank ones."""
    random = np.random.default_rng(0)

    def noise(*shape):
        return random.normal(0, 0.3 / np.sqrt(size), shape)

    axes = stats.ortho_group.rvs(size, 2, random_state=random)
    gaussian = Gaussian(noise(2, size), np.exp(noise(2, size)), axes, np.exp(noise(2, size)))
    widths = np.ones((2, 2, size)) + np.array([[1], [2]]) / np.sqrt(size)
    bend = noise(2, 2, size) * (np.arange(size) > 0)
    knots = random.normal(0, 0.3, (2, 11, 2))
    bend[1], knots[1] = 0, 0
    components = jax.tree.map(jnp.asarray, Component(gaussian, widths, bend, knots))
    mixture = WarpedMixture(components, jnp.array([[8, 2, 1], [3, 1, 1]]) / 16)

    def moments(z):
        return jnp.stack([1.0, z[0], z[0] * z[1], z[-1] ** 2])

    estimate = mc.estimate(key, moments, mc.Normal(np.zeros(size), 1), 2**17, proposal=mixture)
    assert_estimates(estimate, np.array([1, 0, 0, 1]))
    assert estimate.stderr[0] < 0.005


def far_mixture(size):
    """As `auto` builds one: a main mode, a stray one far out and stretched, and the prior."""
    random, is_dense = np.random.default_rng(size), size <= LARGEST_DENSE

    def noise(*shape):
        return random.normal(0, 0.3 / np.sqrt(size), shape)

    axes = stats.ortho_group.rvs(size, 3, random_state=random) if is_dense else None
    loc, stretch = noise(3, size), np.exp(noise(3, size))
    loc[1], stretch[1, 0] = 8 / np.sqrt(size), 12
    gaussian = Gaussian(loc, np.exp(noise(3, size)), axes, stretch)
    widths = np.ones((3, 2, size)) + np.array([[1], [2]]) / np.sqrt(size)
    bend = noise(3, 2, size) * (np.arange(size) > 0) if is_dense else None
    components = Component(gaussian, widths, bend, random.normal(0, 0.1, (3, 35, 24)))
    shares = jnp.array([[800, 62, 31], [100, 4, 4], [7, 12, 4]]) / 1024
    return WarpedMixture(jax.tree.map(lambda x: jnp.asarray(x, float), components), shares)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [252, 500])
def test_draws_agree_with_the_density_and_the_control_in_hundreds_of_dimensions(key, dtype, size):
    """Any law under the mixture has mean weight 1, and so have the cores, however far out."""
    mixture, target = far_mixture(size), mc.Normal(np.zeros(size), 1)
    control = MixtureControl(main_parts(mixture), jnp.ones(()), jnp.array([0.0, -1.0]))
    options = {"proposal": mc.NormalScores(target, mixture), "controls": control}
    estimate = mc.estimate(
        key, lambda z: jnp.array([1, 0]), target, 2**15, diagnostics=False, **options
    )
    assert_estimates(estimate, np.array([1, 0]))
    assert estimate.stderr[1] < 0.003


@pytest.mark.thorough
def test_every_candidate_that_auto_fits_to_a_long_path(key, dtype):
    def payoff(z):
        prices = 100 * jnp.exp(0.01 * jnp.arange(1, 253) / 252 + 0.2 * jnp.cumsum(z) / 252**0.5)
        return np.exp(-0.03) * jnp.maximum(prices.mean() - 100, 0)

    target = mc.Normal(np.zeros(252), 1)
    problem, budget = build_auto_problem(payoff, "f", target, ()), make_budget(2**16, 252, False)

    oracle = Oracle(problem, 2**16, budget.tuning.search.batch)
    with oracle.on_numpy():
        task = Task(oracle.objective, stream_of(np.asarray(key_data_of(key))))
        trials = run_stages(TUNER, task, State(budget)).trials
    for mixture in (trial.proposal for name, trial in trials.items() if name != PLAIN):
        run = functools.partial(
            mc.estimate, jax.random.key(1), proposal=mc.NormalScores(target, mixture)
        )
        if not np.any(mixture.shares[:-1]):
            # The shifted target has no modes, so `auto` gives it no control.
            assert_estimates(run(payoff, target, 2**15), 5.29992)
            continue
        control = MixtureControl(main_parts(mixture), jnp.ones(()), jnp.array([5.3, -1.0]))
        both = run(
            lambda z: jnp.stack([payoff(z), 0]), target, 2**15, controls=control, diagnostics=False
        )
        assert_estimates(both, np.array([5.29992, 0]))
