"""A long eager run gives each core a range of chunks, and that changes nothing but rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._backend.xla import chunks
from jaxmc._engine import plan
from jaxmc._engine.build_problem import arrange, build_problem
from jaxmc._engine.eager import EagerRun
from tests.checks import assert_estimates

N = 7_000_001
NORMAL = mc.Normal(np.zeros(2), 1)


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    """So the ranges are uneven, on any machine."""
    monkeypatch.setattr(plan, "core_count", lambda: 3)
    monkeypatch.setattr(chunks, "core_count", lambda: 3)


def prepared(key, f, n, **options):
    problem, count = arrange(
        build_problem(f, NORMAL, (), options.pop("proposal", None), **options), n
    )
    return problem, EagerRun(problem, jax.random.key_data(key), plan.RunSettings(count))


CONTROL = mc.Control(lambda z: z[0], 0)
CASES = {
    "plain": (N, {}),
    "pairs": pytest.param(N + 1, {"points": mc.Antithetic()}, marks=pytest.mark.thorough),
    "weighted replicates": pytest.param(
        3 * 2**18,
        {"points": mc.Sobol(3), "proposal": mc.Normal([0.5, 0], 1.2), "controls": [CONTROL]},
        marks=pytest.mark.thorough,
    ),
}


@pytest.mark.parametrize(("n", "options"), CASES.values(), ids=CASES)
@pytest.mark.sweep
def test_the_result_is_as_under_jit(key, dtype, n, options):
    def f(z):
        return jnp.exp(z[0]) * (z[1] > 0)

    def run(key):
        return mc.estimate(key, f, NORMAL, n, **options)

    assert prepared(key, f, n, **options)[1].threads == 3
    eager, traced = run(key), jax.jit(run)(key)
    assert_estimates(eager, np.exp(0.5) / 2)
    assert eager.value.dtype == dtype
    np.testing.assert_allclose(eager.value, traced.value, rtol=100 * np.finfo(dtype).eps)
    np.testing.assert_allclose(eager.stderr, traced.stderr, rtol=0.01)
    if "proposal" in options:
        np.testing.assert_allclose(eager.ess, traced.ess, rtol=1e-4)
    else:
        np.testing.assert_allclose(eager.pareto_k, traced.pareto_k, atol=0.01)


@pytest.mark.thorough
def test_watching_changes_no_bit_and_every_thread_counts_its_nans(key):
    def f(z):
        return jnp.stack([z[0], jnp.log(z[1])])

    problem, run = prepared(key, f, N)
    seen = []
    watched = run(problem, seen.append)
    jax.tree.map(np.testing.assert_array_equal, watched, run(problem))
    assert len(seen) > 1 and seen == sorted(seen) and seen[-1] == N
    assert abs(watched.n_nonfinite - N / 2) < 4.5 * N**0.5 / 2


def test_a_function_with_side_effects_keeps_to_one_thread():
    if jax.default_backend() != "cpu":
        pytest.skip("Only a CPU's cores get a thread each.")

    def noisy(z):
        jax.debug.print("{}", z)
        return z

    def threads(f):
        problem, n = arrange(build_problem(f, NORMAL, (), None), N)
        return plan.eager_plan(problem, plan.RunSettings(n)).threads

    assert threads(jnp.sum) == 3
    assert threads(noisy) is None and threads(mc.on_host(np.sum)) is None
