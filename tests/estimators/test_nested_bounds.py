import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxmc as mc
from tests.checks import assert_estimates

thorough = pytest.mark.thorough


def one(x):
    return 1.0


def room(x):
    return 1 - x.sum()


def half_chord(x):
    return jnp.sqrt(1 - x @ x)


@pytest.mark.parametrize("points", [mc.IID(), pytest.param(mc.Sobol(), marks=thorough)], ids=str)
def test_the_volume_of_a_simplex_in_ten_dimensions(key, dtype, points):
    estimate = mc.integrate(key, one, 0, [room] * 10, 1e5, points=points)
    assert_estimates(estimate, 1 / math.factorial(10))
    assert estimate.stderr < 0.003 * estimate.value


@thorough
def test_a_ball_whose_bounds_are_roots(key):
    estimate = mc.integrate(key, one, [lambda x: -half_chord(x)] * 7, [half_chord] * 7, 4e6)
    assert_estimates(estimate, 16 * np.pi**3 / 105)


@thorough
@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ([0, lambda x: x[0]], [1, lambda x: 1 - x[0]]),
        ([0, lambda x: x[0] ** 2], [np.inf, np.inf]),
        ([2, -1], [0, lambda x: jnp.sin(3 * x[0])]),
    ],
    ids=["bounds that cross", "infinite sides", "a reversed side"],
)
@pytest.mark.sweep
def test_against_scipy(key, lower, upper):
    def inner(end):
        return lambda x: float(end([x])) if callable(end) else end

    exact = integrate.dblquad(
        lambda y, x: np.exp(-x - 2 * y), lower[0], upper[0], inner(lower[1]), inner(upper[1])
    )[0]
    estimate = mc.integrate(
        key, lambda x: jnp.exp(-x[0] - 2 * x[1]), lower, upper, 2**15, points=mc.Sobol()
    )
    assert_estimates(estimate, exact)


TRIANGLE = [0, 0], [1, room]


@thorough
def test_a_proposal_and_a_file(key, tmp_path):
    mc.save(tmp_path / "box", mc.Box(*TRIANGLE))
    box = mc.load(tmp_path / "box", functions=[room])
    assert_estimates(
        mc.estimate(key, jnp.prod, box, 1e5, proposal=mc.Normal([0.3, 0.3], 0.4)), 1 / 24
    )


@pytest.mark.thorough
def test_auto(key):
    def peak(x):
        return jnp.exp(-2000 * jnp.sum((x - 0.3) ** 2))

    assert_estimates(mc.auto(key, peak, mc.Box(*TRIANGLE), 2**14), np.pi / 2000)


@thorough
def test_a_derivative_by_what_a_bound_closes_over(key):
    def run(key, side):
        return mc.integrate(key, jnp.prod, 0, [side, lambda x: side - x[0]], 2**12)

    assert_estimates(mc.sensitivity(key, run, 2.0, method="autodiff"), 8 / 6)


def test_bad_bounds(key):
    with pytest.raises(ValueError, match="does not come before its own"):
        mc.Box(0, [1, lambda x: x[1]])
    with pytest.raises(ValueError, match="a bound for each coordinate"):
        mc.Box([0, 0, 0], [1, room])
    with pytest.raises(ValueError, match="a bound for each coordinate"):
        mc.Box(0, room)
    with pytest.raises(TypeError, match="must take one argument"):
        mc.Box(0, [1, 1, lambda x, y: x])
    with pytest.raises(TypeError, match="one real number"):
        mc.Box(0, [1, 1, lambda x: x])
    with pytest.raises(ValueError, match="finite numbers"):
        mc.hit_or_miss(key, one, *TRIANGLE, 100, bound=1)


@thorough
def test_a_bound_that_is_no_number_is_flagged(key):
    with pytest.warns(mc.ReliabilityWarning, match="a bound was NaN"):
        mc.integrate(key, one, 0, [2, half_chord], 1000)
    assert jax.jit(lambda key: mc.integrate(key, one, 0, [1, half_chord], 1000).ok)(key)
