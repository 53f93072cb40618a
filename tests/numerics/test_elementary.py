import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxmc._numerics import elementary


def inverse_normal(depth):
    start = mp.sqrt(2 * depth + 1) - 0.9
    return mp.findroot(lambda z: mp.log(mp.erfc(z / mp.sqrt(2))) + depth, start)


def stirling(a):
    return mp.loggamma(a) - (a - 0.5) * mp.log(a) + a - mp.log(2 * mp.pi) / 2


def span(low, high):
    return np.geomspace(low, high, 150)


def both_signs(low, high):
    return np.concatenate([span(low, high), -span(low, high), np.linspace(-high, high, 100)])


CASES = {
    "log": (mp.log, np.concatenate([span(1e-37, 1e38), np.linspace(0.5, 2, 200)]), 2),
    "log1p": (mp.log1p, np.concatenate([both_signs(1e-30, 0.99), span(1, 1e30)]), 3),
    "log_of_point": (lambda s: mp.log(s) if s > 0 else mp.log1p(s), both_signs(1e-19, 0.4999), 3),
    "log1p_square": (lambda x: mp.log1p(x * x), both_signs(1e-15, 1e37), 4),
    "exp_remainder": (lambda x: mp.expm1(x) - x, both_signs(1e-15, 30), 5),
    "cotangent_pi": (lambda x: mp.cot(mp.pi * x), both_signs(1e-19, 0.49999), 4),
    "normal_deviate": (inverse_normal, np.concatenate([span(1e-12, 87), span(0.1, 9)]), 5),
}


@pytest.mark.parametrize("name", CASES)
def test_within_a_few_roundings_of_mpmath(name, dtype):
    exact, x, roundings = CASES[name]
    x = x.astype(dtype)
    with mp.workdps(60):
        expected = [float(exact(mp.mpf(float(value)))) for value in x]
    result = jax.jit(getattr(elementary, name))(x)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, expected, rtol=roundings * np.finfo(dtype).eps)


def test_stirling_remainder(dtype):
    a = span(1e-6, 1e9).astype(dtype)
    with mp.workdps(60):
        expected = [float(stirling(mp.mpf(float(value)))) for value in a]
    tolerance = 8 * np.finfo(dtype).eps
    np.testing.assert_allclose(
        jax.jit(elementary.stirling_remainder)(a), expected, tolerance, tolerance
    )


def test_logarithms_at_the_ends(dtype):
    x = np.array([0, -0.0, -1, np.inf, -np.inf, np.nan], dtype)
    expected = [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan]
    np.testing.assert_array_equal(jax.jit(elementary.log)(x), expected)
    np.testing.assert_array_equal(jax.jit(elementary.log1p)(x - 1), expected)


def test_logarithms_have_higher_derivatives():
    assert jax.grad(jax.grad(elementary.log))(jnp.float32(2)) == -0.25
    assert jax.grad(jax.grad(elementary.log1p))(jnp.float32(1)) == -0.25
