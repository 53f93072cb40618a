import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._numerics.moments import empty_moments, merge, moments_by_centring


@pytest.mark.thorough
@pytest.mark.parametrize("columns", [2, 6])
def test_merged_chunks_equal_the_whole_at_any_offset_and_scale(columns):
    rng = np.random.default_rng(0)

    @jax.jit
    def total(chunks):
        def step(moments, inputs):
            index, block = inputs
            ends = block.min(axis=(1, 2)), block.max(axis=(1, 2))
            new = moments_by_centring(block, jnp.array(True), 64.0, *ends, columns - 1)
            return merge(moments, 64.0 * index, new, 64.0), None

        start = empty_moments(columns, columns - 1)
        return jax.lax.scan(step, start, (jnp.arange(len(chunks)), chunks))[0]

    for _ in range(20):
        scale = 10.0 ** rng.uniform(-25, 25, (columns, 1, 1))
        offset = rng.choice([0, 1, -1e4], (columns, 1, 1))
        chunks = ((offset + rng.standard_t(3, (500, columns, 2, 32))) * scale).astype(np.float32)
        moments = jax.tree.map(lambda x: np.asarray(x, float), total(chunks))
        data = np.moveaxis(chunks, 1, 0).reshape(columns, -1).astype(float)
        error = moments.mean + moments.mean_error - data.mean(1)
        assert np.all(abs(error) < 1e-7 * data.std(1))
        relative = np.outer(data.std(1), data.std(1)) / np.outer(moments.scale, moments.scale)
        products = (moments.products + moments.products_error) / data.shape[1]
        np.testing.assert_allclose(products[0], relative.diagonal(), rtol=1e-6)
        np.testing.assert_allclose(products[1:] / relative[1:], np.corrcoef(data)[1:], atol=1e-6)
