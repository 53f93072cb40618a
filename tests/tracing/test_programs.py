"""Compiled code serves only the program that it was made for, and rewrites keep its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._tracing.form import Entry, Form
from jaxmc._tracing.traced import trace
from tests.checks import assert_estimates, coverage, replicate

CALL = stats.norm.pdf(1) - stats.norm.sf(1)


def payoff(z, kind):
    return np.maximum(z - 1 if kind == "call" else 1 - z, 0)


def test_a_host_function_with_other_arguments(key, dtype, compilations):
    f = mc.on_host(payoff)
    for kind, exact in (("call", CALL), ("put", CALL + 1)):
        assert_estimates(mc.estimate(key, f, mc.Normal(), 1e4, args=(kind,)), exact)
    before = compilations("_add_chunks")
    mc.estimate(key, mc.on_host(payoff), mc.Normal(), 1e4, args=("call",))
    assert compilations("_add_chunks") == before


def program(f, *args, size=()):
    return trace(f, "f", Form((Entry(size),)), args)


def test_programs_differ_in_what_their_text_hides():
    changing = {}

    def scaled(x, factor):
        return x * 1.0

    def forward(factor):
        rule = jax.custom_jvp(scaled, nondiff_argnums=(1,))
        rule.defjvp(lambda factor, x, dx: (rule(x[0], factor), factor * dx[0]))
        return lambda x: rule(x, factor)

    def reverse(factor):
        rule = jax.custom_vjp(jnp.sin)
        rule.defvjp(lambda x: (rule(x), None), lambda _, g: (factor * g,))
        return rule

    def second_order(factor):
        rule = jax.custom_jvp(jnp.sin)
        rule.defjvp(lambda x, dx: (rule(x[0]), forward(factor)(x[0]) * dx[0]))
        return rule

    def f(x):
        return changing["function"](x, *changing["args"])

    host = mc.on_host(payoff)
    cases = [(host, ("call",)), (host, ("put",)), (host, (1,)), (host, (1.0,)), (host, (True,))]
    cases += [(mc.on_host(np.sin), ()), (mc.on_host(np.cos), ())]
    cases += [(make(factor), ()) for make in (forward, reverse, second_order) for factor in (2, 3)]
    programs = []
    for changing["function"], changing["args"] in cases:
        programs.append(program(f).program)
        assert program(f).program == programs[-1]
    assert len(set(programs)) == len(cases)


def test_jax_and_jaxmc_functions_with_rules_compile_once():
    def f(x):
        return jax.nn.relu(x) + jnp.logaddexp(x, 1) + mc.Gamma(2, 3).log_prob(x)

    assert program(f).program == program(lambda x: f(x)).program


@pytest.mark.thorough
def test_a_changed_rule_changes_the_derivative(key, dtype):
    scaled = jax.custom_jvp(lambda x, factor: x, nondiff_argnums=(1,))
    scaled.defjvp(lambda factor, x, dx: (x[0], factor * dx[0]))

    def f(x):
        return scaled(x, factor)

    for factor in (2, 3):
        slope = jax.grad(lambda m: mc.estimate(key, f, mc.Normal(m), 100).value)(0.0)
        assert slope == pytest.approx(factor)


class ShiftedNormal:
    def __init__(self, loc):
        self.loc = loc

    def sample(self, key):
        return self.loc + jax.random.normal(key)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.loc)


@pytest.mark.thorough
def test_a_plain_class_whose_attribute_changes(key, dtype):
    law = ShiftedNormal(np.ones(()))
    before = mc.as_distribution(law)
    assert_estimates(mc.estimate(key, lambda x: x, law, 1000), 1)
    law.loc += 4
    assert_estimates(mc.estimate(key, lambda x: x, law, 1000), 5)
    assert before.log_prob(1.0) == pytest.approx(stats.norm.logpdf(0))
    assert mc.as_distribution(law).log_prob(1.0) == pytest.approx(stats.norm.logpdf(4))


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(), (2,)])
def test_an_array_that_is_changed_in_place(key, shape):
    offsets = np.ones(shape)

    def f(x):
        return jnp.mean(x + offsets)

    for exact in (1, 2):
        assert_estimates(mc.estimate(key, f, mc.Normal(), 1000), exact)
        offsets += 1


def claims(count, key):
    return jnp.sum(jax.random.exponential(key, (30,)) * (jnp.arange(30) < count))


@pytest.mark.thorough
def test_a_fixed_key_is_flagged(key, dtype):
    with pytest.warns(mc.ReliabilityWarning, match="FIXED_KEY.*Joint"):
        mc.estimate(key, claims, mc.Poisson(3), 1e4, args=(key,))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_fixed_keys_of_every_kind(key):
    def waiting(count):
        def add(_, state):
            return jax.random.split(state[0])[0], state[1] + jax.random.exponential(state[0])

        return jax.lax.fori_loop(0, count.astype(int), add, (key, 0.0))[1]

    def own_sampler(x):
        return x + mc.Normal().sample(jax.random.PRNGKey(1))

    def few_keys(count):
        return claims(count, jax.random.fold_in(key, count.astype(int)))

    walk = mc.mcmc.MetropolisHastings(mc.Normal(), lambda _, x: x + jax.random.normal(key))
    results = [
        *(mc.estimate(key, f, mc.Poisson(3), 1000) for f in (waiting, own_sampler, few_keys)),
        mc.estimate(key, abs, mc.Transformed(mc.Normal(), own_sampler), 1000),
        mc.simulate(key, own_sampler, mc.Normal(), 1000).sf(0.0),
        mc.mcmc.sample(key, walk, 0.0, 10),
    ]
    assert all(result.status & mc.Status.FIXED_KEY for result in results)


@pytest.mark.thorough
def test_a_key_that_is_made_from_the_draw_is_sound(key):
    def f(x):
        return claims(x["count"], jax.random.fold_in(key, (x["seed"] * 2**24).astype(int)))

    inputs = mc.Joint({"count": mc.Poisson(3), "seed": mc.Uniform()})
    assert_estimates(mc.estimate(key, f, inputs, 1e4), 3)


@pytest.mark.thorough
def test_whatever_is_not_known_to_be_continuous_may_jump():
    jumping = [
        lambda x: x.astype(int),
        lambda x: jnp.arctan2(x[0], x[1]),
        lambda x: jnp.isfinite(1 / x),
        jnp.argsort,
        lambda x: jax.lax.top_k(x, 1)[1],
        lambda x: x / abs(x),
        lambda x: jnp.log(x[0] + 1j * x[1]),
        lambda x: jnp.linalg.eigh(jnp.outer(x, x))[1],
        lambda x: jax.lax.scan(lambda a, b: (a + jnp.floor(b), None), 0.0, x)[0],
    ]
    continuous = [
        lambda x: jnp.exp(x) / (1 + x * x),
        lambda x: jnp.maximum(jnp.cumsum(x), 0)[np.array([1, 0])],
        lambda x: jnp.where(jnp.arange(2) > 0, x, 0),
        jnp.sort,
    ]
    for f in jumping + continuous:
        assert program(f, size=(2,)).may_jump == (f in jumping)


@pytest.mark.thorough
def test_sobol_intervals_hold_across_a_conversion_to_int(dtype):
    def run(key):
        return mc.estimate(
            key, lambda u: (2.002 * u).astype(int), mc.Uniform(), 1024, points=mc.Sobol()
        )

    assert coverage(replicate(run, 1000), (1 + 2 * 0.002) / 2.002) >= 0.95


@pytest.mark.thorough
def test_a_running_sum_is_as_accurate_as_that_of_jax(key, dtype):
    def total(x):
        return jnp.cumsum(x.astype(jnp.bfloat16))[-1].astype(float)

    estimate = mc.estimate(key, total, mc.Uniform(np.zeros(1000), 1), 1000)
    assert abs(estimate.value - 500) < 2

    steps = np.full((1000, 1), 0.1, dtype)
    exact = np.cumsum(steps.astype(np.longdouble))[:, None]
    sums = program(jnp.cumsum, size=(1000,))
    assert (
        np.max(abs(np.asarray(jax.jit(sums.__call__)(steps)) - exact) / exact)
        <= np.finfo(dtype).eps
    )
    steps[5] = np.inf
    assert jax.jit(sums.__call__)(steps)[-1] == np.inf
