"""A call outside a trace finishes on NumPy, and shares its program among many `n`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxmc as mc
from jaxmc._backend.pytrees import replace
from jaxmc._backend.threads import one_blas_thread
from tests.checks import assert_estimates

NORMAL = mc.Normal(np.zeros(2), 1)


def f(z):
    return {"real": jnp.exp(z), "complex": jnp.exp(1j * z[0]), "event": z[1] > 1}


@pytest.mark.parametrize(
    ("points", "on_cpu", "on_gpu"),
    [
        (mc.IID(), (1e5, 2**16, 123_457, 5e5), (1e5, 2**16, 123_457)),
        (mc.Sobol(), (1e5, 2**17, 300_000), (2**17, 131_073)),
    ],
    ids=["iid", "sobol"],
)
def test_another_n_of_a_like_size_compiles_nothing(key, points, on_cpu, on_gpu, compilations):
    counts = []
    for n in on_cpu if jax.default_backend() == "cpu" else on_gpu:
        estimate = mc.estimate(key, jnp.cos, mc.Normal(), n, points=points)
        counts.append(compilations("_add_chunks") + compilations("_probe"))
        assert_estimates(estimate, np.exp(-0.5))
    assert len(set(counts)) == 1


def test_a_second_call_compiles_nothing_that_the_first_compiled_in_a_thread(key, x64, compilations):
    mc.estimate(key, jnp.tanh, mc.Normal(), 1000)
    mc.estimate(key, jnp.tanh, mc.Normal(), 1000)
    assert compilations("_add_chunks") == 1


CONTROLS = [mc.Control(lambda z: z, np.zeros(2)), mc.Control(lambda z: z[0] ** 2, 1)]
CASES = {
    "plain": (f, NORMAL, 7001, {"covariance": True}),
    "pairs": (f, NORMAL, 70_002, {"points": mc.Antithetic(), "controls": CONTROLS[1]}),
    "replicates": (f, NORMAL, 100_000, {"points": mc.Sobol(), "controls": CONTROLS}),
    "ragged replicates": (f, NORMAL, 50_001, {"points": mc.Sobol(3)}),
    "small chunks": (jnp.sum, NORMAL, 999, {"chunk_size": 30}),
    "self-normalised": (
        f,
        mc.Unnormalized(lambda z: 50 - jnp.sum(z**4)),
        9999,
        {"proposal": NORMAL, "points": mc.Sobol()},
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep
def test_every_field_is_as_under_jit(key, dtype, name):
    function, dist, n, options = CASES[name]

    def run(key):
        return mc.estimate(key, function, dist, n, **options)

    with warnings.catch_warnings(action="ignore", category=mc.ReliabilityWarning):
        eager, traced = run(key), jax.jit(run)(key)
    assert jax.tree.structure(eager) == jax.tree.structure(traced)
    for ours, theirs in zip(
        jax.tree.leaves(eager.value), jax.tree.leaves(traced.value), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=100 * np.finfo(dtype).eps)
    if "controls" in options:
        # The tail is that of residuals from the fit so far, so it depends on the chunks.
        eager, traced = (replace(estimate, pareto_k=None) for estimate in (eager, traced))
    for ours, theirs in zip(jax.tree.leaves(eager), jax.tree.leaves(traced), strict=True):
        assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype
        size = np.abs(np.nan_to_num(np.asarray(theirs), posinf=0, neginf=0)).max()
        np.testing.assert_allclose(ours, theirs, rtol=0.02, atol=0.01 * size)


def test_blas_gets_its_threads_back():
    def get_count():
        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    before = get_count()
    with pytest.raises(ZeroDivisionError), one_blas_thread(), one_blas_thread():
        1 / (get_count() - 1)
    assert get_count() == before
