"""One suite for all scalar families. A family's cases are the entries of one array-valued law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests.checks import SMALLEST_P
from tests.distributions.families import FAMILIES

LEVELS = np.array([1e-6, 1e-3, 0.05, 0.3, 0.5, 0.75, 0.95, 1 - 2.0**-10, 1 - 2.0**-20])[:, None]


@pytest.fixture(params=FAMILIES)
def twins(request, dtype):
    ours, theirs, cases = FAMILIES[request.param]
    parameters = np.array(cases, dtype).T
    return ours(*parameters), theirs(*parameters.astype(float))


def tolerance(dtype):
    return 4e-5 if dtype is np.float32 else 1e-10


def assert_quantiles(x, exact, theirs, dtype):
    """Relative to the distance from 0, or near 0 inside the support to the quartiles' gap."""
    low, high = theirs.support()
    gap = np.where((low < 0) & (high > 0), theirs.ppf(0.75) - theirs.ppf(0.25), 0)
    allowed = tolerance(dtype) * (abs(exact) + gap) + np.finfo(dtype).tiny
    assert np.all(abs(np.asarray(x) - exact) <= allowed), np.max(abs(x - exact) / allowed, axis=0)


def test_functions(twins, dtype):
    ours, theirs = twins
    levels = LEVELS.astype(dtype).astype(float)
    assert_quantiles(ours.icdf(levels), theirs.ppf(levels), theirs, dtype)
    x = theirs.ppf(levels).astype(dtype).astype(float)
    rtol = tolerance(dtype)
    np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x), rtol)
    np.testing.assert_allclose(ours.sf(x), theirs.sf(x), rtol, atol=1e-15)
    np.testing.assert_allclose(ours.log_prob(x), theirs.logpdf(x).sum(1), rtol, rtol)
    mean, variance = theirs.stats("mv")
    # Where the mean does not exist, SciPy gives inf for some families and NaN for others.
    exists = np.isfinite(mean)
    np.testing.assert_allclose(ours.mean[exists], mean[exists], rtol)
    np.testing.assert_allclose(ours.variance[exists], variance[exists], rtol, np.finfo(dtype).tiny)
    assert not np.isfinite(ours.mean[~exists]).any()


def test_the_sampler_is_the_quantile_down_to_the_last_point(twins, dtype):
    ours, theirs = twins
    tails = np.concatenate([np.geomspace(2.0**-64, 0.01, 60), np.linspace(0.02, 0.49, 40)]).astype(
        dtype
    )
    block = np.broadcast_to(np.stack([tails, -tails]), (ours._width, 2, len(tails)))
    draws = np.asarray(jax.jit(lambda dist: dist._sampler(10**6)(jnp.asarray(block)))(ours))
    exact = np.stack(
        [theirs.ppf(tails.astype(float)[:, None]), theirs.isf(tails.astype(float)[:, None])]
    )
    assert_quantiles(np.moveaxis(draws, 0, -1), exact, theirs, dtype)


def test_goodness_of_fit(twins, dtype, key):
    ours, theirs = twins
    draws = np.asarray(ours.sample(key, 10**6))
    assert draws.dtype == dtype and draws.shape == (10**6, *ours.event_shape)
    levels = np.concatenate([[1e-4, 1e-3], np.linspace(0.01, 0.99, 50), [1 - 1e-3, 1 - 1e-4]])
    expected = np.diff(levels, prepend=0, append=1) * len(draws)
    for column, edges in zip(draws.T, theirs.ppf(levels[:, None]).T, strict=True):
        counts = np.bincount(np.searchsorted(edges, column), minlength=len(expected))
        assert stats.chisquare(counts, expected).pvalue > SMALLEST_P
    assert stats.spearmanr(draws[:20_000, 0], draws[:20_000, 1]).pvalue > SMALLEST_P


@pytest.mark.parametrize("name", FAMILIES)
def test_edges_and_gradients(name, key, x64):
    family, twin, cases = FAMILIES[name]
    parameters = np.array(cases[0], float)
    dist, (low, high) = family(*parameters), twin(*parameters).support()
    outside = np.array([low - 1, -np.inf, high + 1, np.inf])

    @jax.jit
    def results(dist):
        slopes = jax.jacobian(lambda d, x: d.log_prob(x), (0, 1))(dist, outside)
        ends = dist.icdf(np.array([0, 1, -0.1, 1.1, np.nan]))
        moves = jax.jacfwd(lambda d: d.sample(key, 64))(dist)
        x = np.append(outside, np.nan)
        return dist.log_prob(x), dist.cdf(x), slopes, ends, dist.sample(key, 64), moves

    log_prob, cdf, slopes, ends, draws, moves = results(dist)
    np.testing.assert_array_equal(log_prob, [-np.inf] * 4 + [np.nan])
    np.testing.assert_array_equal(cdf, [0, 0, 1, 1, np.nan])
    np.testing.assert_array_equal(ends, [low, high, np.nan, np.nan, np.nan])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    levels = twin(*parameters).cdf(draws)
    for move, step in zip(jax.tree.leaves(moves), 1e-5 * np.eye(len(parameters)), strict=True):
        change = twin(*(parameters + step)).ppf(levels) - twin(*(parameters - step)).ppf(levels)
        np.testing.assert_allclose(move, change / 2e-5, rtol=1e-5, atol=1e-6)
