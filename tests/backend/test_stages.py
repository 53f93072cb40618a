import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._backend.xla.stages import Stage, run_stages


def powers(count, x):
    return {"powers": x ** jnp.arange(count)}


def total(count, x, earlier):
    return earlier["powers"].sum() + x**count


def series(x):
    return run_stages([Stage(powers), Stage(total, runs_briefly=False)], 3, x)


def test_stages_give_the_same_in_every_setting(dtype):
    x = jnp.asarray(2, dtype)
    placed = jax.device_put(x, jax.devices()[-1])
    assert series(x) == series(placed) == jax.jit(series)(x) == 15
    with jax.disable_jit():
        assert series(x) == 15
    assert series(x).dtype == dtype and series(placed).committed
    np.testing.assert_allclose(jax.vmap(jax.grad(series))(jnp.array([1.0, 2.0])), [6, 17])


def test_a_second_call_compiles_nothing(dtype, compilations):
    first, second = jnp.asarray(2, dtype), jnp.asarray(3, dtype)
    series(first).block_until_ready()
    before = compilations()
    assert float(series(second)) == 40 and compilations() == before
    jax.clear_caches()
    assert float(series(second)) == 40 and compilations() > before


def test_an_error_in_a_later_stage_reaches_the_caller():
    def refuse(*_):
        raise ValueError("refused")

    with pytest.raises(ValueError, match="refused"):
        run_stages([Stage(powers), Stage(refuse)], 3, jnp.ones(()))
