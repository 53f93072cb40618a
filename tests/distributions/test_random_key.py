import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates

# "key" sorts first, and must still leave the first coordinates to "x".
INPUTS = mc.Joint({"key": mc.RandomKey(), "x": mc.Normal(0, 1)})


def arrivals(key, horizon=3.0):
    """A Poisson count, from a loop with a random number of steps."""

    def wait(state):
        key, time, count = state
        key, own = jax.random.split(key)
        return key, time + jax.random.exponential(own), count + 1

    return jax.lax.while_loop(lambda state: state[1] < horizon, wait, (key, 0.0, -1))[2]


def noisy(x):
    return x["x"] + 0.3 * jax.random.normal(x["key"])


def test_a_simulator_with_a_random_number_of_steps(key, dtype):
    estimate = mc.estimate(key, lambda key: arrivals(key) ** np.array([1, 2]), mc.RandomKey(), 1e5)
    assert_estimates(estimate, np.array([3, 12]))


def test_keys_do_not_repeat_and_their_bits_are_even(key):
    words = np.asarray(jax.random.key_data(mc.RandomKey().sample(key, 2**18)))
    assert len(np.unique(words, axis=0)) == 2**18
    ones = np.unpackbits(words.view(np.uint8), axis=1).mean(axis=0)
    assert abs(ones - 0.5).max() < 4.5 * 0.5 / 2**9


def test_the_other_parts_keep_the_first_sobol_coordinates(key):
    def run(f, law):
        return mc.estimate(key, f, law, 2**12, points=mc.Sobol())

    alone = run(jnp.cos, mc.Normal(0, 1))
    assert run(lambda x: jnp.cos(x["x"]), INPUTS).value == pytest.approx(
        float(alone.value), rel=1e-6
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "points", [mc.Antithetic(), mc.Stratified(), mc.LatinHypercube(), mc.Sobol()], ids=str
)
def test_keys_are_independent_of_each_other_and_of_the_rest(key, points):
    law = mc.Joint([mc.RandomKey(), INPUTS])

    def products(x):
        first, second = jax.random.normal(x[0]), jax.random.normal(x[1]["key"])
        return jnp.array([first * second, first * x[1]["x"], second * x[1]["x"], first**2])

    assert_estimates(mc.estimate(key, products, law, 2**15, points=points), np.array([0, 0, 0, 1]))


RARE = stats.norm.sf(4 / np.hypot(1, 0.3))


@pytest.mark.thorough
@pytest.mark.parametrize("proposal", [None, "diagonal"])
def test_a_tuned_proposal_moves_the_other_parts(key, proposal):
    tuned = mc.tune(key, lambda x: noisy(x) > 4, INPUTS, proposal=proposal)
    estimate = mc.estimate(key, lambda x: noisy(x) > 4, INPUTS, 2**15, proposal=tuned.proposal)
    assert_estimates(estimate, RARE)
    assert estimate.stderr < 0.03 * RARE


@pytest.mark.thorough
def test_a_proposal_does_not_change_the_keys(key):
    def noise(shift):
        proposal = mc.NormalScores(INPUTS, mc.Normal([shift], 1))
        draws = mc.simulate(
            key, lambda x: jax.random.normal(x["key"]), INPUTS, 64, proposal=proposal
        )
        return draws.values

    np.testing.assert_array_equal(noise(0.0), noise(1.5))


@pytest.mark.thorough
def test_tail_probability_of_a_noisy_score(key):
    estimate = mc.tail_probability(key, noisy, INPUTS, 2**15, threshold=4)
    assert_estimates(estimate, RARE)
    assert estimate.stderr < 0.03 * RARE and estimate.failure_point is None


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_tail_probability_of_a_noisy_score_on_many_keys(key):
    keys = jax.random.split(key, 15)
    runs = [mc.tail_probability(each, noisy, INPUTS, 2**15, threshold=4) for each in keys]
    unflagged = [run for run in runs if run.ok]
    assert len(unflagged) > len(runs) / 2
    for run in unflagged:
        assert_estimates(run, RARE)
    # The best proposal gives 0.019, and an error from seven replicates is itself off by 30%.
    assert np.median([run.stderr for run in runs]) < 0.03 * RARE
    assert runs[0].failure_point is None


@pytest.mark.thorough
def test_auto_and_few_calls(key):
    assert_estimates(mc.auto(key, arrivals, mc.RandomKey(), 2**14), 3)
    assert_estimates(mc.auto(key, lambda x: jnp.exp(2 * noisy(x)), INPUTS, 2**15), np.exp(2.18))
    assert_estimates(mc.tail_probability(key, noisy, INPUTS, 1000), 0.5)


@pytest.mark.thorough
def test_a_host_function_gets_a_seed(key):
    f = mc.on_host(lambda words: np.random.default_rng(words).exponential(), batched=False)
    assert_estimates(mc.estimate(key, f, mc.RandomKey(), 2000), 1)


class Arrivals:
    def sample(self, key):
        return arrivals(key)


def test_an_object_with_sample_alone_is_a_law(key):
    law = mc.Joint({"count": Arrivals(), "size": mc.Exponential(0.5)})
    estimate = mc.estimate(key, lambda x: x["count"] * x["size"], law, 2**14, points=mc.Sobol())
    assert_estimates(estimate, 6)
    with pytest.raises(TypeError, match="no normalised density"):
        mc.estimate(key, abs, mc.Poisson(3), 100, proposal=Arrivals())


@pytest.mark.thorough
def test_such_a_law_has_derivatives_by_args(key):
    def run(key, scale):
        return mc.estimate(key, lambda x, a: a * x, Arrivals(), 1000, args=(scale,))

    assert_estimates(mc.sensitivity(key, run, 2.0, method="autodiff"), 3)


def test_errors_and_the_flag_for_a_fixed_key_point_here(key):
    with pytest.raises(TypeError, match="returns a key"):
        mc.simulate(key, lambda x: x, INPUTS, 10)
    with pytest.raises(TypeError, match="Joint of their own"):
        mc.Joint({"key": mc.RandomKey(), "x": mc.Normal([0, 0], 1)}, np.eye(2))
    with pytest.warns(mc.ReliabilityWarning, match="RandomKey"):
        mc.estimate(key, lambda z: z + jax.random.normal(key), mc.Normal(), 100)


@pytest.mark.thorough
def test_a_diffrax_solve_and_its_derivative(key):
    diffrax = pytest.importorskip("diffrax")

    def square_at_1(key, pull):
        noise = diffrax.VirtualBrownianTree(0, 1, 1e-3, (), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: -pull * y),
            diffrax.ControlTerm(lambda t, y, _: 1.0, noise),
        )
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / 8, 0.0).ys[0] ** 2

    def exact(pull):
        return jnp.sum((1 - pull / 8) ** (2 * jnp.arange(8))) / 8

    def run(key, pull):
        return mc.estimate(key, square_at_1, mc.RandomKey(), 2000, args=(pull,))

    assert_estimates(run(key, 1.0), exact(1.0))
    assert_estimates(mc.sensitivity(key, run, 1.0, replicates=8), jax.grad(exact)(1.0))


@pytest.mark.thorough
def test_a_run_that_ignores_its_key_is_flagged(key):
    def run(_, scale):
        return mc.estimate(key, lambda z: scale * jnp.exp(z), mc.Normal(), 100)

    with pytest.warns(mc.ReliabilityWarning, match="does not use the key"):
        mc.sensitivity(key, run, 1.0)
    assert not jax.jit(lambda key: mc.sensitivity(key, run, 1.0).ok)(key)
