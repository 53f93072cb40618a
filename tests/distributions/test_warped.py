import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._distributions.warped import Component, Gaussian, WarpedMixture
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
