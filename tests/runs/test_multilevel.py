import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._runs.multilevel import planning
from tests.checks import assert_estimates

thorough = pytest.mark.thorough


def table_of(means, variances, n=1e6, is_unreliable=False):
    count, variances = len(means), np.array(variances, float)[:, None]
    return planning.Table(
        np.full(count, n),
        2.0 ** np.arange(count),
        np.array(means, float)[:, None],
        np.sqrt(variances / n),
        variances,
        np.broadcast_to(is_unreliable, count),
    )


@pytest.mark.parametrize("decay", [2**0.5, 2])
def test_the_bias_is_the_rest_of_the_series(decay):
    table = table_of(decay ** -np.arange(6.0), 4.0 ** -np.arange(6))
    assert planning.remaining_bias(table).size == pytest.approx(decay**-5 / (decay - 1), rel=0.01)


def test_a_last_mean_near_0_does_not_hide_the_bias():
    table = table_of([1, 0.4, 0.2, 0.1, 0], 4.0 ** -np.arange(5))
    assert planning.remaining_bias(table).size > 0.04


def test_the_draws_follow_the_formula_of_giles():
    variances = 1 / np.array([2, 3, 4, 5])
    table, units = table_of(np.ones(4), variances, n=1000), np.full(4, 1000)
    ratios = np.sqrt(variances / table.cost)
    best = ratios * np.sum(np.sqrt(variances * table.cost)) / 0.02**2
    found = planning.next_units(table, units, np.array([0.02]), is_binary=False)
    assert found == pytest.approx(best, rel=0.05)
    assert np.sum(variances / found) == pytest.approx(0.02**2, rel=0.05)


def test_a_level_that_has_seen_nothing_gets_an_error_from_the_one_before():
    table = table_of([1, 0.1, 0.05, 0], [1, 0.5, 0.25, 0], is_unreliable=np.arange(4) == 3)
    assert planning.with_floors(table).stderr[3] ** 2 * 1e6 == pytest.approx(0.25 * 0.35)


@pytest.mark.thorough
def test_a_first_level_that_has_seen_nothing_gets_an_error_from_the_next(key):
    def level(number):
        return lambda z: 1e-2 * z / 2**number if number else 1.0 * (z > 3.6), mc.Normal()

    assert_estimates(mc.multilevel(key, level, atol=1e-5), stats.norm.sf(3.6))


def test_small_means_say_little_while_the_variances_hardly_fall():
    """These are a barrier's under Euler's scheme. The finer levels add up to 0.016."""
    means, variances = [0.0398, -0.00126, 0.00027, 0.00187], [0.038, 0.0125, 0.0099, 0.0079]
    assert planning.remaining_bias(table_of(means, variances, n=2e4)).size > 0.003


def squares(number):
    """Euler's scheme for dX = -X dt + dW from 1, and its square at time 1."""
    motion = mc.BrownianMotion(np.arange(1, 2 ** (number + 1) + 1) / 2 ** (number + 1))

    def end(dw):
        return jax.lax.scan(lambda x, noise: (x - x / len(dw) + noise, None), 1.0, dw)[0]

    def correction(w):
        dw = motion.increments(w)
        fine, coarse = end(dw), end(dw[::2] + dw[1::2]) * (number > 0)
        return {"mean": fine - coarse, "square": fine**2 - coarse**2}

    return correction, motion


EXACT = {"mean": np.exp(-1), "square": np.exp(-2) + (1 - np.exp(-2)) / 2}


def series(number):
    """The cheapest of levels, which all share one program."""
    weight = np.array([0.5**number])
    return (lambda z: (weight * (1 + z))[0]), mc.Normal(0, 1)


def test_a_series_with_its_table_and_its_file(key, tmp_path):
    estimate = mc.multilevel(key, series, atol=0.01)
    assert_estimates(estimate, 2)
    levels = estimate.levels
    assert estimate.stopped == "tolerance" and estimate.stderr <= 0.01
    assert levels.bias == pytest.approx(0.5 ** (len(levels.n) - 1), rel=0.5)
    assert estimate.stderr == pytest.approx(np.hypot(np.linalg.norm(levels.stderr), levels.bias))
    reach = 1.95 * np.linalg.norm(levels.stderr) + levels.bias
    assert estimate.interval()[1] - estimate.value > reach
    assert estimate.n == levels.n.sum() and levels.cost.tolist()[:3] == [1, 2, 4]
    np.testing.assert_allclose(levels.variance[:4], 0.25 ** np.arange(4), rtol=0.2)
    assert "cost of one" in str(estimate) and "bias about" in str(estimate)

    mc.save(tmp_path / "result", estimate)
    assert str(mc.load(tmp_path / "result")) == str(estimate)


