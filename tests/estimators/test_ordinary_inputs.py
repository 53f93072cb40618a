"""Inputs that other libraries take, and the settings that careful users turn on."""

import contextlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc._backend.jaxprs import all_equations
from tests.checks import assert_estimates, assert_mean, replicate


@pytest.mark.thorough
def test_reversed_and_empty_intervals(key, dtype):
    uppers = jnp.array([-1.0, 0.0, 1.0, -jnp.inf])
    estimates = jax.vmap(lambda upper: mc.integrate(key, jnp.exp, 0, upper, 1e4))(uppers)
    assert_estimates(estimates, np.expm1(uppers))
    assert estimates.value[1] == estimates.stderr[1] == 0


@pytest.mark.thorough
def test_reversed_bounds_with_everything_else(key):
    assert_estimates(mc.integrate(key, jnp.exp, 0, -1, 1e4, proposal=mc.Normal()), np.expm1(-1))
    assert_estimates(mc.hit_or_miss(key, jnp.exp, 0, -1, 1e4, bound=(-1, 2)), np.expm1(-1))
    assert_estimates(mc.integrate(key, lambda x: 1 / x, 0, 0, 100), 0)
    assert_estimates(mc.integrate(key, jnp.exp, np.inf, np.inf, 100), 0)
    area = mc.integrate(key, lambda x: x.sum() < 1, [1, 0], [0, 1], 1e4)
    assert_estimates(area, -0.5)
    assert area.interval()[0] < area.value < area.interval()[1]

    def slopes(key):
        return jax.vmap(jax.grad(lambda b: mc.integrate(key, jnp.exp, 0, b, 1e3).value))(uppers)

    uppers = jnp.array([-1.0, 0.0])
    assert_mean(replicate(slopes), np.exp(uppers), rtol=1e-6)


@pytest.mark.thorough
def test_singular_covariances(key, dtype):
    line = mc.MultivariateNormal(0, [[1, 1], [1, 1]])
    x = line.sample(key, 4000)
    np.testing.assert_allclose(x[:, 0], x[:, 1], atol=1e-5)
    assert_mean(x**2, 1)
    grid = np.linspace(-5, 5, 100)
    kernel = np.exp(-np.square(grid - grid[:, None]) / 2)
    paths = mc.MultivariateNormal(0, kernel).sample(key, 4000)
    assert_mean(paths[:, 50, None] * paths[:, 40:60], kernel[50, 40:60])
    with pytest.raises(ValueError, match="no density"):
        line.log_prob([0, 0])
    with pytest.raises(ValueError, match="no negative eigenvalue"):
        mc.MultivariateNormal(0, [[1, 1.001], [1.001, 1]])


@pytest.mark.thorough
def test_singular_laws_in_estimates(key):
    def product(rho):
        return mc.estimate(
            key, jnp.prod, mc.MultivariateNormal(0, rho + (1 - rho) * jnp.eye(2)), 1e4
        )

    estimates = jax.vmap(product)(jnp.array([-1, 0.5, 1, 1.1]))
    assert_estimates(jax.tree.map(lambda x: x[:3], estimates), np.array([-1, 0.5, 1]))
    assert estimates.status[3] == mc.Status.INVALID_PARAMETER
    twins = mc.Joint([mc.Exponential(), mc.Exponential(0.5)], np.ones((2, 2)))
    assert_estimates(mc.estimate(key, lambda x: x[0] * x[1], twins, 1e4), 4)
    fixed = mc.Normal([1, 2], [1, 0])
    assert_estimates(mc.estimate(key, jnp.prod, fixed, 1e4, proposal="shift"), 2)
    for target, proposal in ((fixed, mc.Normal([1, 2])), (mc.Normal([1, 2]), fixed)):
        with pytest.raises(ValueError, match="no density"):
            mc.estimate(key, jnp.prod, target, 100, proposal=proposal)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "law",
    [
        lambda: mc.Normal([1, 2], [1, 0]),
        lambda: mc.Uniform([0, 2], [2, 2]),
        lambda: mc.Cauchy([1, 2], [1, 0]),
        lambda: mc.LogNormal(np.log([1, 2]), [1, 0]),
    ],
)
def test_a_constant_entry(key, dtype, law):
    law = law()
    assert_estimates(mc.estimate(key, lambda x: x[1] * (x[0] > 1), law, 1e4), 1)
    value = law.mean[1]
    assert value == pytest.approx(2) and law.variance[1] == 0 and law.icdf(0.0)[1] == value
    assert law.cdf(jnp.array([[1.9], [value], [2.1]]))[:, 1].tolist() == [0, 1, 1]


