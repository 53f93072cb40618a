"""Derivatives across jumps, by the boundary term."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates, assert_mean, replicate
from tests.jump_problems import CASES, exact_slope, slope_of

pytestmark = pytest.mark.thorough
pdf = stats.norm.pdf
PLANE = mc.Normal(np.zeros(2), 1)


def slopes(run, at, jacobian=jax.jacrev, count=48):
    def value(at, key):
        estimate = run(key, at)
        return estimate.value, estimate.status

    found, statuses = replicate(lambda key: jacobian(value, has_aux=True)(at, key), count)
    assert not np.any(statuses & mc.Status.JUMP)
    return found


def test_many_boundaries_at_once_each_with_its_own_parameter():
    names = "thin band", "tiny disc", "parabola", "hyperbola", "thin wedge", "tiny step", "cond"
    cases = [CASES[name] for name in names]

    def f(z, at):
        return jnp.stack([1.0 * case[0](z, a) for case, a in zip(cases, at, strict=True)])

    at = jnp.array([case[2] for case in cases])
    found = slopes(lambda key, at: mc.estimate(key, f, PLANE, 2**16, args=(at,)), at, jax.jacfwd)
    assert_mean(np.diagonal(found, 0, 1, 2), [exact_slope(case[3], case[2]) for case in cases])
    # Two boundaries may cross one cell by chance, and that is all that links the values.
    assert np.mean(found[:, ~np.eye(len(cases), dtype=bool)] != 0) < 0.1


def test_a_rough_value_is_not_spoilt_by_the_boundary_of_another():
    def f(z, a):
        # Its cusp lies on that boundary, and its slope by `a` is 1.
        return {
            "rough": a + jnp.sqrt(abs(z[0] - jax.lax.stop_gradient(a)) + 1e-12),
            "step": z[0] > a,
        }

    found = slopes(lambda key, a: mc.estimate(key, f, PLANE, 2**12, args=(a,)), 0.5, count=16)
    np.testing.assert_allclose(found["rough"], 1, atol=1e-3)
    assert_mean(found["step"], -pdf(0.5), rtol=1e-4)


def test_paths_through_a_program_that_differ_only_by_false_comparisons():
    def in_a_branch(z, a):
        return jax.lax.cond(z[0] > a, lambda: 5.0, lambda: 2.0 * (z[1] > a))

    def in_a_loop(z, a):
        def step(state):
            return state[0] + 1, z[state[0]] > a

        return jax.lax.while_loop(lambda x: (x[0] < 2) & ~x[1], step, (0, False))[0]

    below = stats.norm.cdf(0.5)
    for f, exact in ((in_a_branch, -pdf(0.5) * (3 + 4 * below)), (in_a_loop, pdf(0.5))):
        found = slopes(
            lambda key, a, f=f: mc.estimate(key, f, PLANE, 2**12, args=(a,)), 0.5, jax.jacfwd, 16
        )
        assert_mean(found, exact, rtol=1e-4)


OTHERS = ["renewals", "sphere in 50", "narrow law"]


@pytest.mark.parametrize(
    "name", [x if x in OTHERS else pytest.param(x, marks=pytest.mark.release) for x in CASES]
)
def test_against_exact_slopes(name):
    found, statuses = replicate(slope_of(name, 2**13), 48)
    assert not np.any(statuses & mc.Status.JUMP)
    assert_mean(found, exact_slope(CASES[name][3], CASES[name][2]), rtol=3e-4)


def test_the_delta_and_the_gamma_of_a_narrow_digital_beside_a_wide_one(key):
    f, law, spot, mean = CASES["narrow beside wide"]

    def run(key, spot):
        return mc.estimate(key, f, law, 10_000, args=(spot,))

    assert_estimates(mc.sensitivity(key, run, spot), exact_slope(mean, spot))
    gamma = (exact_slope(mean, spot + 1e-3) - exact_slope(mean, spot - 1e-3)) / 2e-3
    assert_estimates(mc.sensitivity(key, run, spot, order=2), gamma)


def test_the_variance_with_a_proposal_and_a_control_that_jumps():
    def run(key, level):
        control = mc.Control(
            lambda z: 1.0 * (z > level + 1), jax.scipy.stats.norm.sf(level + 1), 1.0
        )
        options = {"proposal": mc.Normal(2, 1), "controls": control, "args": (level,)}
        estimate = mc.estimate(key, jnp.greater, mc.Normal(), 2**13, **options)
        return jnp.stack([estimate.value, estimate.variance])

    def second_moment(level):
        return np.exp(4) * np.diff(stats.norm.cdf([level + 2, level + 3]))[0]

    def variance(level):
        return second_moment(level) - np.diff(stats.norm.cdf([level, level + 1]))[0] ** 2

    found = replicate(lambda key: jax.jacrev(run, 1)(key, 1.0), 32)
    assert_mean(found, [-pdf(1), exact_slope(variance, 1.0)], rtol=1e-3)


def test_two_parameters_at_one_place_are_flagged_and_differences_part_them(key):
    def run(key, levels):
        return mc.estimate(key, lambda z: jnp.array([1, 3]) @ (z > levels), mc.Normal(), 4096)

    with pytest.warns(mc.ReliabilityWarning, match="JUMP"):
        assert np.isnan(mc.sensitivity(key, run, np.ones(2), method="autodiff").value).all()
    assert_estimates(mc.sensitivity(key, run, np.ones(2)), -pdf(1) * np.array([1, 3]))


def test_a_law_falls_back_on_the_likelihood_ratio_where_the_margin_has_no_slope():
    def f(z):
        return jnp.sqrt(jnp.maximum(z[0], 0)) * 0 + z[1] > 1

    assert_mean(
        slopes(lambda key, m: mc.estimate(key, f, mc.Normal(m, 1), 4096), jnp.zeros(2)), [0, pdf(1)]
    )


def test_it_exports_with_no_callback_and_its_memory_does_not_grow(key):
    def slope(n):
        def value(level):
            return mc.estimate(key, lambda z: z.sum() > level, PLANE, n, chunk_size=4096).value

        return jax.jit(jax.grad(value))

    exported = jax.export.export(slope(2**16), platforms=["cpu", "cuda"])(1.0)
    assert "_python_" not in exported.mlir_module()
    assert exported.call(1.0) == pytest.approx(-stats.norm.pdf(1, 0, 2**0.5), rel=0.02)
    assert slope(2**30).lower(1.0).compile().memory_analysis().temp_size_in_bytes < 2**22


def test_a_smooth_function_has_no_search(key):
    def program(f):
        return str(
            jax.make_jaxpr(jax.grad(lambda a: mc.estimate(key, f, PLANE, 99, args=a).value))(1.0)
        )

    assert "eigh" in program(lambda z, a: z[0] > a)
    assert "eigh" not in program(lambda z, a: jnp.maximum(z[0], a) * (z[1] > 0))


def test_a_tail_probability_by_its_law_its_arguments_and_its_threshold(key):
    def probability(loc, factor, threshold):
        law = mc.Normal(loc * np.ones(4), 1)
        return mc.tail_probability(
            key, lambda x: factor * x.sum() / 2, law, 8000, threshold=threshold
        ).value

    found = jax.grad(probability, (0, 1, 2))(0.0, 1.0, 4.25)
    np.testing.assert_allclose(found, pdf(4.25) * np.array([2, 4.25, -1]), rtol=0.08)


def test_a_proposal_with_parts_and_two_ways_to_fail():
    scores = mc.Mixture([mc.Normal([3.2, 0], [0.4, 1]), mc.Normal([0, 3], 1)], [1, 2])

    def run(key, level):
        proposal = mc.NormalScores(PLANE, scores)
        return mc.estimate(key, lambda z: z.max() > level, PLANE, 4096, proposal=proposal)

    assert_mean(slopes(run, 3.0, count=100), -2 * pdf(3) * stats.norm.cdf(3))


def test_only_discrete_parts_take_the_likelihood_ratio():
    def run(key, at):
        law = mc.Joint([mc.Bernoulli(at[0]), mc.Normal(at[1], 0.1)])
        return mc.estimate(key, lambda x: x[1] ** 2 + 3 * x[0], law, 1000)

    found = slopes(run, jnp.array([0.5, 1.0]), count=200)
    assert_mean(found, [3, 2])
    assert 1000 * found[:, 1].var() < 0.06


def test_compound_laws_and_mixtures_have_derivatives():
    def run(key, at):
        def conditional(a):
            return mc.Joint([mc.Normal(at[1] * a, 1), mc.Bernoulli(logits=at[2] + a)])

        compound = mc.Compound(mc.Bernoulli(logits=at[0]), conditional)
        mixture = mc.Mixture([mc.Uniform(0, at[3]), mc.Normal()], jnp.stack([at[4], 1]))
        return mc.estimate(
            key, lambda x: x[0][0] + x[0][1] + x[1], mc.Joint([compound, mixture]), 4096
        )

    def mean(at):
        chance, *given = jax.nn.sigmoid(jnp.stack([at[0], at[2], at[2] + 1]))
        return (
            chance * (at[1] + given[1]) + (1 - chance) * given[0] + at[3] / 2 * at[4] / (1 + at[4])
        )

    at = jnp.array([0, 2, -0.5, 3, 0.5])
    assert_mean(slopes(run, at), np.asarray(jax.grad(mean)(at)))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "proposal",
    [mc.Normal([-1, 0], [3, 1.5]), None, mc.NormalScores(PLANE, mc.Normal([-1, -1], 1.5))],
)
def test_quantiles_and_shortfalls(proposal):
    levels = np.array([0.02, 0.9])

    def run(at, key):
        law = mc.Normal(0, jnp.stack([at[0], 1]))
        values = mc.simulate(key, lambda x: x[0] + at[1] * x[1], law, 2**15, proposal=proposal)
        return jnp.append(values.quantile(levels).value, values.expected_shortfall(0.9).value)

    found = replicate(lambda key: jax.jacrev(run)(jnp.array([2.0, 1]), key))
    scores = np.append(stats.norm.ppf(levels), pdf(stats.norm.ppf(0.9)) / 0.1)
    assert_mean(found, np.outer(scores, [2, 1]) / 5**0.5)


@pytest.mark.thorough
def test_the_error_of_a_steep_slope_allows_for_the_rounding_of_its_parameter(key):
    def run(key, level):
        return mc.estimate(key, lambda z: 1 - z * z > level, mc.Normal(), 4096)

    root = (1 - 0.9997) ** 0.5
    assert_estimates(mc.sensitivity(key, run, 0.9997), -stats.norm.pdf(root) / root)
