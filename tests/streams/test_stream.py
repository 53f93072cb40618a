import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxmc as mc
from jaxmc._streams.stream import advance, independent_points, point_from_bits, start, unfold
from jaxmc._streams.threefry import threefry
from tests.checks import SMALLEST_P

STREAM = np.array([1, 2], np.uint32)
points = jax.jit(independent_points, static_argnums=(2, 3))


# The known answers that come with Random123.
@pytest.mark.parametrize(
    ("words", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(words, counter, expected):
    words, counter = jnp.array(words, jnp.uint32), jnp.array(counter, jnp.uint32)
    for result in (threefry(words, *counter), threefry_2x32(words, counter)):
        assert tuple(map(int, result)) == expected


def test_a_point_depends_on_its_index_alone_also_past_32_bits(dtype):
    origin = advance(start(), 2**32 - 5)
    whole = points(STREAM, origin, 3, 10)
    np.testing.assert_array_equal(whole[..., 7:], points(STREAM, advance(origin, 7), 3, 3))
    assert not np.isin(whole[..., 5:], points(STREAM, start(), 3, 5)).any()
    assert np.unique(whole).size == whole.size


def test_neighbours_are_independent_also_in_the_tails(dtype):
    block = np.asarray(points(STREAM, start(), 2, 2**21), float)
    first = block[0, 0]
    for other in (block[0, 1], block[1, 0], np.roll(first, 1)):
        for zoom in (1, 256):
            near = abs(first) < 0.5 / zoom
            table = np.histogram2d(first[near] * zoom, other[near], 16, [(-0.5, 0.5)] * 2)[0]
            assert stats.chisquare(table.ravel()).pvalue > SMALLEST_P


@pytest.mark.thorough
def test_the_most_extreme_points(dtype):
    high = jnp.array([0, 1, 0xFFFFFFFE, 0xFFFFFFFF], jnp.uint32)
    extreme = point_from_bits(high, jnp.array([0, 0, 0xFFFFFFFF, 0xFFFFFFFF], jnp.uint32))
    assert np.all((abs(extreme) > 0) & (abs(extreme) < 0.5))

    def draws(dist):
        return np.asarray(jax.jit(lambda p: dist._sampler(1000)(p[None, None]))(extreme))[0]

    normal = draws(mc.Normal())
    assert normal[0] < -9 and normal[1] > 9 and normal[2] < 0 < normal[3]
    assert 0 < draws(mc.Exponential())[0] < 1e-19 and draws(mc.Exponential())[1] > 44
    for low, high in [(0, 1), (-1, 0), (3, 4)]:
        uniform = draws(mc.Uniform(low, high))
        assert np.all((low < uniform) & (uniform < high))
    for dist in (mc.Cauchy(), mc.StudentT(0.2), mc.Gamma(0.01)):
        assert np.isfinite(draws(dist)).all()
    assert unfold(extreme)[0] > 0


def test_float32_tails_are_not_grainy():
    block = np.asarray(points(STREAM, start(), 1, 2**22), float)
    deep = block[abs(block) < 2.0**-16]
    # On a grid of 2^-32 these fractions would all be equal.
    assert stats.kstest(deep * 2.0**32 % 1, "uniform").pvalue > SMALLEST_P


def test_any_kind_of_key_gives_its_own_stream():
    def draws(key):
        return np.asarray(mc.Uniform().sample(key, 4))

    np.testing.assert_array_equal(draws(jax.random.PRNGKey(3)), draws(jax.random.key(3)))
    keys = [
        jax.random.key(seed, impl=impl) for seed in range(3) for impl in ("threefry2x32", "rbg")
    ]
    assert np.unique([draws(key) for key in keys]).size == 24
