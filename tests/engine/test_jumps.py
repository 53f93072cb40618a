"""A derivative is right, or it is an error, or it is NaN with a flag."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates, assert_mean, replicate

D2 = 0.05  # Of a price 100 exp(0.01 + 0.2 Z) against the strike 100.
CALL_DELTA = np.exp(0.03) * stats.norm.cdf(D2 + 0.2)
CALL_GAMMA = np.exp(0.03) * stats.norm.pdf(D2 + 0.2) / 20
ABOVE = (np.log(1.2) - 0.01) / 0.2
BARRIER_DELTA = CALL_DELTA - np.exp(0.03) * stats.norm.sf(ABOVE - 0.2) - stats.norm.pdf(ABOVE)


def price_law(spot):
    return mc.LogNormal(jnp.log(spot) + 0.01, 0.2)


def call(price):
    return jnp.maximum(price - 100, 0)


def barrier(price):
    return call(price) * (price < 120)


def in_law(payoff, **options):
    return lambda key, spot: mc.estimate(key, payoff, price_law(spot), 2**14, **options)


def in_args(payoff, **options):
    def f(z, spot):
        return payoff(spot * jnp.exp(0.01 + 0.2 * z))

    return lambda key, spot: mc.estimate(key, f, mc.Normal(), 2**14, args=(spot,), **options)


def derivative(run, key, at, order=1):
    """With the status that the differentiated call reports."""

    def function(at):
        estimate = run(key, at)
        return estimate.value, estimate.status

    for _ in range(order):
        function = jax.jacrev(function, has_aux=True)
    return jax.jit(function)(at)


def assert_refused(run, at=100.0, order=1):
    slope, status = derivative(run, jax.random.key(0), at, order)
    assert np.isnan(slope) and status & mc.Status.JUMP


def assert_right(run, exact, at=100.0, order=1):
    slopes, statuses = replicate(lambda key: derivative(run, key, at, order), 32)
    assert not statuses.any()
    assert_mean(slopes, exact, rtol=1e-5)
    return slopes


def test_a_discounted_digital_has_its_delta(dtype):
    assert_right(in_law(lambda s: 0.97 * (s > 100)), 0.97 * stats.norm.pdf(D2) / 20)


@pytest.mark.thorough
@pytest.mark.sweep
@pytest.mark.parametrize("gradient", ["auto", "score", "pathwise"])
@pytest.mark.parametrize("place", [in_args, in_law])
def test_a_barrier_has_its_delta(place, gradient):
    assert_right(place(barrier, gradient=gradient, points=mc.Sobol()), BARRIER_DELTA)


@pytest.mark.thorough
def test_the_flag_comes_with_a_warning_and_the_value_is_kept(key):
    run = in_args(hidden_digital)
    with pytest.warns(mc.ReliabilityWarning, match="JUMP.*custom rule"):
        value, slope = jax.value_and_grad(lambda spot: run(key, spot).value)(100.0)
    assert np.isnan(slope) and 0.4 < value < 0.6


@pytest.mark.thorough
def test_a_call_has_its_gamma_or_a_flag(dtype):
    assert_right(in_law(call), CALL_GAMMA, order=2)
    assert_refused(in_args(call), order=2)


@pytest.mark.thorough
def test_second_derivatives_where_the_first_is_continuous_or_the_density_bends():
    assert_right(
        in_args(lambda s: call(s) ** 2), 2 * np.exp(0.1) * stats.norm.cdf(D2 + 0.4), order=2
    )
    assert_refused(in_args(lambda s: jax.nn.relu(s - 100)), order=2)
    assert_refused(lambda key, m: mc.estimate(key, lambda x: x > 1, mc.Laplace(m), 1e4), 0.0, 2)

    def tail(key, rate):
        return mc.estimate(key, lambda x: x > 1, mc.Gamma(2, rate), 1e4)

    assert_right(tail, np.exp(-2), 2.0, order=2)


@pytest.mark.thorough
def test_a_continuous_where_keeps_its_pathwise_derivative(dtype):
    slopes = assert_right(in_law(lambda s: jnp.where(s > 100, s - 100, 0)), CALL_DELTA)
    assert np.std(slopes) < 0.007  # The score form has twice this noise.


def spread(s):
    return jnp.where(s < 100, 0, jnp.where(s > 100.05, 1, (s - 100) / 0.05))


def stepped(s):
    return lax.scan(lambda x, k: (jnp.where(x > k, x, k), None), s, jnp.array([90.0, 100]))[0] - 100


def delta_of(payoff):
    """By the likelihood ratio, summed on a fine grid."""
    z = np.linspace(-7, 7, 1_400_001)
    values = jax.jit(jax.vmap(payoff))(100 * np.exp(0.01 + 0.2 * z))
    return np.trapezoid(np.asarray(values, float).T * z * stats.norm.pdf(z), z) / 20


def continuous(s):
    return jnp.stack(
        [
            (s - 100) * (s > 100),
            lax.cond(s > 100, lambda: s - 100, lambda: 0 * s),
            stepped(s),
            spread(s),
            jnp.interp(s, jnp.array([0.0, 100, 1e3]), jnp.array([0.0, 0, 900])),
            jnp.where(s > 1e4, 0, s),
            jnp.where(s > 90, jnp.sqrt(jnp.where(s > 90, s - 90, 1)), 0),
        ]
    )


@pytest.mark.thorough
def test_continuous_payoffs_keep_their_derivatives(dtype):
    assert_right(in_args(continuous), delta_of(continuous))


def steps_until(s):
    return lax.while_loop(lambda x: x[0] < s, lambda x: (x[0] + 30, x[1] + 1), (0.0, 0.0))[1]


@jax.custom_vjp
def hidden_digital(s):
    return 1.0 * (s > 100)


hidden_digital.defvjp(lambda s: (hidden_digital(s), None), lambda _, g: (0 * g,))


def jumping(s):
    return jnp.stack(
        [
            s + 0.2 * (s > 100),
            s + 1000 * (s > 220),
            (s > 101) & (s < 105),
            jnp.round(s),
            s % 7,
            (s - 102) / abs(s - 102 + 1e-30),
            jnp.arctan2(s - 103, -1.0),
            jnp.array([1.0, 5, 2, 3])[jnp.minimum((s / 40).astype(int), 3)],
            lax.sort_key_val(jnp.stack([s, 104]), jnp.array([1.0, 2]))[1][0],
            lax.top_k(jnp.stack([s, 95, 110]), 2)[1][1],
            jnp.maximum(s - 96, 0) == 0,
            jnp.sign(jnp.maximum(s - 97, 0)),
            steps_until(s),
        ]
    )


@pytest.mark.thorough
def test_jumps_of_every_kind_are_followed(dtype):
    exact = delta_of(lambda s: jnp.nan_to_num(jumping(s)))
    slopes, statuses = replicate(lambda key: derivative(in_args(jumping), key, 100.0), 32)
    assert not np.any(statuses & mc.Status.JUMP)
    assert_mean(slopes, exact, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "payoff",
    [
        lambda s: s + lax.stop_gradient(jnp.round(s) - s),
        lambda s: jnp.where(s > 100, jnp.log(abs(s - 100) + 1e-30), 0),
        lambda s: (s > 100) + jax.nn.sigmoid(5e4 * (s - 100)),
    ],
    ids=["straight through", "singular", "steep ramp"],
)
def test_jumps_that_cannot_be_followed_are_flagged(payoff):
    assert_refused(in_args(payoff))


@pytest.mark.thorough
def test_a_barrier_along_a_path_with_many_harmless_comparisons(key, dtype):
    def run(key, spot):
        def f(z):
            def step(state, z):
                price, alive = state
                price = price * jnp.exp(0.0126 * z)
                price = jnp.where(price < 98, price / 2 + 49, price)
                return (price, alive & (price < 120)), None

            (price, alive), _ = lax.scan(step, (spot, True), z)
            return call(price) * jnp.stack([alive, True])

        return mc.estimate(key, f, mc.Normal(jnp.zeros(252)), 4096)

    found, other = (
        jax.jit(functools.partial(mc.sensitivity, run=run, replicates=16, method=method))(
            key, at=100.0
        )
        for method in ("autodiff", "differences")
    )
    assert found.ok and other.ok
    assert np.all(abs(found.value - other.value) < 4.5 * np.hypot(found.stderr, other.stderr))


@pytest.mark.thorough
def test_jumps_that_the_parameter_does_not_move_do_no_harm(key):
    def defaulting(x, spot):
        price = spot * jnp.exp(0.01 + 0.2 * x["z"]) * jnp.where(x["u"] < 0.5, 1, 0.01) * x["k"]
        return jnp.where(price > 100, price - 100, 0)

    inputs = mc.Joint({"z": mc.Normal(), "u": mc.Uniform(), "k": mc.Bernoulli(0.5)})
    assert_right(lambda key, s: mc.estimate(key, defaulting, inputs, 1e4, args=s), CALL_DELTA / 4)

    def both(z, discount, strike):
        return {"digital": discount * (z > strike), "call": jnp.maximum(z - strike, 0)}

    def values(*args):
        return mc.estimate(key, both, mc.Normal(), 1e5, args=args).value

    slopes = jax.jit(jax.jacfwd(values, (0, 1)))(0.97, 0.0)
    assert slopes["digital"][0] == pytest.approx(0.5, abs=0.01)
    assert slopes["call"][1] == pytest.approx(-0.5, abs=0.01)
    assert slopes["digital"][1] == pytest.approx(-0.97 * stats.norm.pdf(0), rel=1e-4)


@pytest.mark.thorough
def test_jumps_outside_f():
    def identity(x):
        return x

    def step_law(key, loc):
        law = mc.Transformed(mc.Normal(loc), lambda x: x + (x > 0))
        return mc.estimate(key, identity, law, 1e4)

    def moving_edge(key, edge):
        target = mc.Unnormalized(lambda x: jnp.where(x > edge, -x, -jnp.inf))
        return mc.estimate(key, identity, target, 1e4, proposal=mc.Cauchy())

    def digital_control(key, loc):
        control = mc.Control(lambda x: 1.0 * (x > 0), jax.scipy.stats.norm.cdf(loc), 1.0)
        return mc.estimate(key, identity, mc.Normal(loc), 1e4, controls=control)

    def bound(key, upper):
        return mc.integrate(key, lambda x: 1.0 * (x > 0.2), 0, upper, 1e4)

    def stored(key, strike):
        draws = mc.simulate(key, identity, mc.Normal(), 1e4)
        return draws.estimate(lambda x: 0.9 * (x > strike))

    def chains(key, strike):
        return mc.mcmc.estimate(lambda x: 0.9 * (x > strike), mc.Normal().sample(key, (4, 500)))

    def singular(key, variance):
        law = mc.MultivariateNormal(0, 2 * variance * jnp.ones((2, 2)))
        return mc.estimate(key, jnp.prod, law, 1e4)

    for run in (step_law, moving_edge, stored, chains, singular):
        assert_refused(run, 0.5)
    assert_right(digital_control, 1, 0.5)
    assert_right(bound, 1, 0.5)


@pytest.mark.thorough
@pytest.mark.sweep
@pytest.mark.parametrize(("shape", "scale"), [((), 1.5), ((), None), ((2, 3), None)])
def test_stored_draws_keep_the_derivative_of_a_kink_and_refuse_that_of_a_jump(shape, scale):
    def mean_of(payoff):
        def run(key, strike):
            proposal = scale and mc.Normal(0, scale)
            draws = mc.simulate(
                key, lambda x: x, mc.Normal(np.zeros(shape)), 1e4, proposal=proposal
            )
            return draws.estimate(lambda x: payoff(x.ravel()[0] - strike))

        return run

    assert_right(mean_of(lambda gap: jnp.where(gap > 0, gap, 0)), -0.5, 0.0)
    assert_refused(mean_of(lambda gap: 0.9 * (gap > 0)), 0.5)


@pytest.mark.thorough
def test_a_solver_s_tolerance_is_no_jump_unless_its_steps_add_up(key):
    def newton(y):
        return lax.while_loop(lambda x: abs(x * x - y) > 1e-4, lambda x: (x + y / x) / 2, y)

    def bisection(y):
        def halved(ends):
            middle = ends.mean()
            return ends.at[(middle * middle > y) * 1].set(middle)

        return lax.while_loop(lambda x: x[1] - x[0] > 1e-4, halved, jnp.array([0.0, 3]))[0]

    draws = mc.simulate(key, lambda x: x, mc.Uniform(1, 4), 1e4)

    def slope(root):
        return jax.jit(jax.jacfwd(lambda a: draws.estimate(lambda x: root(a * x)).value))(1.0)

    np.testing.assert_allclose(slope(newton), np.sqrt(draws.values).mean() / 2, 1e-3)
    assert np.isnan(slope(bisection))


@pytest.mark.thorough
def test_a_tabulated_density_whose_jump_moves():
    def mean(edge, below):
        return mc.FromDensity(
            lambda x: jnp.where(x > edge, edge - x, below * (x - edge)), -30, 30
        ).mean

    assert jax.grad(mean)(0.5, 2.0) == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="free of jumps"):
        jax.grad(lambda edge: mc.FromDensity(lambda x: -abs(x) - (x > edge)).mean)(0.5)


@pytest.mark.thorough
def test_terms_that_are_all_zero_have_their_derivative():
    def slope(key):
        return jax.grad(lambda a: mc.estimate(key, lambda x: a * x, mc.Normal(2), 100).value)(0.0)

    assert_mean(replicate(slope), 2)


@pytest.mark.thorough
def test_draws_that_jump_have_no_pathwise_derivative(key):
    def mean(law):
        return mc.estimate(key, lambda x: 1.0 * x, law, 100, gradient="pathwise").value

    for law in (mc.Poisson, lambda w: mc.Mixture([mc.Normal(), mc.Normal(3)], jnp.stack([w, 1]))):
        with pytest.raises(TypeError, match="jump as this parameter moves"):
            jax.jit(jax.grad(lambda x, law=law: mean(law(x))))(0.5)
    on_host = mc.on_host(lambda x: x > 1, dtype=bool)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda m: mc.estimate(key, lambda x: 0.9 * on_host(x), mc.Normal(m), 99).value)(
            0.0
        )


@pytest.mark.thorough
def test_sensitivity_says_why_a_derivative_is_nan(key):
    def root(key, v):
        return mc.estimate(key, lambda z: jnp.sqrt(jnp.maximum(v + z, 0)), mc.Normal(), 1000)

    with pytest.warns(mc.ReliabilityWarning, match="^NONFINITE: Every value of f was finite"):
        mc.sensitivity(key, root, 1.0)
    with pytest.warns(mc.ReliabilityWarning, match="^JUMP"):
        mc.sensitivity(key, in_args(hidden_digital), 100.0, method="autodiff")


@pytest.mark.thorough
def test_sensitivity_of_a_reverse_rule_with_several_outputs(key):
    @jax.custom_vjp
    def powers(x):
        return jnp.stack([x, x * x])

    powers.defvjp(lambda x: (powers(x), x), lambda x, g: (g[0] + 2 * x * g[1],))
    found = mc.sensitivity(key, lambda k, m: mc.estimate(k, powers, mc.Normal(m), 1e4), 1.5)
    assert_estimates(found, np.array([1, 3]))


@pytest.mark.thorough
def test_jumps_and_kinks_that_poles_and_roots_make(key):
    def run(f, a):
        estimate = mc.estimate(key, f, mc.Normal(), 2**14, args=(a,))
        return estimate.value, estimate.status

    def turn(z, a):
        return jnp.arctan(1 / (z - a)), jnp.tanh(1 / (1 + (z - a) ** 2))

    (across, smooth), status = jax.jit(jax.jacfwd(lambda a: run(turn, a), has_aux=True))(0.0)
    assert np.isnan(across) and abs(smooth) < 0.02 and status == mc.Status.JUMP

    def distances(z, a):
        return jnp.sqrt((z - a) ** 2), ((z - a) ** 2) ** 0.5, jnp.sqrt(1 + (z - a) ** 2)

    curvatures = jax.jit(jax.hessian(lambda a: run(distances, a)[0]))(0.0)
    assert np.isnan(curvatures[:2]).all()
    assert curvatures[2] == pytest.approx(
        stats.norm.expect(lambda z: (1 + z * z) ** -1.5), abs=0.012
    )


class Delayed(mc.Distribution):
    loc: float

    def from_uniform(self, u):
        return self.loc - jnp.log1p(-u)

    def log_density(self, x):
        return jnp.where(x >= self.loc, self.loc - x, -jnp.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class ForeignDelayed:
    loc: float

    def sample(self, key):
        return self.loc + jax.random.exponential(key)

    def log_prob(self, x):
        return jnp.where(x >= self.loc, self.loc - x, -jnp.inf)


@pytest.mark.thorough
@pytest.mark.sweep
@pytest.mark.parametrize(
    "law",
    [
        Delayed,
        ForeignDelayed,
        lambda loc: mc.Transformed(mc.Exponential(), lambda x: x + loc, lambda y: y - loc),
    ],
    ids=["subclass", "foreign", "transformed"],
)
def test_an_edge_of_the_support_that_only_the_density_shows(key, law):
    def probability(loc):
        return mc.estimate(key, lambda x: x > 2, law(loc), 2**14).value

    slope = jax.jit(jax.grad(probability))(1.0)
    assert (
        np.isnan(slope) if law is ForeignDelayed else slope == pytest.approx(np.exp(-1), rel=1e-3)
    )
