import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import assert_estimates, coverage

thorough = pytest.mark.thorough
ANGLES = mc.Uniform(np.full(3, -np.pi), np.pi)
_ALONE, _SQUARE, _PAIR = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
FIRST = np.array([_ALONE, _SQUARE, 0]) / (_ALONE + _SQUARE + _PAIR)
TOTAL = np.array([_ALONE + _PAIR, _SQUARE, _PAIR]) / (_ALONE + _SQUARE + _PAIR)


def ishigami(x):
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


def test_ishigami(key, dtype):
    found = mc.sobol_indices(key, ishigami, ANGLES, 5 * 1024)
    assert_estimates(found.first, FIRST)
    assert_estimates(found.total, TOTAL)
    assert found.n == 5 * 1024 and found.total.stderr.max() < 1e-3
    assert "first" in repr(found) and "[2]" in repr(found) and "<table>" in found._repr_html_()


@thorough
def test_the_intervals_cover_where_no_polynomial_fits():
    def steps(x):
        return (x[0] > 0.3) * (1 + 2 * (x[1] > 0.5))

    def run(key):
        return mc.sobol_indices(key, steps, mc.Uniform(np.zeros(3), 1), 2000)

    found = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 200))
    exact = np.array([[0.84, 0.49, 0], [1.05, 0.7, 0]]) / 1.54
    for estimate, truth in zip((found.first, found.total), exact, strict=True):
        lower, upper = estimate.interval()
        assert np.mean((lower <= truth) & (truth <= upper)) > 0.92


@thorough
@pytest.mark.parametrize("skewed", [mc.LogNormal(0, 0.8), mc.Gamma(0.5, 0.5)], ids=str)
def test_the_intervals_cover_for_a_skewed_input(skewed):
    def run(key):
        return mc.sobol_indices(key, sum, mc.Joint([skewed, mc.Normal()]), 1200).first[0]

    found = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 200))
    exact = skewed.variance / (skewed.variance + 1)
    assert coverage(found, exact) > 0.92 and found.ok.mean() > 0.5
    assert np.mean(found.ok & (abs(found.value - exact) > 5 * found.stderr)) < 0.011


@thorough
def test_an_input_that_never_changed_is_flagged_unless_it_is_constant(key):
    with pytest.warns(mc.ReliabilityWarning, match="hardly ever changed"):
        mc.sobol_indices(key, sum, mc.Joint([mc.Bernoulli(1e-5), mc.Normal()]), 1200)
    assert mc.sobol_indices(key, jnp.sum, mc.Normal(0, [0, 1]), 1200).ok


@thorough
def test_a_copula_may_have_independent_blocks(key):
    parts = {"c": mc.Normal(), "b": mc.Normal(), "a": mc.Normal(0, 2)}
    law = mc.Joint(parts, [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    groups = {"pair": ["a", "c"], "alone": ["b"]}
    found = mc.sobol_indices(key, lambda x: sum(x.values()), law, 4096, groups=groups)
    assert_estimates(found.first, {"pair": 7 / 8, "alone": 1 / 8})
    assert [(row["order"], row["name"]) for row in found.rows()[1:3]] == [
        ("first", "pair"),
        ("total", "alone"),
    ]


INPUTS = mc.Joint(
    {"loads": mc.Normal([0, 0], [1, 2]), "factor": mc.Normal(1, 1), "idle": mc.Gamma(2, 1)}
)


def named(x):
    return {"sum": x["loads"].sum(), "scaled": x["factor"] * x["loads"] * np.ones(2)}


@thorough
def test_named_inputs_and_several_values(key):
    found = mc.sobol_indices(key, named, INPUTS, 2**15)
    assert_estimates(found.first["loads"]["sum"], np.array([0.2, 0.8]))
    assert_estimates(found.first["loads"]["scaled"], np.eye(2) / 2)
    assert_estimates(found.total["factor"]["scaled"], np.array([0.5, 0.5]))
    assert not found.total.value["idle"]["sum"]


@thorough
def test_groups_may_hold_dependent_inputs_and_keys(key):
    pair = mc.MultivariateNormal(0, [[1, 0.5], [0.5, 1]])
    inputs = mc.Joint({"noise": mc.RandomKey(), "pair": pair, "z": mc.Normal([0, 0], 1)})

    def total(x):
        return x["pair"].sum() + x["z"].sum() + jax.random.normal(x["noise"])

    groups = {"pair": "pair", "noise": ["noise"], "mixed": ["pair", ("z", 1)]}
    found = mc.sobol_indices(key, total, inputs, 2**14, groups=groups)
    assert_estimates(found.total, {"pair": 3 / 6, "noise": 1 / 6, "mixed": 4 / 6})
    assert_estimates(found.first, {"pair": 3 / 6, "noise": 1 / 6, "mixed": 4 / 6})


@thorough
def test_a_host_function_gets_no_more_calls_than_n(key, tmp_path):
    calls = []

    def model(x):
        calls.append(len(x))
        return x @ [1, 2, 0]

    found = mc.sobol_indices(key, mc.on_host(model), ANGLES, 230)
    assert_estimates(found.first, np.array([0.2, 0.8, 0]))
    assert sum(calls) == found.n == 220
    mc.save(tmp_path / "indices", found)
    assert repr(mc.load(tmp_path / "indices")) == repr(found)


@pytest.mark.parametrize(
    "law",
    [
        mc.MultivariateNormal(0, [[1, 0.5], [0.5, 1]]),
        mc.Joint([mc.Normal(), mc.Gumbel(0, 1)], [[1, 0.5], [0.5, 1]]),
        mc.Joint([mc.Normal(), mc.Gumbel(0, 1)], df=4),
        mc.Dirichlet([1, 1]),
        mc.BrownianMotion([1, 2]),
    ],
    ids=lambda law: law._name,
)
def test_dependent_inputs_are_refused(key, law):
    with pytest.raises(ValueError, match="independent inputs"):
        mc.sobol_indices(key, lambda x: x[0] + x[1], law, 1000)


def test_bad_arguments(key):
    with pytest.raises(ValueError, match="at least 80"):
        mc.sobol_indices(key, ishigami, ANGLES, 50)
    with pytest.raises(ValueError, match="no part of a draw"):
        mc.sobol_indices(key, ishigami, ANGLES, 1000, groups={"far": [3]})
    with pytest.raises(TypeError, match="`groups` must be a dict"):
        mc.sobol_indices(key, ishigami, ANGLES, 1000, groups=[0, 1])


@thorough
@pytest.mark.parametrize(
    ("f", "flag"),
    [
        (lambda x: 0 * x[0], "NOTHING_SEEN"),
        (lambda x: jnp.log(x[0]), "NONFINITE"),
        (lambda x: 1 / x[0], "FEW_DRAWS"),
    ],
)
def test_flags(key, f, flag):
    with pytest.warns(mc.ReliabilityWarning, match=flag):
        assert not mc.sobol_indices(key, f, ANGLES, 2**12).ok
