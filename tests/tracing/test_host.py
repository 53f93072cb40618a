import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates


@pytest.mark.thorough
def test_numpy_code_gets_batches_and_its_arguments(key):
    sizes = []

    def powers(x, scale, word):
        assert isinstance(x["u"], np.ndarray) and np.ndim(scale) == 0 and word == "ok"
        sizes.append(len(x["u"]))
        return scale * np.stack([x["u"], x["z"][:, 1] ** 2], axis=1)

    f, inputs = (
        mc.on_host(powers, shape=2),
        mc.Joint({"u": mc.Uniform(), "z": mc.Normal([0, 0], 1)}),
    )
    scales = jnp.array([1.0, 3.0])
    estimates = jax.vmap(lambda s: mc.estimate(key, f, inputs, 10_000, args=(s, "ok")))(scales)
    assert_estimates(estimates, np.outer(scales, [0.5, 1]))
    assert sum(sizes) == 20_000 and min(sizes) > 1000


@pytest.mark.thorough
def test_a_function_of_one_draw_and_a_wrong_shape(key):
    f = mc.on_host(lambda x: bool(x > 1), dtype=bool, batched=False)
    assert_estimates(mc.estimate(key, f, mc.Normal(), 4000), stats.norm.sf(1))
    with pytest.raises(Exception, match="Give on_host the `shape`"):
        mc.estimate(key, mc.on_host(np.sum), mc.Normal(), 100)


@pytest.mark.thorough
def test_tuning_and_derivatives(key):
    f = mc.on_host(lambda x: np.where(x > 4, x, 0))
    tuned = mc.tune(key, f, mc.Normal())

    def run(loc):
        estimate = mc.estimate(key, f, mc.Normal(loc, 1), 1e5, proposal=tuned.proposal)
        return estimate.value, estimate

    slope, estimate = jax.grad(run, has_aux=True)(0.0)
    assert_estimates(estimate, stats.norm.pdf(4))
    assert slope == pytest.approx(4 * stats.norm.pdf(4) + stats.norm.sf(4), rel=0.02)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda loc: mc.estimate(key, f, mc.Normal(loc, 1), 100).value)(4.0)
