"""One suite for all scalar families. A family's cases are the entries of one array-valued law."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests.checks import SMALLEST_P, assert_mean
from tests.distributions.families import COUNTS, FAMILIES

LEVELS = np.array([1e-6, 1e-3, 0.05, 0.3, 0.5, 0.75, 0.95, 1 - 2.0**-10, 1 - 2.0**-20])[:, None]


def tolerance(dtype):
    return 4e-5 if dtype is np.float32 else 1e-10


def assert_quantiles(x, exact, theirs, dtype):
    """Relative to the distance from 0, or near 0 inside the support to the quartiles' gap."""
    low, high = theirs.support()
    gap = np.where((low < 0) & (high > 0), theirs.ppf(0.75) - theirs.ppf(0.25), 0)
    allowed = tolerance(dtype) * (abs(exact) + gap) + np.finfo(dtype).tiny
    assert np.all(abs(np.asarray(x) - exact) <= allowed), np.max(abs(x - exact) / allowed, axis=0)


def assert_fits(draws, theirs):
    """A chi-square test for each entry, with cells in both tails."""
    levels = np.concatenate([[1e-4, 1e-3], np.linspace(0.01, 0.99, 50), [1 - 1e-3, 1 - 1e-4]])
    edges = theirs.ppf(levels[:, None])
    shares = np.diff(theirs.cdf(edges), axis=0, prepend=0, append=1)
    for column, own_edges, own_shares in zip(draws.T, edges.T, shares.T, strict=True):
        counts = np.bincount(np.searchsorted(own_edges, column), minlength=len(own_shares))
        possible = own_shares > 0
        assert not counts[~possible].any()
        if possible.sum() > 1:
            test = stats.chisquare(counts[possible], own_shares[possible] * len(draws))
            assert test.pvalue > SMALLEST_P


def assert_moments(mean, variance, theirs, dtype):
    exact_mean, exact_variance = theirs.stats("mv")
    # Where a moment does not exist, SciPy gives inf for some families and NaN for others.
    for ours, exact in ((mean, exact_mean), (variance, exact_variance)):
        exists = np.isfinite(exact)
        np.testing.assert_allclose(ours[exists], exact[exists], tolerance(dtype), 1e-37)
        assert not np.isfinite(ours[~exists]).any()


@jax.jit
def everything(dist, x, levels, points, key):
    """In one program, which compiles faster than six."""
    sampled = dist._sampler(10**6)(jnp.broadcast_to(points, (dist._point_dimension, *points.shape)))
    entries = jax.vmap(lambda entry, x: entry.log_prob(x), (0, 1), 1)(dist, x)
    functions = dist.icdf(levels), dist.cdf(x), dist.sf(x), entries, dist.mean, dist.variance
    return *functions, jnp.moveaxis(sampled, 0, -1), dist.sample(key, 10**6)


def run(name, table, dtype, key):
    family, twin, cases = table[name]
    parameters = np.array(cases, dtype).T
    theirs, levels = twin(*parameters.astype(float)), LEVELS.astype(dtype).astype(float)
    x = theirs.ppf(levels).astype(dtype).astype(float)
    tails = np.concatenate([np.geomspace(2.0**-64, 0.01, 60), np.linspace(0.0213, 0.49, 40)])
    points = np.stack([tails, -tails]).astype(dtype)
    results = jax.device_get(everything(family(*parameters), x, levels, points, key))
    return theirs, levels, x, points.astype(float)[..., None], results


