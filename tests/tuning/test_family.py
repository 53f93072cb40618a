"""One network serves a whole family, and every member is right or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.checks import assert_estimates, coverage

NORMAL, LEVELS = mc.Normal(), (mc.Uniform(0, 6),)
N = 2**13


def exceeds(z, level):
    return z > level


def members(tuned, f, dist, *args, n=N):
    def run(key, *args):
        member, law = tuned.at(*args), dist(*args) if callable(dist) else dist
        method = {"proposal": member.proposal, "controls": member.controls}
        return mc.estimate(key, f, law, n, args=args, **method)

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(1), len(args[0])), *args)


def relative_variances(found):
    return np.asarray(found.stderr / found.value, float) ** 2 * found.n


@pytest.fixture(scope="module")
def tails():
    return mc.tune(jax.random.key(0), exceeds, NORMAL, over=LEVELS, proposal="shift", steps=600)


def test_each_member_has_its_own_best_shift(tails):
    levels = np.linspace(0, 6, 200)
    found = members(tails, exceeds, NORMAL, levels)
    assert_estimates(found, stats.norm.sf(levels))
    assert coverage(found, stats.norm.sf(levels)) > 0.9
    best = np.exp(levels**2 + stats.norm.logsf(2 * levels) - 2 * stats.norm.logsf(levels)) - 1
    assert np.all(relative_variances(found) < 1.3 * best + 0.3)
    assert tails.ok and "relative variance" in repr(tails)
    assert tails.n == (600 + 8 * 20) * 4096 + 2048 * 256


def test_bad_input(tails, key):
    for args in [(), (1.0, 2.0), (np.ones(3),), ({"level": 1.0},)]:
        with pytest.raises(ValueError, match=r"shapes args\[0\]: \(\)"):
            tails.at(*args)
    with pytest.raises(AttributeError, match=r"tuned.at\(\*args\).proposal"):
        _ = tails.proposal
    for error, message, options in [
        (TypeError, "a law of numbers", {"over": (1.0,)}),
        (TypeError, "a law of numbers", {"over": mc.RandomKey()}),
        (TypeError, "2 more arguments", {"over": LEVELS * 2}),
        (TypeError, "takes the place of `args`", {"over": LEVELS, "args": 1.0}),
        (TypeError, "needs `over`", {"args": 1.0, "network": jnp.sin}),
        (TypeError, "floats to train", {"over": LEVELS, "network": jnp.sin}),
        (
            ValueError,
            r"one of 2; it gives the shape \(3,\)",
            {"over": LEVELS, "network": line(1, 3)},
        ),
        (ValueError, "vector of 1 numbers.*fails", {"over": LEVELS, "network": line(2, 2)}),
    ]:
        with pytest.raises(error, match=message):
            mc.tune(key, exceeds, NORMAL, **options)


def line(inputs, outputs):
    def apply(slopes, offsets, x):
        return x @ slopes + offsets

    return jax.tree_util.Partial(apply, jnp.zeros((inputs, outputs)), jnp.zeros(outputs))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_outside_its_range_a_member_is_right_or_flagged(key):
    tuned = mc.tune(key, exceeds, NORMAL, over=mc.Uniform(5, 7))
    levels = np.linspace(-3, 12, 301)
    found = members(tuned, exceeds, NORMAL, levels)
    assert found.ok[(levels > 0) & (levels < 7.5)].mean() > 0.95
    assert_estimates(found[np.flatnonzero(found.ok)], stats.norm.sf(levels[found.ok]))
    assert relative_variances(found)[(levels > 5) & (levels < 7)].max() < 3


@pytest.mark.thorough
def test_a_member_has_derivatives_and_is_exported_and_stored(tails, key, tmp_path):
    def chance(level, tuned):
        return mc.estimate(key, exceeds, NORMAL, N, args=level, proposal=tuned.at(level).proposal)

    slope = jax.jit(jax.grad(lambda level, tuned: chance(level, tuned).value))(5.0, tails)
    np.testing.assert_allclose(slope, -stats.norm.pdf(5), 1e-3)
    mc.save(tmp_path / "family", tails)
    assert chance(5.0, mc.load(tmp_path / "family")).value == chance(5.0, tails).value
    tune = jax.jit(lambda key: mc.tune(key, exceeds, NORMAL, over=LEVELS).at(2.0).fitted.loc)
    assert "callback" not in jax.export.export(tune, platforms=["cuda"])(key).mlir_module()


@pytest.mark.thorough
def test_a_law_that_depends_on_dependent_arguments(key, tmp_path):
    def law(shape, level):
        return mc.Gamma(shape, 1)

    def f(x, shape, level):
        return x > level

    over = mc.Joint([mc.Uniform(1, 5), mc.Uniform(5, 30)], [[1, 0.5], [0.5, 1]])
    mc.save(tmp_path / "family", mc.tune(key, f, law, over=over, steps=500))
    tuned, args = mc.load(tmp_path / "family", functions=[law]), over.sample(key, 50)
    found = members(tuned, f, law, *args)
    assert_estimates(found, special.gammaincc(*np.asarray(args, float)))
    assert isinstance(tuned.at(2.0, 9.0).fitted, mc.Gamma)
    assert relative_variances(found).max() < 4


@pytest.mark.thorough
@pytest.mark.parametrize(("family", "most"), [("mixture", 2.5), ("low_rank", 40), ("diagonal", 60)])
@pytest.mark.sweep
def test_two_regions_that_turn_with_the_arguments(key, family, most):
    def f(z, market, name):
        return abs(z[0] * jnp.cos(market["angle"]) + z[1] * jnp.sin(market["angle"])) > market[name]

    pair, over = mc.Normal(np.zeros(2), 1), {"angle": mc.Uniform(0, 1), "level": mc.Uniform(1, 4)}
    tuned = mc.tune(key, f, pair, over=(over, "level"), proposal=family)

    def run(key, market):
        proposal = tuned.at(market, "level").proposal
        return mc.estimate(key, f, pair, N, args=(market, "level"), proposal=proposal)

    markets = mc.Joint(over).sample(key, 50)
    found = jax.jit(jax.vmap(run))(jax.random.split(key, 50), markets)
    assert_estimates(found, 2 * stats.norm.sf(markets["level"]))
    assert relative_variances(found).max() < most


def either(z, level):
    return (z[0] > level) | (z[1] > level + 0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"args": 5.0}, {"over": mc.Uniform(4, 6)}], ids=str)
def test_a_shift_that_leaves_one_of_two_regions_is_flagged(key, options):
    with pytest.warns(mc.ReliabilityWarning, match='proposal="mixture"'):
        tuned = mc.tune(key, either, mc.Normal(np.zeros(10), 1), proposal="shift", **options)
    assert tuned.status == mc.Status.LOST_REGION


@pytest.mark.thorough
def test_a_second_region_in_a_hundredth_of_a_family_is_flagged(key):
    def f(z, level, place):
        return (z[0] > level) | ((z[1] > level + 0.1) & (place < 0.01))

    over = mc.Uniform(3, 5), mc.Uniform(0, 1)
    with pytest.warns(mc.ReliabilityWarning, match='proposal="mixture"'):
        tuned = mc.tune(key, f, mc.Normal(np.zeros(10), 1), over=over, proposal="shift")
    assert tuned.status == tuned.at(4.0, 0.005).status == mc.Status.LOST_REGION


@pytest.mark.thorough
def test_a_law_of_the_user_s_own_whose_best_parameter_lies_at_its_edge(key):
    class Triangle(mc.Distribution):
        mode: float

        def from_uniform(self, u):
            rising, falling = jnp.sqrt(u * self.mode), jnp.sqrt((1 - u) * (1 - self.mode))
            return jnp.where(u < self.mode, rising, 1 - falling)

        def log_density(self, x):
            end = jnp.where(x < self.mode, 0, 1)
            return jnp.log(2 * (x - end) / (self.mode - end))

        def support(self):
            return 0.0, 1.0

    def f(x, centre):
        return jnp.exp(-200 * (x - centre) ** 2)

    tuned = mc.tune(key, f, mc.Uniform(0, 1), over=mc.Uniform(0, 1), proposal=Triangle(0.5))
    found = jax.vmap(tuned.at)(jnp.array([0, 0.5, 1, np.nan]))
    np.testing.assert_allclose(found.fitted.mode[:3], [0, 0.5, 1], atol=0.1)
    assert found.ok[:3].all() and found[3].fitted.mode == 0.5


@pytest.mark.thorough
def test_coefficients_that_span_many_powers_of_ten(key):
    def f(z, rate, log_size):
        return jnp.exp(log_size + rate * z)

    square = mc.Control(lambda z, rate, _: (z + rate) ** 2, lambda rate, _: 1 + rate**2)
    controls, over = [mc.Control(lambda z: z, 0), square], (mc.Uniform(0.3, 0.6), mc.Uniform(-9, 9))
    tuned = mc.tune(key, f, NORMAL, over=over, controls=controls)
    rates, log_sizes = np.linspace(0.3, 0.6, 30), np.linspace(9, -9, 30)
    found = members(tuned, f, NORMAL, rates, log_sizes, n=2**17)
    assert tuned.at(0.4, 0.0).proposal is None and tuned.at(2.0, 0.0).controls[0].coefficient == 0
    assert_estimates(found, np.exp(log_sizes + rates**2 / 2))
    least = np.expm1(rates**2) - rates**2 - rates**4 / 2
    ratios = relative_variances(found) / least
    assert np.median(ratios) < 1.3 and ratios.max() < 10


@pytest.mark.thorough
def test_a_posterior_for_any_data(key):
    def posterior(y):
        return mc.Posterior(mc.Normal(np.zeros(2), 1), lambda x: -50 * jnp.sum((x - y) ** 2))

    def f(x, y):
        return x

    over = mc.Normal(np.zeros(2), 1)
    tuned, data = mc.tune(key, f, posterior, over=over), over.sample(key, 20)
    found = members(tuned, f, posterior, data)
    assert_estimates(found, np.asarray(data) / 1.01)
    assert found.ess.min() > 0.7 * N


@pytest.mark.thorough
def test_an_equinox_network_and_a_line_search(key, tmp_path):
    equinox = pytest.importorskip("equinox")
    network = equinox.nn.MLP(1, 1, 16, 1, key=key)
    options = {"over": LEVELS, "proposal": "shift", "network": network}
    tuned = jax.jit(lambda key: mc.tune(key, exceeds, NORMAL, **options))(key)
    mc.save(tmp_path / "family", tuned)
    with pytest.raises(ValueError, match="_network.tree"):
        mc.load(tmp_path / "family")
    loaded = mc.load(tmp_path / "family", functions=[network])
    assert loaded.at(5.0).fitted.scores.loc == pytest.approx(5.1, abs=0.15)

    options = {"over": mc.Uniform(0, 1), "network": line(1, 1), "frozen": "scale", "steps": 20}
    tuned = mc.tune(key, lambda z, a: jnp.exp(a * z), NORMAL, optimizer=optax.lbfgs(), **options)
    assert tuned.at(0.8).fitted.loc == pytest.approx(0.8, abs=0.1)


@pytest.mark.thorough
def test_a_plot_of_the_variance_ratio(tails, key):
    levels = np.linspace(1, 5, 5)
    ax = mc.plot.variance_ratio(key, exceeds, tails, (levels,))
    chances = stats.norm.sf(levels)
    best = np.exp(levels**2) * stats.norm.sf(2 * levels) - chances**2
    np.testing.assert_allclose(ax.lines[0].get_ydata(), chances * (1 - chances) / best, 0.2)
    with pytest.raises(ValueError, match="one or two"):
        mc.plot.variance_ratio(key, exceeds, tails, (1.0,))


@pytest.mark.thorough
def test_a_batch_of_tunings_has_members(key):
    def tune(level):
        return mc.tune(key, exceeds, NORMAL, args=level, steps=20)

    batch = jax.vmap(tune)(jnp.array([2.0, 4.0]))
    assert [round(float(member.fitted.loc)) for member in batch] == [2, 4]
    with pytest.raises(TypeError, match="jax.vmap"):
        batch[0][0]