def test_logits(key, dtype):
    choice = mc.Categorical(logits=[1000, 1000 + np.log(3), -np.inf])
    np.testing.assert_allclose(choice.probs, [0.25, 0.75, 0], rtol=1e-6)
    logits = np.array([-40.0, -1, 0, 2, 40])
    for value, sign in ((1, 1), (0, -1)):
        exact = special.log_expit(sign * logits)
        traced = jax.vmap(lambda x, value=value: mc.Bernoulli(logits=x).log_prob(value))(logits)
        np.testing.assert_allclose(traced, exact, rtol=1e-5)
        assert mc.Bernoulli(logits=logits).log_prob(value) == pytest.approx(exact.sum(), rel=1e-5)
    with pytest.raises(TypeError, match="either `probs` or `logits`"):
        mc.Bernoulli(0.5, logits=0)


@pytest.mark.thorough
def test_derivatives_by_logits():
    def mean(logit, key):
        return mc.estimate(key, lambda k: k, mc.Binomial(5, logits=logit), 1e4).value

    assert_mean(replicate(lambda key: jax.grad(mean)(1.0, key)), 5 * stats.logistic.pdf(1))


@pytest.mark.thorough
def test_an_unnormalised_target_over_a_dict(key, dtype, tmp_path):
    def log_density(x):
        return 2 * jnp.log(x["tau"]) - x["tau"] - jnp.sum((x["beta"] - 1) ** 2) / 2

    target = mc.Unnormalized(log_density, low={"tau": 0}, shape={"tau": (), "beta": 2})
    mc.save(tmp_path / "target", target)
    target = mc.load(tmp_path / "target", functions=[log_density])
    wide = mc.Joint({"tau": mc.Cauchy(), "beta": mc.Cauchy([1, 1])})
    for estimate in (
        mc.auto(key, lambda x: x, target, 2**14),
        mc.estimate(key, lambda x: x, target, 1e5, proposal=wide),
    ):
        assert_estimates(estimate, {"tau": 3, "beta": np.ones(2)})
        assert (
            abs(estimate.log_normalizer - np.log(4 * np.pi)) < 4.5 * estimate.log_normalizer_stderr
        )


def test_a_map_that_saturates_keeps_its_inverse(dtype):
    for scale in (0.5, 2, 3, 5, 20, 1000):
        law = mc.Transformed(mc.Normal(0, scale), jnp.tanh, jnp.arctanh)
        exact = stats.norm.logpdf(np.arctanh(0.5), 0, scale) - np.log(0.75)
        assert law.log_prob(0.5) == pytest.approx(exact, rel=1e-5)
    with pytest.raises(ValueError, match="inverse"):
        mc.Transformed(mc.Normal(0, 5), jnp.tanh, jnp.arcsin)


@contextlib.contextmanager
def strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.thorough
def test_strict_modes_hold_for_the_users_code_alone(key, dtype):
    with strict_promotion():
        estimate = mc.estimate(key, abs, mc.Normal(), 1e4)
        estimate.interval()
        with pytest.raises(ValueError, match="rank_promotion"):
            mc.estimate(key, lambda x: x + jnp.ones((2, 2)), mc.Normal([0, 0]), 100)
    assert_estimates(estimate, np.sqrt(2 / np.pi))


