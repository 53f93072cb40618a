"""Functions of estimates, and arithmetic on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import assert_estimates, coverage, replicate

MEANS = np.array([np.exp(1 / 8), 2.0])
COVARIANCE = np.array([[np.exp(1 / 2) - np.exp(1 / 4), MEANS[0] / 2], [MEANS[0] / 2, 1]])
N = 4000


def pair(z):
    return jnp.stack([jnp.exp(z / 2), 2 + z])


def run(key, **options):
    return mc.estimate(key, pair, mc.Normal(), N, **{"covariance": True} | options)


def ratio(value):
    return value[0] / value[1]


def exact_error(slopes):
    return np.sqrt(slopes @ COVARIANCE @ slopes / N)


@pytest.fixture(scope="module")
def single():
    return run(jax.random.key(0))


@pytest.fixture(scope="module")
def batch():
    return replicate(run, 1000)


def test_a_ratio_has_the_error_of_the_delta_method(single):
    error = exact_error(np.array([1, -ratio(MEANS)]) / MEANS[1])
    for result in (single.apply(ratio), single[0] / single[1]):
        assert_estimates(result, ratio(MEANS))
        assert result.stderr == pytest.approx(error, rel=0.1)


def test_results_stay_linked_to_their_run(single):
    steps = (2 * single[0] - single[1] + 1) / single[1]
    whole = single.apply(lambda x: (2 * x[0] - x[1] + 1) / x[1])
    assert steps.stderr == pytest.approx(float(whole.stderr), rel=1e-3)
    assert (single[0] - single[0]).stderr < 1e-3 * single[0].stderr


def test_intervals_cover_under_jit(batch):
    results = jax.jit(jax.vmap(lambda estimate: estimate.apply(ratio)))(batch)
    assert results.ok.all() and 0.93 <= coverage(results, ratio(MEANS)) <= 0.97


def test_independent_members_add_in_squares(batch):
    total = batch.apply(lambda x: x.sum())
    assert_estimates(total, 1000 * MEANS.sum())
    assert total.stderr == pytest.approx(np.sqrt(1000) * exact_error(np.ones(2)), rel=0.02)


@pytest.mark.thorough
def test_members_that_share_a_key_add_up(key):
    def member(key, scale):
        return mc.estimate(key, lambda z: scale * z + 1, mc.Normal(), N)

    keys = jax.random.split(key, 2)[np.arange(20) % 2]
    members = jax.vmap(member)(keys, jnp.ones(20))
    for total in (members.apply(jnp.sum), jax.jit(lambda x: x.apply(jnp.sum))(members)):
        assert total.stderr == pytest.approx(np.sqrt(2 * 10**2 / N), rel=0.05)


@pytest.mark.thorough
def test_an_unknown_correlation_counts_as_perfect(key, single):
    bare, other = run(key, covariance=False), run(jax.random.key(1))
    assert (bare[0] - bare[1]).stderr == pytest.approx(float(bare.stderr.sum()), rel=1e-4)
    assert (single[1] + bare[1]).stderr == pytest.approx(2 * float(bare.stderr[1]), rel=1e-3)
    assert (single[1] + other[1]).stderr == pytest.approx(np.sqrt(2 / N), rel=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("fn", [jnp.reciprocal, jnp.square, jnp.sign])
def test_a_bend_within_the_error_is_flagged(single, fn):
    near_zero = single[1] - single.value[1] + single.stderr[1]
    with pytest.warns(mc.ReliabilityWarning, match="^NONLINEAR"):
        assert near_zero.apply(fn).status == mc.Status.NONLINEAR
    assert single[1].apply(fn).ok


@pytest.mark.thorough
def test_a_flag_reaches_only_what_uses_its_value(key):
    with pytest.warns(mc.ReliabilityWarning):
        estimate = mc.estimate(key, lambda z: z > np.r_[0, 9], mc.Normal(), N)
    flags = estimate.apply(lambda x: {"first": 2 * x[0], "both": x.sum()}).flags
    assert (flags["first"], flags["both"]) == (0, mc.Status.NOTHING_SEEN)


@pytest.mark.thorough
def test_a_gradient_passes_through(key):
    def value(loc):
        return mc.estimate(key, pair, mc.Normal(loc), 2**12, points=mc.Sobol()).apply(ratio).value

    assert jax.grad(value)(1.0) == pytest.approx(np.exp(5 / 8) * (1 / 6 - 1 / 9), rel=0.01)


@pytest.mark.thorough
def test_a_stored_part_keeps_its_links(single, tmp_path):
    mc.save(tmp_path / "part", single[0])
    assert (mc.load(tmp_path / "part") / single[1]).stderr == (single[0] / single[1]).stderr


@pytest.mark.thorough
def test_values_that_part_on_a_rare_draw_do_not_cancel():
    def difference(key):
        both = mc.estimate(key, lambda z: z > np.r_[0, 0.002], mc.Normal(), 1000, covariance=True)
        return both[0] - both[1]

    assert coverage(replicate(difference, 200), 0.002 / np.sqrt(2 * np.pi)) > 0.93


@pytest.mark.thorough
def test_rounding_does_not_cancel(key):
    moments = mc.estimate(key, lambda x: x ** np.r_[1, 2], mc.Normal(1e3), 1e6, covariance=True)
    variance = moments.apply(lambda x: x[1] - x[0] ** 2)
    assert_estimates(variance, 1)
    assert (variance - moments[0]).stderr >= variance.stderr


@pytest.mark.thorough
def test_a_long_sum_stays_small():
    parts = [run(jax.random.key(seed), covariance=False)[1] for seed in range(40)]
    total = sum(parts)
    assert total.stderr == pytest.approx(np.sqrt(40 / N), rel=0.02)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(total + total)) < 1000
    with pytest.raises(ValueError, match="same key"):
        mc.merge([part + parts[0] for part in parts[1:3]])


def test_bad_functions(single):
    with pytest.raises(ZeroDivisionError):
        single / 0
    with pytest.raises(TypeError, match="Use jax.numpy"):
        single.apply(np.exp)
    with pytest.raises(ValueError, match="like parts"):
        single + single.apply(lambda x: {"total": x.sum()})
    with pytest.raises(TypeError, match="must be a function"):
        single.apply(2.0)
    with pytest.raises(TypeError, match="fn"):
        single.apply(lambda x: "text")
