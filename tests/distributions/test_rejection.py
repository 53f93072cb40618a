import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import SMALLEST_P, assert_estimates, assert_mean

N = 100_000


def two_humps(x):
    return mc.Mixture([mc.Normal(-2, 1), mc.Normal(1, 1)], [0.25, 0.75]).log_prob(x)


def standard(x):
    return -(x**2) / 2


TABLE = {
    "humps": (
        two_humps,
        lambda: mc.Normal(1, 2.5),
        1.88208606,
        0.531325,
        lambda x: stats.norm.cdf(x, -2) / 4 + 0.75 * stats.norm.cdf(x, 1),
    ),
    "normal": (lambda x: mc.Normal().log_prob(x), mc.Laplace, 1.31548925, 0.760173, stats.norm.cdf),
    "beta": (
        lambda x: jnp.log(x**2 * (1 - x) ** 3),
        mc.Uniform,
        0.03456,
        0.482253,
        stats.beta(3, 4).cdf,
    ),
}


def assert_rate(rate, exact, candidates):
    assert abs(rate - exact) < 4.5 * math.sqrt(exact * (1 - exact) / candidates)


@pytest.mark.thorough
@pytest.mark.parametrize("row", TABLE)
def test_the_bound_the_acceptance_and_the_law(row, key, dtype):
    log_density, proposal, bound, acceptance, cdf = TABLE[row]
    dist = mc.Rejection(log_density, proposal())
    assert bound <= dist.bound < bound * (1 + 5e-5)
    assert_rate(dist.acceptance_rate, acceptance, 49_152)
    draws, info = dist.sample_with_info(key, N)
    assert info.ok and draws.shape == (N,) and stats.kstest(draws, cdf).pvalue > SMALLEST_P
    assert_rate(info.acceptance_rate, acceptance, info.candidates)