@pytest.mark.thorough
def test_no_tracer_leaks():
    """JAX collects garbage after every trace here, which is slow in a process that has run long."""
    program = """
import jax, jaxmc as mc
with jax.checking_leaks():
    run = lambda s: mc.estimate(jax.random.key(0), lambda x: s * x, mc.Normal(s), 100).value
    run(1.0), jax.vmap(jax.grad(run))(jax.numpy.ones(2))
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.thorough
def test_strict_modes_under_transformations_and_in_other_calls(key):
    def run(rate):
        law = mc.Truncated(mc.Gamma([2, 3], rate), high=50)
        options = {"controls": mc.Control(lambda x: x[0], 2 / rate), "points": mc.Sobol()}
        return mc.estimate(key, lambda x: jnp.where(x[1] > 0, x[1], 0.0), law, 2**12, **options)

    with strict_promotion():
        slopes = jax.vmap(jax.grad(lambda rate: run(rate).value))(jnp.array([1.0, 2.0]))
        tuned = mc.tune(key, jnp.exp, mc.Normal(), steps=20)
        chains = mc.mcmc.sample(key, mc.mcmc.Langevin(mc.Normal()), 0.0, 1000)
        results = [
            mc.estimate(key, jnp.exp, mc.Normal(), 1e4, proposal=tuned.proposal),
            mc.converge(key, jnp.exp, mc.Normal(), rtol=0.01),
            mc.simulate(key, jnp.exp, mc.Normal(), 1e4).estimate(abs),
            mc.mcmc.estimate(jnp.exp, chains),
        ]
    np.testing.assert_allclose(slopes, [-3, -0.75], rtol=0.01)
    for result in results:
        assert_estimates(result, np.exp(0.5))


@pytest.mark.thorough
def test_a_mesh_that_is_set(key, dtype):
    mesh = jax.make_mesh((jax.device_count(),), ("draws",))
    with jax.set_mesh(mesh):
        results = [
            mc.estimate(key, abs, mc.Normal(), 1e4, mesh=mesh),
            mc.estimate(key, abs, mc.Normal(), 1e4),
            mc.converge(key, abs, mc.Normal(), rtol=0.01, mesh=mesh),
        ]
        slope = jax.grad(lambda s: mc.estimate(key, abs, mc.Normal(0, s), 1e4, mesh=mesh).value)(
            1.0
        )
        assert mc.tune(key, jnp.exp, mc.Normal(), steps=20, mesh=mesh).ok
    assert slope == pytest.approx(float(results[0].value), rel=1e-4)
    for result in results:
        assert_estimates(result, np.sqrt(2 / np.pi))


@pytest.mark.thorough
def test_chains_with_another_kind_of_key(dtype):
    kernel = mc.mcmc.Gibbs(
        {"x": lambda state: mc.Normal(1), "y": lambda key, state: jax.random.normal(key)}
    )
    with jax.default_prng_impl("rbg"):
        chains = mc.mcmc.sample(jax.random.key(0), kernel, {"x": 0, "y": 0}, 1000)
    assert_estimates(mc.mcmc.estimate(lambda state: state, chains), {"x": 1, "y": 0})


@pytest.mark.thorough
def test_a_host_function_in_float64_with_an_int(key, x64):
    def series(x, terms):
        assert x.dtype == np.float64 and type(terms) is int
        return sum(1e-12j * x**k for k in range(terms)) + 1 + 1e-12

    estimate = mc.estimate(key, mc.on_host(series, dtype=complex), mc.Uniform(), 1e5, args=(2,))
    assert_estimates(estimate, 1 + 1e-12 + 1.5e-12j)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.MultiSteps(optax.adam(0.05), 2),
        optax.lookahead(optax.adam(0.05), 5, 0.5),
        optax.chain(optax.adam(0.05), optax.contrib.reduce_on_plateau()),
    ],
    ids=["lbfgs", "MultiSteps", "lookahead", "plateau"],
)
def test_optimisers_that_are_out_of_the_ordinary(key, optimizer):
    tuned = mc.tune(key, jnp.exp, mc.Normal(), optimizer=optimizer, steps=40, defensive=0)
    assert tuned.ok and tuned.fitted.loc == pytest.approx(1, abs=0.1)


@pytest.mark.thorough
def test_messages_lead_to_the_remedy(key):
    with pytest.raises(TypeError, match='proposal="shift"'):
        mc.tune(key, abs, mc.Compound(mc.Exponential(), mc.Normal))
    with pytest.warns(mc.ReliabilityWarning, match="no n is enough: rescale x"):
        mc.integrate(key, lambda x: jnp.exp(-x / 1e-19), 0, np.inf, 1000)
    with pytest.raises(ValueError, match=r"^on_host: `fn` returned .* takes one draw\.$"):
        mc.estimate(key, mc.on_host(np.sum), mc.Normal(), 100)


def of_many_families(count):
    makers = (
        lambda x: mc.Normal(x, 1),
        lambda x: mc.Gamma(1 + x, 2),
        lambda x: mc.Uniform(0, 2 * x),
    )
    numbers = np.linspace(1, 2, count)
    return [makers[i % 3](x) for i, x in enumerate(numbers)] + [mc.Exponential(3)]


@pytest.mark.parametrize("combine", [mc.Joint, lambda laws: mc.Mixture(laws, np.ones(len(laws)))])
def test_like_laws_are_traced_once(key, combine):
    def calls(count):
        law = combine(of_many_families(count))
        program = jax.make_jaxpr(lambda key: law.log_prob(law.sample(key, 100)))(key)
        return sum(x.primitive.name in ("exp", "log") for x in all_equations(program.jaxpr))

    assert calls(90) == calls(30)


@pytest.mark.thorough
def test_many_like_laws_keep_their_places(key):
    laws = of_many_families(30)
    means, weights = np.array([law.mean for law in laws]), np.arange(31.0)
    joint, mixture = mc.Joint(laws), mc.Mixture(laws, weights)
    assert_estimates(mc.estimate(key, jnp.stack, joint, 1e4), means)
    assert_estimates(mc.estimate(key, lambda x: x, mixture, 1e5), means @ weights / weights.sum())
    logs = [law.log_prob(x) for law, x in zip(laws, means / 2, strict=True)]
    np.testing.assert_allclose(joint.log_prob(list(means / 2)), np.sum(logs), rtol=1e-5)
    shares = weights / weights.sum()
    density = np.exp([law.log_prob(2.5) for law in laws]) @ shares
    np.testing.assert_allclose(np.exp(mixture.log_prob(2.5)), density, rtol=1e-5)
    np.testing.assert_allclose(mixture.cdf(2.5), shares @ [x.cdf(2.5) for x in laws], rtol=1e-5)

    def total(shapes):
        law = mc.Joint([mc.Gamma(shape, 2) for shape in shapes])
        return mc.estimate(key, lambda x: jnp.stack(x) @ weights[:9], law, 2**14).value

    np.testing.assert_allclose(jax.grad(total)(1 + weights[:9]), weights[:9] / 2, rtol=0.02)


@pytest.mark.thorough
def test_a_dirichlet_entry_of_zero(key, dtype):
    law = mc.Dirichlet([5, 9, 0, 8])
    assert not law.sample(key, 1000)[:, 2].any()
    assert_estimates(mc.estimate(key, lambda x: x[0] + x[2], law, 1e5), 5 / 22)
    with pytest.raises(ValueError, match="no density"):
        law.log_prob(law.mean)
    with pytest.raises(ValueError, match="positive in some entry"):
        mc.Dirichlet([0, 0])


@pytest.mark.thorough
def test_a_warning_names_what_was_not_finite_and_where(key):
    def draw_of(source, f, law=mc.Normal(), **options):
        with pytest.warns(mc.ReliabilityWarning, match=f"It was {source}") as caught:
            mc.estimate(key, f, law, 10**5, **options)
        return float(re.search(r"at the draw \D*?(-?[\d.]*\d)", str(caught[0].message))[1])

    assert draw_of("f", lambda x: jnp.sqrt(x["a"] + 3.5), mc.Joint({"a": mc.Normal()})) < -3.5
    assert draw_of("a control", abs, controls=[mc.Control(lambda z: jnp.log(2 - z), 0.0)]) > 2
    target = mc.Unnormalized(lambda z: jnp.log(z + 1) - z * z, shape=())
    assert draw_of("the weight", abs, target, proposal=mc.Normal(0, 2)) < -1


@pytest.mark.thorough
def test_far_draws_of_an_infinite_box_whose_volume_overflows(key):
    def bell(x):
        return jnp.exp(-x @ x / 2)

    space = mc.Box(np.full(10, -np.inf), np.inf)
    scores = mc.Mixture([mc.Normal(np.zeros(10), 0.65), mc.Normal(np.zeros(10), 4)], [9, 1])
    estimate = mc.estimate(key, bell, space, 2**16, proposal=mc.NormalScores(space, scores))
    assert_estimates(estimate, (2 * np.pi) ** 5)
