import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, stats

import jaxmc as mc
from tests.checks import assert_mean, replicate


def exact_variance_gradient(second_moment, parameters):
    steps = 1e-4 * np.eye(len(parameters))
    return [
        (second_moment(*(parameters + h)) - second_moment(*(parameters - h))) / 2e-4 for h in steps
    ]


def test_the_variance_gradient_is_right_for_an_indicator(dtype):
    def gradient(key):
        def variance(proposal):
            return mc.estimate(
                key, lambda z: z > 3, mc.Normal(), 100_001, proposal=proposal
            ).variance

        return jnp.stack(jax.tree.leaves(jax.grad(variance)(mc.Normal(4, 1))))

    def second_moment(loc, scale):
        ratio = lambda x: np.exp(2 * stats.norm.logpdf(x) - stats.norm.logpdf(x, loc, scale))  # noqa: E731
        return integrate.quad(ratio, 3, 12, epsabs=0, epsrel=1e-12)[0]

    exact = exact_variance_gradient(second_moment, np.array([4.0, 1.0]))
    assert exact[0] == pytest.approx(9.8e-6, rel=0.01)
    assert_mean(replicate(gradient), exact)


@pytest.mark.thorough
def test_the_gradient_for_a_mixture_and_a_control_together(x64):
    def variance(parameters, key):
        shape, share, coefficient = parameters
        proposal = mc.Mixture([mc.Gamma(shape, 2), mc.Uniform(0, 3)], jnp.array([share, 1 - share]))
        control = mc.Control(lambda y: y**3, 24 / 27, coefficient)
        return mc.estimate(
            key, lambda y: y**4, mc.Gamma(2, 3), 2e4, proposal=proposal, controls=control
        ).variance

    def exact(shape, share, coefficient):
        def term(y):
            q = share * stats.gamma.pdf(y, shape, 0, 0.5) + (1 - share) * (y < 3) / 3
            return ((y**4 - coefficient * y**3) * stats.gamma.pdf(y, 2, 0, 1 / 3)) ** 2 / q

        second = integrate.quad(term, 0, 30, points=[3], epsrel=1e-12)[0]
        return second - (120 / 81 - coefficient * 24 / 27) ** 2

    point = np.array([4.0, 0.7, 0.5])
    assert_mean(
        replicate(lambda key: jax.grad(variance)(point, key)), exact_variance_gradient(exact, point)
    )


@pytest.mark.thorough
def test_derivatives_equal_finite_differences_on_the_same_draws(key, x64):
    def results(parameters):
        loc, strike, coefficient = parameters
        controls = [mc.Control(lambda x: x[0], loc), mc.Control(lambda x: x[1], 0, coefficient)]
        estimate = mc.estimate(
            key,
            lambda x, strike: jax.nn.softplus(jnp.cumsum(x).sum() - strike),
            mc.Normal(jnp.array([loc, 0])),
            2001,
            args=(strike,),
            controls=controls,
            chunk_size=500,
        )
        return jnp.array(
            [estimate.value, estimate.stderr, estimate.variance, estimate.coefficients[0]]
        )

    point, compiled = np.array([0.3, 1.0, 0.2]), jax.jit(results)
    differences = [(compiled(point + h) - compiled(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(jacobian(results))(point).T, differences, atol=1e-7)


@pytest.mark.thorough
def test_second_derivatives():
    def curvature(key):
        def value(loc):
            return mc.estimate(key, lambda z: z > 1, mc.Normal(loc), 1e4).value

        return jnp.array([jax.grad(value)(0.0), jax.hessian(value)(0.0)])

    assert_mean(replicate(curvature), stats.norm.pdf(1))


@pytest.mark.thorough
def test_second_derivatives_through_a_fitted_quantile(key):
    def moment(a):
        return jnp.mean(mc.Gamma(a).sample(key, 100_000) ** 2)

    assert jax.jit(jax.hessian(moment))(2.0) == pytest.approx(2, abs=0.03)


@pytest.mark.thorough
def test_the_derivative_by_a_weight_of_zero(key):
    def value(weight):
        dist = mc.Mixture([mc.Normal(0), mc.Normal(3)], jnp.array([1 - weight, weight]))
        return mc.estimate(key, lambda x: x, dist, 1e6, proposal=mc.Normal(1.5, 3)).value

    assert jax.grad(value)(0.0) == pytest.approx(3, abs=0.03)


@pytest.mark.thorough
def test_nothing_moves_what_must_stay(key):
    def results(proposal, control):
        estimate = mc.estimate(key, jnp.exp, mc.Uniform(), 1e4, proposal=proposal, controls=control)
        return estimate.value, estimate.variance

    proposal = mc.Mixture([mc.Normal(0.6, 0.3), mc.Uniform(0, 1)], [0.5, 0.5])
    value, variance = jax.jacrev(results, (0, 1))(proposal, mc.Control(lambda u: u, 0.5, 1.0))
    assert all(np.all(leaf == 0) for leaf in jax.tree.leaves(value[0]))
    assert variance[0].components[1].low == variance[0].components[1].high == variance[1].mean == 0
    assert variance[0].components[0].loc != 0


@pytest.mark.thorough
def test_the_gradient_of_a_tiny_error_stays_in_range():
    def gradient(key):
        def loss(loc):
            estimate = mc.estimate(key, lambda z: z > 10, mc.Normal(), 1e5, proposal=mc.Normal(loc))
            return jnp.log(estimate.stderr)

        return jax.grad(loss)(10.5)

    def exact(m):
        return np.log(np.exp(m**2 + stats.norm.logsf(10 + m)) - stats.norm.sf(10) ** 2) / 2

    assert_mean(replicate(gradient), exact_variance_gradient(exact, np.array([10.5])))


@pytest.mark.thorough
def test_a_users_own_optax_loop(key):
    optimizer = optax.adam(0.05)

    def loss(loc, key):
        return jnp.log(
            mc.estimate(key, lambda z: z > 3, mc.Normal(), 4096, proposal=mc.Normal(loc)).variance
        )

    def step(carry, key):
        loc, state = carry
        updates, state = optimizer.update(jax.grad(loss)(loc, key), state)
        return (loc + updates, state), loc

    _, path = jax.lax.scan(step, (2.0, optimizer.init(2.0)), jax.random.split(key, 200))
    assert path[-50:].mean() == pytest.approx(3.155, abs=0.03)


@pytest.mark.thorough
def test_the_derivative_of_an_integral_by_its_bound():
    slopes = replicate(
        lambda key: jax.grad(lambda b: mc.integrate(key, jnp.sin, 0, b, 1e4).value)(2.0)
    )
    assert_mean(slopes, np.sin(2))


@pytest.mark.thorough
def test_derivatives_that_would_be_a_silent_zero_are_refused(key):
    with pytest.raises(TypeError, match="bool or integer values.*into the distribution"):
        jax.grad(
            lambda t: (
                mc.estimate(key, lambda k: jax.random.normal(k) > t, mc.RandomKey(), 100).value
            )
        )(1.0)
    with pytest.raises(TypeError, match="target's bounds"):
        jax.grad(lambda b: mc.integrate(key, abs, 0, b, 100, proposal=mc.Normal()).value)(1.0)
