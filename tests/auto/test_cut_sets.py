"""Events that need a few inputs to fail together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._backend.arrays import using_numpy
from jaxmc._proposals.tilts import Tilts
from tests.checks import assert_estimates, assert_mean

N = 2**16
NODES = np.arange(12).reshape(3, 4)
LINKS = [*zip(NODES[:, :-1].flat, NODES[:, 1:].flat, strict=True)]
LINKS += zip(NODES[:-1].flat, NODES[1:].flat, strict=True)
FIRST, SECOND = np.eye(12, dtype=np.float32)[np.transpose(LINKS)]
STATES = np.arange(2**17)[:, None] >> np.arange(17) & 1


def is_cut(down, xp=jnp):
    """Whether the opposite corners of the grid are cut apart."""
    up, reached = 1 - down.astype(np.float32), FIRST[0]
    for _ in range(NODES.size):
        spread = (reached @ FIRST.T * up) @ SECOND + (reached @ SECOND.T * up) @ FIRST
        reached = xp.minimum(reached + spread, 1)
    return reached[..., -1] == 0


def chance_of_a_cut(probs):
    return np.where(STATES, probs, 1 - probs).prod(axis=1) @ is_cut(STATES, np)


@pytest.mark.parametrize("on_numpy", [False, True])
def test_tilted_scores_have_their_density(dtype, on_numpy):
    edges, log_odds = np.array([3, -4.5, 0.2, 0], dtype), np.array([[5, 20, -1, 0]], dtype)
    normals = np.random.default_rng(0).standard_normal((4, 10**5)).astype(dtype)
    with using_numpy(on_numpy):
        z = Tilts(edges, log_odds).draws(normals, np.zeros(10**5, int))
        log_ratios = Tilts(edges, log_odds).log_ratios(z)[0]
    outwards = np.asarray(z) * np.array([[1], [-1], [1], [1]])
    chances, odds = stats.norm.sf(abs(edges)), np.exp(log_odds[0].astype(float))
    totals = 1 - chances + chances * odds
    for row, edge, total, raised in zip(outwards, abs(edges), totals, odds, strict=True):
        is_past = row >= edge
        levels = np.where(is_past, total - raised * stats.norm.sf(row), stats.norm.cdf(row))
        assert stats.kstest(levels / total, "uniform").pvalue > 1e-5
    passed = outwards >= abs(edges)[:, None]
    np.testing.assert_allclose(log_ratios, log_odds[0] @ passed - np.log(totals).sum(), atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("probs", [1e-3, 1e-2, np.geomspace(1e-5, 3e-2, 17)], ids=np.size)
@pytest.mark.sweep
def test_a_network_is_not_low(key, probs):
    links, exact = mc.Bernoulli(probs * np.ones(17)), chance_of_a_cut(probs)
    runs = [mc.auto(each, is_cut, links, N) for each in jax.random.split(key, 5)]
    for run in runs:
        assert_estimates(run, exact)
        assert run.stderr < 2e-3 * exact
    assert_mean([run.value for run in runs], exact)


@pytest.mark.thorough
def test_a_cost_of_continuous_lifetimes(key):
    def cost(lifetimes):
        return jnp.where(is_cut(lifetimes < 0.01), 250.0, 0.0)

    estimate = mc.auto(key, cost, mc.Exponential(np.ones(17)), N)
    assert_estimates(estimate, 250 * chance_of_a_cut(-np.expm1(-0.01)))
    assert estimate.stderr < 2e-3 * estimate.value and "chosen: cut sets" in str(estimate.tuned)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_the_error_allows_for_a_sliver_between_the_edges_of_a_cut_and_the_event(key):
    pair = mc.Normal(np.zeros(2), 1)
    keys = jax.random.split(key, 6)
    runs = [mc.tail_probability(k, jnp.min, pair, 8000, threshold=2.8) for k in keys]
    errors = [abs(x.value - stats.norm.sf(2.8) ** 2) / x.stderr for x in runs]
    assert max(errors) < 4.5 and sum(x.ok for x in runs) >= 4


@pytest.mark.thorough
def test_the_lifetime_of_a_fault_tree(key):
    probs = np.array([1e-4, 1e-6, 1e-3, 2e-3, 1e-2, 3e-3, 1e-3, 5e-3, 1e-10, 1e-2, 1e-4, 1e-6])
    cuts = [0, 1], [0, 2, 3], [4, 5, 6, 7], [8], [9, 10, 11], [2, 5, 11]

    def lifetime(t, xp=jnp):
        return xp.stack([t[np.array(cut)].max(axis=0) for cut in cuts]).min(axis=0)

    down = STATES[: 2**12, :12]
    exact = np.where(down, probs, 1 - probs).prod(axis=1) @ (lifetime(1 - down.T, np) == 0)
    parts = mc.Exponential(-np.log1p(-probs))
    for each in jax.random.split(key, 3):
        estimate = mc.tail_probability(each, lambda t: -lifetime(t), parts, N, threshold=-1)
        assert_estimates(estimate, exact)


@pytest.mark.thorough
def test_more_cuts_than_can_be_listed(key):
    parts = mc.Bernoulli(np.full(20, 1e-3))
    estimate = mc.tail_probability(key, jnp.sum, parts, N, threshold=2.5)
    assert_estimates(estimate, stats.binom.sf(2, 20, 1e-3))
    assert estimate.stderr < 0.03 * estimate.value


@pytest.mark.thorough
def test_links_with_several_capacities(key):
    def is_short(capacities):
        return (jnp.stack(capacities).reshape(4, 3).sum(axis=1) <= 3).any()

    probs = np.array([2e-4, 1e-2, 1 - 1.02e-2])
    in_one = np.convolve(np.convolve(probs, probs), probs)[:4].sum()
    for each in jax.random.split(key, 3):
        estimate = mc.auto(each, is_short, mc.Joint([mc.Categorical(probs)] * 12), N)
        assert_estimates(estimate, 1 - (1 - in_one) ** 4)


@pytest.mark.thorough
def test_converge_finds_the_cuts(key):
    estimate = mc.converge(key, is_cut, mc.Bernoulli(np.full(17, 1e-2)), rtol=1e-3, method="auto")
    assert_estimates(estimate, chance_of_a_cut(1e-2))


@pytest.mark.thorough
def test_a_network_and_its_derivative_under_jit(key):
    def chance(probs):
        estimate = mc.auto(key, is_cut, mc.Bernoulli(probs * jnp.ones(17)), N)
        return estimate.value, estimate

    slope, estimate = jax.jit(jax.grad(chance, has_aux=True))(1e-2)
    assert_estimates(estimate, chance_of_a_cut(1e-2))
    assert estimate.stderr < 2e-3 * estimate.value
    exact = (chance_of_a_cut(1e-2 + 1e-6) - chance_of_a_cut(1e-2 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slope, exact, rtol=0.01)
