"""The forms that jaxmc gives a GPU, run on the CPU, have the CPU's results but for rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc import mcmc
from jaxmc._backend.xla import chunks
from jaxmc._engine import plan
from jaxmc._engine.build_problem import arrange, build_problem
from jaxmc._numerics.one_pass import sum_in_one_pass
from tests.checks import assert_estimates
from tests.conftest import accelerator_forms

PLANE = mc.Normal(np.zeros(2), 1)
LANES = 10


def blocks(dtype):
    z = np.random.default_rng(0).standard_normal((2, 62 * LANES))
    tiny, largest = np.finfo(dtype).tiny, np.finfo(dtype).max
    first, last = (np.arange(z.size).reshape(z.shape) == place for place in (0, 70))
    columns = z, 1e6 + z, 0 * z + 0.1, 0 * z, z * tiny * 2**30, z * (largest / 5)
    return np.array([*columns, z + 1e9 * first, 1e-25 * last, -np.exp(9 * z)], dtype)


@pytest.mark.parametrize("count", [1240, 1001, 141])
def test_one_pass_is_exact_at_every_scale(dtype, count):
    block = blocks(dtype)
    used = 2 * np.arange(block.shape[-1]) + np.arange(2)[:, None] < count
    summed = jax.jit(sum_in_one_pass, static_argnums=2)(np.where(used, block, np.nan), used, LANES)
    moments, extremes, n_nonfinite = jax.tree.map(lambda x: np.asarray(x, np.longdouble), summed)
    draws, eps = block[:, used].astype(np.longdouble), np.finfo(dtype).eps
    gaps = (draws - moments.mean[:, None]) / moments.scale[:, None]
    missed = abs(moments.mean_error / moments.scale - gaps.mean(axis=1))
    assert n_nonfinite == 0 and np.all(missed <= 8 * eps * gaps.std(axis=1))
    np.testing.assert_allclose(moments.products[0], gaps.var(axis=1) * used.sum(), rtol=200 * eps)
    by_lane = np.where(used, block, np.inf).reshape(len(block), 2, -1, LANES)
    np.testing.assert_array_equal(extremes.low, by_lane.min(axis=2))


@pytest.mark.parametrize(("columns", "rows"), [(1, 1), (1, 62), (2, 62)])
def test_one_pass_counts_what_is_not_finite(columns, rows):
    block = np.ones((columns, 2, rows * LANES), np.float32)
    block[0, 0, 0], block[-1, 1, 3], block[:, 1, -1] = np.nan, np.inf, -np.inf
    moments, _, n_nonfinite = sum_in_one_pass(jnp.asarray(block), jnp.array(True), LANES)
    assert n_nonfinite == 3 and np.isnan(moments.mean + moments.mean_error).all()


def payoff(z):
    return jnp.maximum(jnp.exp(jnp.cumsum(0.2 * z)).mean() - 1, 0)


def path(z):
    def step(x, shock):
        return x * jnp.exp(0.1 * shock[0]) + 0.1 * shock[1], x

    last, every = jax.lax.scan(step, 1.0, z, reverse=True)
    return last + every[3]


def price(key, loc=0.0, n=50_001, **options):
    return mc.estimate(key, payoff, mc.Normal(loc + jnp.zeros(2), 1), n, **options)


def numbers(est):
    return est.value, est.stderr, est.status, est.ess, est.pareto_k


def walk(key):
    kernel = mcmc.RandomWalk(lambda x: -jnp.sum(x * x) / 2)
    chains = mcmc.sample(key, kernel, jnp.zeros(2), 301, warmup=20, thin=2)
    return chains.draws, chains.acceptance_rate, chains.state.steps


def tuned(key):
    result = mc.tune(key, payoff, PLANE, steps=20, batch_size=256)
    return result.fitted, result.history


WEIGHTED = {"points": mc.Sobol(), "proposal": mc.Normal([0.3, 0], 1.1), "chunk_size": 2**14}
RUNS = {
    "direct": lambda key: numbers(price(key)),
    "replicates": lambda key: numbers(jax.jit(lambda key: price(key, **WEIGHTED))(key)),
    "direct replicates": lambda key: numbers(price(key, **WEIGHTED)),
    "pairs": lambda key: numbers(
        price(key, points=mc.Antithetic(), controls=mc.Control(sum, 0), chunk_size=2000)
    ),
    "path": lambda key: numbers(mc.estimate(key, path, mc.Normal(np.zeros((70, 2)), 1), 9999)),
    "greeks": lambda key: (
        mc.sensitivity(
            key, lambda key, loc: price(key, loc, 2**12, points=mc.Sobol()), 0.0, replicates=4
        ).value
    ),
    "simulate": lambda key: (
        mc.simulate(key, payoff, PLANE, 2**14, points=mc.Sobol()).quantile(0.9).value
    ),
    "converge": lambda key: (
        mc.converge(key, payoff, PLANE, points=mc.Sobol(), rtol=0, max_n=2**15).value
    ),
    "counts": lambda key: mc.Poisson(30).sample(key, 10_000),
    "chain": walk,
    "tune": tuned,
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * (x != "direct")) for x in RUNS]
)
@pytest.mark.sweep
def test_the_results_agree(key, name):
    expected = RUNS[name](key)
    with accelerator_forms():
        found = RUNS[name](key)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=1e-4 * np.max(abs(theirs)))


@pytest.mark.parametrize("n", [1000, 500_000, 2**20, 3_000_001])
@pytest.mark.parametrize("points", [mc.IID(), mc.Sobol()], ids=str)
def test_a_direct_call_that_fits_is_one_chunk(as_accelerator, n, points):
    problem, count = arrange(build_problem(payoff, PLANE, points=points), n)
    assert plan.eager_plan(problem, plan.RunSettings(count)).extent.chunks == 1


@pytest.mark.thorough
def test_a_batch_of_gradients_keeps_to_the_bound_on_memory(key, as_accelerator, monkeypatch):
    monkeypatch.setattr(chunks, "_ACCELERATOR_BYTES", 2**22)

    def slope(scale):
        return mc.estimate(key, path, mc.Normal(np.zeros((70, 2)), scale), 2000).value

    program = jax.jit(jax.vmap(jax.grad(slope))).lower(jnp.ones(200)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**23


@pytest.mark.thorough
def test_a_tuned_run_to_a_tolerance_is_right(key, as_accelerator):
    est = mc.converge(key, lambda z: z[0] > 4, PLANE, method="auto", rtol=1e-4)
    assert_estimates(est, 3.167124e-5)