@pytest.mark.thorough
def test_a_draw_depends_on_its_key_and_index_alone(key):
    def build(loc):
        return mc.Rejection(lambda x: standard(x - loc), mc.Cauchy(), bound=20)

    many = jax.jit(jax.vmap(lambda loc: build(loc).sample(key, 5001)))(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(build(1.0).sample_with_info(key, 77)[0], many[1, :77], rtol=1e-5)
    assert_mean(many.T, [0, 1])


@pytest.mark.thorough
def test_several_dimensions_in_an_estimate(key):
    ball = mc.Rejection(
        lambda x: jnp.where(x @ x < 1, x[0] * 0, -jnp.inf), mc.Normal(np.zeros(4), 0.5)
    )
    assert ball.bound == pytest.approx(math.exp(2) * (math.pi / 2) ** 2, rel=2e-4)
    assert_estimates(mc.estimate(key, lambda x: x @ x, ball, N), 4 / 6)


@pytest.mark.thorough
def test_the_search_passes_a_broad_lower_peak():
    def log_density(x):
        return jnp.logaddexp(standard(x), standard((x - 7) / 0.02) - 3)

    exact = math.exp(-3) / stats.norm(0, 2).pdf(7)
    assert mc.Rejection(log_density, mc.Normal(0, 2)).bound == pytest.approx(exact, rel=2e-3)


@pytest.mark.thorough
def test_a_squeeze_saves_evaluations_and_changes_no_draw(key):
    seen = []

    def counted(x):
        def on_host(x):
            seen.append(x.size)
            return standard(np.asarray(x))

        return jax.pure_callback(
            on_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )

    squeezed = mc.Rejection(counted, mc.Laplace(), log_squeeze=lambda x: jnp.log(1 - x**2 / 2))
    seen.clear()
    draws, info = jax.device_get(squeezed.sample_with_info(key, N))
    plain = mc.Rejection(standard, mc.Laplace(), log_bound=squeezed.log_bound)
    np.testing.assert_array_equal(draws, plain.sample(key, N))
    needed = 1 - (4 * math.sqrt(2) / 3) / (2 * math.exp(0.5))
    assert sum(seen) == info.evaluations
    assert needed - 0.01 < info.evaluations / info.candidates < needed + 0.03


@pytest.mark.thorough
def test_a_bound_that_breaks_later_is_never_quiet(key):
    dist = mc.Rejection(standard, mc.Laplace())
    hidden = jax.tree.map(lambda leaf: leaf, dist)
    lowered = dist.log_bound - 0.1
    vars(hidden).update(log_bound=lowered, _survey=dist._survey._replace(log_peak=lowered))
    with pytest.raises(ValueError, match="broke the bound"):
        hidden.sample(key, 1000)
    draws, info = hidden.sample_with_info(key, 1000)
    assert not info.ok and np.isnan(draws).all()
    with pytest.warns(mc.ReliabilityWarning, match="broke the bound"):
        mc.estimate(key, lambda x: x > 0, hidden, 1000)


@pytest.mark.thorough
def test_under_jit_a_hopeless_sampler_ends_with_a_flag(key):
    run = jax.jit(
        lambda loc: mc.estimate(
            key, abs, mc.Rejection(lambda x: standard(x - loc), mc.Normal()), 1e6
        )
    )
    assert run(30.0).status == mc.Status.INVALID_PARAMETER
    assert run(0.0).ok


LOG_CONCAVE = [
    (standard, -np.inf, np.inf, stats.norm()),
    (lambda x: standard((x - 300) / 0.5) - 1e3, -np.inf, np.inf, stats.norm(300, 0.5)),
    (standard, 10, np.inf, stats.truncnorm(10, np.inf)),
    (lambda x: 2 * jnp.log(x) - x, 0, np.inf, stats.gamma(3)),
    (lambda x: 2 * jnp.log(x) - x, -np.inf, np.inf, stats.gamma(3)),
    (lambda x: 0.2 * jnp.log(x) + 3 * jnp.log1p(-x), 0, 1, stats.beta(1.2, 4)),
    (lambda x: -abs(x), -np.inf, np.inf, stats.laplace()),
    (lambda x: 0 * x, 2, 5, stats.uniform(2, 3)),
    (lambda x: -x - jnp.exp(-x), -np.inf, np.inf, stats.gumbel_r()),
]


@pytest.mark.thorough
def test_adaptive_rejection(key, dtype):
    functions, lows, highs, twins = zip(*LOG_CONCAVE, strict=True)

    def run(case):
        index, low, high = case
        dist = mc.AdaptiveRejection(lambda x: jax.lax.switch(index, functions, x), low, high)
        draws, info = dist.sample_with_info(key, N)
        return draws, info, dist.history, dist.log_prob(draws[:50])

    cases = jnp.arange(len(twins)), jnp.array(lows), jnp.array(highs)
    draws, info, history, log_prob = jax.device_get(jax.lax.map(run, cases))
    assert info.ok.all() and info.acceptance_rate.min() > 0.995
    assert np.all(info.evaluations < 0.05 * N) and history[0, 0] < 0.1 < 0.99 < history[:, -1].min()
    for row, logs, twin in zip(draws.astype(float), log_prob, twins, strict=True):
        assert stats.kstest(row, twin.cdf).pvalue > SMALLEST_P
        np.testing.assert_allclose(
            logs, twin.logpdf(row[:50]), atol=3e-4 if dtype is np.float32 else 1e-7
        )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Rejection(mc.Cauchy().log_prob, mc.Normal()), "no bound exists"),
        (lambda: mc.Rejection(standard, mc.Laplace(), 3), r"`bound` must be at least.*exp\(1.193"),
        (lambda: mc.Rejection(standard, mc.Laplace(), 1e9), "acceptance rate is below"),
        (lambda: mc.Rejection(standard, mc.Laplace(), -1), "one positive `bound`"),
        (
            lambda: mc.Rejection(standard, mc.Laplace(), log_squeeze=lambda x: 0 * x),
            "`log_squeeze`",
        ),
        (lambda: mc.Rejection(jnp.log, mc.Normal()), "`log_density` must be a number or -inf"),
        (lambda: mc.AdaptiveRejection(two_humps), "must be concave"),
        (lambda: mc.AdaptiveRejection(lambda x: -3 * jnp.log1p(x**2 / 5)), "must be concave"),
        (lambda: mc.AdaptiveRejection(lambda x: -x), "fall off on each side"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