@pytest.mark.thorough
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.sweep
def test_continuous(name, dtype, key):
    theirs, levels, x, points, results = run(name, FAMILIES, dtype, key)
    icdf, cdf, sf, log_prob, mean, variance, sampled, draws = results
    rtol = tolerance(dtype)
    assert_quantiles(icdf, theirs.ppf(levels), theirs, dtype)
    # A tail changes by this share when x moves by a rounding.
    rounding = np.finfo(dtype).eps * abs(x) * theirs.pdf(x)
    assert np.all(abs(cdf - theirs.cdf(x)) <= rtol * theirs.cdf(x) + 2 * rounding)
    assert np.all(abs(sf - theirs.sf(x)) <= rtol * theirs.sf(x) + 2 * rounding + 1e-15)
    np.testing.assert_allclose(log_prob, theirs.logpdf(x), 20 * rtol, 20 * rtol)
    assert_moments(mean, variance, theirs, dtype)
    with warnings.catch_warnings(action="ignore"):
        exact = np.stack([theirs.ppf(points[0]), theirs.isf(-points[1])])
    if name == "F":  # SciPy's isf goes through 1 - p.
        exact[1] = 1 / stats.f(*theirs.args[::-1]).ppf(-points[1])
    assert_quantiles(sampled, exact, theirs, dtype)
    assert draws.dtype == dtype and np.isfinite(draws).all()
    assert_fits(draws, theirs)
    assert stats.spearmanr(draws[:20_000, 0], draws[:20_000, 1]).pvalue > SMALLEST_P


@pytest.mark.thorough
@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.sweep
def test_counts(name, dtype, key):
    theirs, levels, k, points, results = run(name, COUNTS, dtype, key)
    icdf, cdf, sf, log_prob, mean, variance, sampled, draws = results
    rtol = 2e-4 if dtype is np.float32 else 1e-7  # SciPy's own error at a rate of 1e7.

    def assert_inverts(k, points):
        """The tails on the two sides of each count enclose its point."""
        slack = rtol * abs(points) + np.where(points < 0, np.finfo(dtype).eps, 0) * (k is icdf)
        below, above = (
            np.where(points > 0, theirs.cdf(j), -theirs.sf(j)) for j in (k - 1.0, k * 1.0)
        )
        assert np.all((below <= points + slack) & (points - slack <= above))

    assert_inverts(icdf, levels - (levels > 0.5))
    assert_inverts(sampled, points)
    np.testing.assert_allclose(cdf, theirs.cdf(k), rtol)
    np.testing.assert_allclose(sf, theirs.sf(k), rtol)
    np.testing.assert_allclose(log_prob, theirs.logpmf(k), rtol, rtol)
    assert_moments(mean, variance, theirs, dtype)
    assert draws.dtype.kind == "i"
    assert_fits(draws, theirs)
    assert_mean(np.square(draws - theirs.mean()), theirs.var(), rtol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.thorough
@pytest.mark.sweep
def test_edges_and_gradients(name, key, x64):
    family, twin, cases = FAMILIES[name]
    parameters = np.array(cases[0], float)
    dist, (low, high) = family(*parameters), twin(*parameters).support()
    outside = np.array([low - 1, -np.inf, high + 1, np.inf])

    @jax.jit
    def results(dist):
        slopes = jax.jacobian(lambda d, x: d.log_prob(x), (0, 1))(dist, outside)
        ends = dist.icdf(np.array([0, 1, -0.1, 1.1, np.nan]))
        moves, draws = jax.jacfwd(lambda d: (d.sample(key, 64),) * 2, has_aux=True)(dist)
        x = np.append(outside, np.nan)
        return dist.log_prob(x), dist.cdf(x), slopes, ends, draws, moves

    log_prob, cdf, slopes, ends, draws, moves = results(dist)
    np.testing.assert_array_equal(log_prob, [-np.inf] * 4 + [np.nan])
    np.testing.assert_array_equal(cdf, [0, 0, 1, 1, np.nan])
    np.testing.assert_array_equal(ends, [low, high, np.nan, np.nan, np.nan])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    levels = twin(*parameters).cdf(draws)
    for move, step in zip(jax.tree.leaves(moves), 1e-5 * np.eye(len(parameters)), strict=True):
        change = twin(*(parameters + step)).ppf(levels) - twin(*(parameters - step)).ppf(levels)
        np.testing.assert_allclose(move, change / 2e-5, rtol=1e-5, atol=1e-6)
