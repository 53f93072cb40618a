import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates, coverage, replicate


@pytest.mark.parametrize(
    ("n", "chunk_size"), [(2, None), (10_007, None), (10_007, 1500), (4000, 7)]
)
def test_the_result_is_that_of_the_sampled_draws(n, chunk_size, key, dtype):
    dist = mc.Normal([0, 1e3], [1, 2])
    estimate = mc.estimate(key, lambda x: x, dist, n, chunk_size=chunk_size)
    draws, eps = np.asarray(dist.sample(key, n), float), np.finfo(dtype).eps
    assert estimate.n == n
    means = [math.fsum(column) / n for column in draws.T]
    np.testing.assert_allclose(estimate.value, means, rtol=2 * eps, atol=2 * eps)
    np.testing.assert_allclose(estimate.stderr, stats.sem(draws), rtol=200 * eps)


@pytest.mark.thorough
def test_chunks_and_vmap_change_nothing_but_rounding(key):
    def run(key, loc, chunk_size=None):
        return mc.estimate(
            key, jnp.exp, mc.Normal(loc), 50_001, proposal=mc.Normal(0.5), chunk_size=chunk_size
        )

    keys, locs = jax.random.split(key, 19), jnp.array([0.0, 0.25])
    batch = jax.vmap(jax.vmap(run, (0, None)), (None, 0))(keys, locs)
    for single in (run(keys[18], 0.25), run(keys[18], 0.25, 300)):
        for ours, theirs in zip(*map(jax.tree.leaves, (single, batch)), strict=True):
            np.testing.assert_allclose(ours, theirs[1, 18], rtol=2e-4)


def test_values_of_every_kind(key):
    def f(z):
        return {
            "bool": z > 1,
            "complex": jnp.exp(1j * z),
            "integer": jnp.floor(z).astype(int),
            "matrix": jnp.array([[z, z**2], [z**3, 7]]),
            "real as complex": [z**2 + 0j],
        }

    estimate = mc.estimate(jax.random.PRNGKey(0), f, mc.Normal(0, 1), 1e6)
    exact = [stats.norm.sf(1), math.exp(-0.5), -0.5, np.array([[0, 1], [0, 7]]), 1]
    assert_estimates(estimate, exact)
    assert estimate.variance["complex"] == pytest.approx(1 - math.exp(-1), rel=0.01)
    lower, upper = estimate.interval(0.999999)
    assert lower["complex"].imag < 0 < upper["complex"].imag
    assert lower["matrix"][1, 1] == upper["matrix"][1, 1] == 7


def test_new_values_keys_and_lambdas_compile_nothing(compilations):
    for seed, (loc, shift, table) in enumerate([(0, 1, [1, 2]), (2.5, 3, [5, 6])]):
        weights = np.array(table, np.float32)
        estimate = mc.estimate(
            jax.random.key(seed),
            lambda z, shift, weights=weights: weights * jax.nn.relu(z + shift + 99) - 99 * weights,
            mc.Normal(loc, 1),
            12_345,
            args=(shift,),
        )
        assert_estimates(estimate, weights * (loc + shift))
    assert compilations("_add_chunks") == 1


@pytest.mark.thorough
def test_a_changed_global_is_never_stale(key):
    settings = {}

    def f(z):
        return settings["scale"] * jax.jit(lambda z: jnp.dot(settings["table"], z))(z)

    for scale, table in [(1, [1, 1]), (2, [1, 1]), (2, [1, 4])]:
        settings.update(scale=scale, table=np.array(table, np.float32))
        assert_estimates(mc.estimate(key, f, mc.Normal([1, 1]), 1000), scale * sum(table))


def test_args_that_must_be_static(key):
    def f(z, count, kind, scale):
        return jnp.ones(count) * scale * (z if kind == "plain" else -z)

    assert_estimates(mc.estimate(key, f, mc.Normal(1), 1000, args=(3, "other", 2.0)), -2)


def test_python_integers_in_args_do_not_overflow(key):
    def f(z, m, power, huge, switch):
        return z * jnp.array([1 / (m * m), 10.0**power, 2**-power, huge / 1e10, switch is True])

    estimate = mc.estimate(key, f, mc.Normal(1), 1000, args=(100_000, 10, 10**10, True))
    assert_estimates(estimate, np.array([1e-10, 1e10, 2**-10, 1, 1]))


