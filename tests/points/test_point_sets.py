import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import jaxmc as mc
from jaxmc._streams.stream import position_of
from tests.checks import SMALLEST_P, assert_mean, replicate


@pytest.mark.parametrize("n, dim", [(4096, 40), (16, 21201)])
def test_unscrambled_sobol_points_are_scipys(key, n, dim):
    ours = mc.Sobol(scramble=False).sample(key, n, dim)
    np.testing.assert_array_equal(ours, qmc.Sobol(dim, scramble=False).random(n))


def test_the_late_direction_numbers_are_scipys(key, x64):
    theirs = qmc.Sobol(6, scramble=False).fast_forward(2**21 - 2).random(4)
    np.testing.assert_array_equal(mc.Sobol(scramble=False).sample(key, 2**21 + 2, 6)[-4:], theirs)


def test_scrambled_sobol_points_are_a_net_inside_the_cube(key, dtype):
    u = np.asarray(mc.Sobol().sample(key, 1024, 30), float)
    assert u.min() > 0 and u.max() < 1
    assert np.all(np.sort((u * 1024).astype(int), axis=0) == np.arange(1024)[:, None])
    for bits in range(11):
        cells = (u[:, 0] * 2**bits).astype(int) * 1024 + (u[:, 1] * 2 ** (10 - bits)).astype(int)
        assert len(set(cells)) == 1024


@pytest.mark.thorough
@pytest.mark.parametrize("n", [1, 2, 7, 1000, 1024, 65537])
def test_a_latin_hypercube_fills_every_slice(key, n, x64):
    u = np.asarray(mc.LatinHypercube().sample(key, n, 3))
    assert np.all(np.sort((u * n).astype(int), axis=0) == np.arange(n)[:, None])


@pytest.mark.thorough
@pytest.mark.parametrize("points", [mc.Sobol(), mc.LatinHypercube()], ids=repr)
def test_each_point_is_uniform_with_independent_coordinates(points):
    u = np.asarray(replicate(lambda key: points.sample(key, 12, 2), 20_000))
    counts = np.histogram2d(*u[:, 5].T, 12, [[0, 1]] * 2)[0]
    assert stats.chisquare(counts.ravel()).pvalue > SMALLEST_P
    assert_mean(u.prod(axis=2).mean(axis=1), 0.25)


@pytest.mark.thorough
def test_the_variances_are_those_of_exact_randomisations(x64):
    sobol = replicate(lambda key: mc.Sobol().sample(key, 64, 1).mean(), 20_000)
    assert_mean((sobol - 0.5) ** 2, 1 / (12 * 64**3))
    assert abs(stats.kurtosis(sobol)) < 0.5
    latin = replicate(lambda key: (mc.LatinHypercube().sample(key, 90, 2) - 0.5).prod(1), 20_000)
    assert_mean(latin.mean(axis=1) ** 2, 1 / (144 * 89), rtol=1e-3)


def test_strata_and_pairs(key):
    u = np.asarray(mc.Stratified([3, 5]).sample(key, 60, 4))
    assert np.all(np.histogram2d(u[:, 0], u[:, 1], [3, 5], [[0, 1]] * 2)[0] == 4)
    u = mc.Antithetic().sample(key, 60, 4)
    np.testing.assert_allclose(u[::2] + u[1::2], 1, atol=1e-7)
    with pytest.raises(ValueError, match="Ask for 60"):
        mc.Stratified([3, 5]).sample(key, 64, 4)


def test_positions_are_exact_past_32_bits():
    rng = np.random.default_rng(0)
    for chunk, pairs in rng.integers(2**30, size=(20, 2)).tolist():
        low, high = jax.device_get(position_of(jnp.int32(chunk), pairs)).tolist()
        assert low + (high << 32) == chunk * pairs