@thorough
@pytest.mark.parametrize("points", [mc.IID(), mc.Sobol()], ids=str)
def test_an_euler_scheme_with_two_values(key, points):
    estimate = mc.multilevel(key, squares, rtol=0.01, points=points)
    assert_estimates(estimate, EXACT)
    assert all(estimate.stderr[name] <= 0.01 * estimate.value[name] for name in EXACT)


@thorough
@pytest.mark.parametrize("points", [mc.IID(), mc.Sobol()], ids=str)
def test_the_intervals_cover(points):
    runs = [mc.multilevel(jax.random.key(i), series, atol=0.02, points=points) for i in range(100)]
    assert np.mean([x.interval()[0] <= 2 <= x.interval()[1] for x in runs]) >= 0.9


@thorough
@pytest.mark.parametrize("points", [mc.Antithetic(), mc.LatinHypercube(), mc.Stratified()], ids=str)
@pytest.mark.sweep
def test_other_points(key, points):
    assert_estimates(mc.multilevel(key, series, atol=0.01, points=points), 2)


@thorough
def test_levels_that_draw_from_keys(key):
    def level(number):
        def correction(key):
            squares = jax.random.uniform(key, (2**number,)) / 2**number
            coarse = (squares[::2] + squares[1::2]).sum() if number else 0
            return squares.sum() - coarse + 0.25**number

        return correction, mc.RandomKey()

    assert_estimates(mc.multilevel(key, level, atol=0.005), 0.5 + 4 / 3)


@thorough
@pytest.mark.parametrize(
    ("f", "stopped", "message"),
    [
        (lambda z, weight: 1 + weight * z, "no convergence", "and not P_l"),
        (lambda z, weight: weight + z, "no coupling", "the same draw"),
    ],
)
def test_levels_that_do_not_converge_are_flagged_early(key, f, stopped, message):
    def level(number):
        weight = jnp.float32(0.5**number)
        return (lambda z: f(z, weight)), mc.Normal(0, 1)

    with pytest.warns(mc.ReliabilityWarning, match=message):
        estimate = mc.multilevel(key, level, atol=1e-3)
    assert estimate.stopped == stopped and estimate.n < 10**6


@thorough
@pytest.mark.parametrize(
    "limit", [{"max_level": 3}, {"max_n": 20_000}, {"max_seconds": 0}], ids=str
)
def test_a_limit_leaves_a_flag_and_an_error_that_holds_the_bias(key, limit):
    with pytest.warns(mc.ReliabilityWarning, match="NOT_CONVERGED"):
        estimate = mc.multilevel(key, series, atol=1e-3, **limit)
    assert estimate.stopped == next(iter(limit)) and estimate.n <= limit.get("max_n", np.inf)
    assert abs(estimate.value - 2) < 3 * estimate.stderr


@thorough
def test_a_value_that_is_not_finite_ends_the_run(key):
    with pytest.warns(mc.ReliabilityWarning, match="NONFINITE"):
        assert mc.multilevel(key, lambda _: (jnp.log, mc.Normal())).stopped == "failure"


@thorough
def test_a_broken_run_ends_with_the_bits_of_a_whole_one(key, tmp_path):
    whole, path = mc.multilevel(key, series, atol=0.01), tmp_path / "run"
    for _ in range(4):
        with pytest.warns(mc.ReliabilityWarning, match="NOT_CONVERGED"):
            part = mc.multilevel(key, series, atol=0.01, checkpoint=path, max_seconds=0)
    assert mc.load(path).n == part.n < whole.n
    resumed = mc.multilevel(key, series, atol=0.01, checkpoint=path)
    assert (resumed.value, resumed.stderr, resumed.n) == (whole.value, whole.stderr, whole.n)
    assert_estimates(mc.multilevel(key, series, atol=0.004, checkpoint=path), 2)

    before = path.read_bytes()
    with pytest.raises(ValueError, match="another"):
        mc.multilevel(key, lambda number: series(2 * number), checkpoint=path)
    with pytest.raises(ValueError, match="checkpoint of `multilevel`"):
        mc.converge(key, abs, mc.Normal(), checkpoint=path)
    assert path.read_bytes() == before


@thorough
def test_a_mesh_changes_the_result_only_by_rounding(key):
    mesh = jax.make_mesh((jax.device_count(),), ("draws",))
    plain, shared = (mc.multilevel(key, series, atol=0.02, mesh=x) for x in (None, mesh))
    assert shared.n == plain.n and abs(shared.value - plain.value) < 1e-5


def test_bad_arguments(key):
    with pytest.raises(TypeError, match="pair"):
        mc.multilevel(key, lambda number: abs)
    with pytest.raises(ValueError, match="above 0"):
        mc.multilevel(key, series, rtol=0)
    with pytest.raises(ValueError, match="max_level"):
        mc.multilevel(key, series, max_level=1)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: mc.multilevel(key, series))(key)
    with pytest.raises(ValueError, match="another shape"):
        mc.multilevel(key, lambda number: (abs, mc.Normal(np.zeros(number + 1))))