@pytest.mark.thorough
def test_rewritten_operations_keep_their_meaning(key, x64):
    def f(x):
        paths = jnp.cumsum(x, 1), jax.lax.cumprod(x, 0, reverse=True), jnp.cumsum(x > 1)
        return *paths, x.max(0), x.min(), x.prod(1), jnp.log(x).sum(), jnp.log1p(x), (x > 1).sum()

    dist = mc.Uniform(0, np.full((3, 4), 2))
    expected = jax.tree.map(
        lambda x: x.astype(float).mean(0), jax.jit(jax.vmap(f))(dist.sample(key, 1000))
    )
    for ours, theirs in zip(mc.estimate(key, f, dist, 1000).value, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_integrals_over_all_kinds_of_sides(key, dtype):
    lower, upper = [-1, 1, -np.inf, -np.inf], [2, np.inf, 0.5, np.inf]
    exact = np.prod(stats.norm.cdf(upper) - stats.norm.cdf(lower))

    def density(x):
        return jnp.exp(mc.Normal(np.zeros(4)).log_prob(x))

    assert_estimates(mc.integrate(key, density, lower, upper, 1e6), exact)


@pytest.mark.thorough
def test_an_integral_with_traced_bounds_a_proposal_and_a_control(key):
    def run(lower, upper):
        control = mc.Control(lambda x: jnp.exp(-x), jnp.exp(-lower) - jnp.exp(-upper))
        options = {"proposal": mc.Exponential(0.5), "controls": control}
        return mc.integrate(key, lambda x: x * jnp.exp(-x), lower, upper, 1e5, **options)

    estimates = jax.vmap(run)(jnp.array([0.0, 1.0]), jnp.array([1.0, np.inf]))
    assert_estimates(estimates, np.array([1 - 2 / math.e, 2 / math.e]))


@pytest.mark.thorough
def test_intervals_cover_at_small_n_and_for_small_counts():
    small = replicate(lambda key: mc.estimate(key, lambda z: z, mc.Normal(), 4), 4000)
    assert 0.935 < coverage(small, 0) < 0.965
    counts = replicate(lambda key: mc.estimate(key, lambda u: u < 0.005, mc.Uniform(), 1000), 4000)
    assert coverage(counts, 0.005) > 0.935
    np.testing.assert_allclose(jax.jit(small.interval)(0.9), small.interval(0.9), atol=1e-4)
    with pytest.raises(ValueError, match="`level`.*0.95"):
        small.interval(95)


@pytest.mark.thorough
def test_memory_does_not_grow_with_n(key):
    def loss(loc, n):
        return mc.estimate(key, jnp.exp, mc.Normal(), n, proposal=mc.Normal(loc)).variance

    def scratch(n):
        compiled = jax.jit(jax.value_and_grad(loss), static_argnums=1).lower(0.5, n).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(2**30) < 1.1 * scratch(2**23)


@pytest.mark.thorough
def test_a_function_with_large_intermediates_gets_small_chunks(key):
    data = jnp.linspace(-1, 1, 100_000)
    run = jax.jit(lambda: mc.estimate(key, lambda z: jnp.cos(z * data).sum(), mc.Normal(), 1e6))
    assert run.lower().compile().memory_analysis().temp_size_in_bytes < 2**28


def branching(x):
    return x if x > 0 else 0.0


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"key": 0}, TypeError, r"`key`.*jax.random.key\(seed\)"),
        ({"key": np.zeros((3, 2), np.uint32)}, ValueError, "`key`.*vmap"),
        ({"n": 1}, ValueError, "`n`.*at least 2"),
        ({"n": 10.5}, ValueError, "`n` must be a whole number"),
        ({"n": np.inf}, ValueError, "`n` must be a whole number"),
        ({"n": "100"}, TypeError, "`n` must be a whole number"),
        ({"chunk_size": 0}, ValueError, "`chunk_size`"),
        ({"gradient": "exact"}, ValueError, "`gradient` must be one of"),
        ({"dist": "normal"}, TypeError, "`dist` must be a jaxmc distribution"),
        ({"proposal": mc.Normal([0, 0])}, ValueError, r"`proposal`.*\(2,\).*target's shape"),
        ({"f": 3}, TypeError, "`f` must be a function"),
        ({"f": np.exp}, TypeError, "`f`.*NumPy.*jax.numpy"),
        ({"f": lambda x: math.exp(x)}, TypeError, "`f`.*`math`.*jax.numpy"),
        ({"f": branching}, TypeError, "`f` branches.*jnp.where"),
        ({"f": lambda x: None}, TypeError, "`f` must return"),
        ({"controls": [abs]}, TypeError, "`controls` must be"),
        ({"controls": mc.Control(np.exp, 1)}, TypeError, r"`controls\[0\].fn`.*NumPy"),
        ({"controls": mc.Control(abs, [1, 2])}, ValueError, r"`controls\[0\].mean` has shape"),
        ({"controls": mc.Control(abs, 1, [1, 2])}, ValueError, r"`controls\[0\].coefficient`"),
        ({"controls": mc.Control(abs, 1), "n": 2}, ValueError, "`n` must be at least 3"),
        ({"dist": jax.tree.map(jnp.negative, mc.Normal())}, ValueError, "`scale` must be positive"),
    ],
)
def test_bad_input(change, error, message, key):
    with pytest.raises(error, match=message):
        mc.estimate(**({"key": key, "f": abs, "dist": mc.Normal(), "n": 100} | change))


def test_bad_bounds_and_a_traced_n(key):
    for lower, upper in [(1, 1 + 1e-10), (0, np.nan)]:
        with pytest.raises(ValueError, match="`upper` must (stay apart|be a number)"):
            mc.integrate(key, abs, lower, upper, 100)
    with pytest.raises(TypeError, match="`n`.*static"):
        jax.jit(lambda n: mc.estimate(key, abs, mc.Normal(), n))(100)
