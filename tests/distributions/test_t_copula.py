import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._distributions.combinators.copulas import _t_point_function
from tests.checks import assert_estimates

CORRELATION = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
MARGINS = stats.gumbel_r(1, 2), stats.expon(), stats.norm(0, 3)
PARTS = {"z": mc.Gumbel(1, 2), "b": mc.Exponential(1), "a": mc.Normal(0, 3)}


def test_the_series_gives_the_tail_of_t(dtype):
    x = np.r_[0.01, np.linspace(0.1, 8, 80), np.geomspace(8, 1e6, 40)].astype(dtype)
    point = jax.jit(lambda df: _t_point_function(df)(-x))
    for df in (0.5, 1, 2.5, 4, 10, 50, 1e3, 1e6):
        exact = stats.t.sf(x.astype(float), df)
        tolerance = 3e-5 if dtype is np.float32 else 1e-10
        np.testing.assert_allclose(point(dtype(df))[exact > 1e-18], exact[exact > 1e-18], tolerance)


def test_margins_and_a_joint_tail_in_the_order_written(key):
    levels = [margin.isf(0.05) for margin in MARGINS]

    def events(x):
        high = jnp.array([x[name] > level for name, level in zip(PARTS, levels, strict=True)])
        return jnp.append(high, high[0] & high[1])

    both = stats.multivariate_t(shape=CORRELATION[:2, :2], df=3).cdf(
        [stats.t.ppf(0.05, 3)] * 2, maxpts=10**6, random_state=0
    )
    estimate = mc.estimate(key, events, mc.Joint(PARTS, CORRELATION, df=3), 1e6)
    assert_estimates(estimate, np.array([0.05, 0.05, 0.05, both]))


@pytest.mark.thorough
def test_the_density(key):
    law = mc.Joint(PARTS, CORRELATION, df=4)
    draws = law.sample(key, 20)
    pairs = [
        (margin, np.asarray(draws[name], float))
        for margin, name in zip(MARGINS, PARTS, strict=True)
    ]
    t = np.array([stats.t.ppf(margin.cdf(x), 4) for margin, x in pairs])
    exact = stats.multivariate_t(shape=CORRELATION, df=4).logpdf(t.T) - stats.t.logpdf(t, 4).sum(0)
    exact += sum(margin.logpdf(x) for margin, x in pairs)
    np.testing.assert_allclose(law.log_prob(draws), exact, atol=1e-3)


@pytest.mark.thorough
def test_defaults_that_come_together_with_a_tuned_proposal(key):
    law, level = mc.Joint([mc.Bernoulli(np.full(6, 0.01))], df=4), stats.t.isf(0.01, 4)
    exact = stats.chi2(4).expect(lambda v: stats.norm.sf(level * (v / 4) ** 0.5) ** 6, epsabs=0)
    tuned = mc.tune(key, lambda x: x[0].sum() == 6, law, proposal="diagonal")
    estimate = mc.estimate(key, lambda x: x[0].sum() == 6, law, 1e5, proposal=tuned.proposal)
    assert_estimates(estimate, exact)
    assert estimate.stderr < 0.02 * exact


@pytest.mark.parametrize("df", [0, -1, np.inf, [3, 4]])
def test_bad_degrees_of_freedom(df):
    with pytest.raises(ValueError, match="`df` must be"):
        mc.Joint(PARTS, CORRELATION, df=df)
