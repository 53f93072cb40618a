"""An eager call fits quantiles on NumPy. Under a trace, the program fits them itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._backend.arrays import uses_numpy
from jaxmc._distributions.base.host_fits import fits_on_host, offered_fit, using_fits
from jaxmc._numerics.log_concave import LogConcave
from tests.checks import assert_estimates

WIDE = np.array([0.02, 0.3, 1, 2.5, 40, 3000, 1e6])
LAWS = {
    "Gamma": lambda: mc.Gamma(WIDE, 3),
    "Chi2": lambda: mc.Chi2(3),
    "StudentT": lambda: mc.StudentT(WIDE[1:], 0, 2),
    "Beta": lambda: mc.Beta(WIDE[:5, None], WIDE[1:]),
    "F": lambda: mc.F(WIDE[2:], 7),
    "Mixture": lambda: mc.Mixture([mc.Gamma(2), mc.Gamma(9), mc.Normal(20)], [0.3, 0.3, 0.4]),
    "Joint": lambda: mc.Joint({"a": mc.Beta(2, 3), "b": mc.Beta(3, 2), "c": mc.Beta(2, 3)}),
}


@pytest.fixture
def forbid_compiled_fits(monkeypatch):
    fit = LogConcave.fit

    def checked(law):
        assert uses_numpy(), "A program holds a fit."
        return fit(law)

    monkeypatch.setattr(LogConcave, "fit", checked)


@pytest.mark.thorough
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.sweep
def test_both_fits_give_the_same_draws(key, dtype, name):
    law = LAWS[name]()
    eager, traced = law.sample(key, 2000), jax.jit(lambda law: law.sample(key, 2000))(law)
    # The table's own error, which a draw of exp(-80) magnifies 80 times.
    tolerance = 2e-4 if dtype is np.float32 else 1e-11
    for ours, theirs in zip(jax.tree.leaves(eager), jax.tree.leaves(traced), strict=True):
        assert ours.dtype == dtype
        # Near 0, each fit's 5e-7 in probability is 2.5e-6 in a draw of this scale.
        nearness = tolerance / 40 if name == "StudentT" else 0
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=nearness)


def test_an_eager_call_compiles_no_fit_and_follows_the_parameters(key, forbid_compiled_fits):
    for a in (2.0, 7.5):
        law = mc.Beta(a, 3)
        assert stats.kstest(law.sample(key, 5003), stats.beta(a, 3).cdf).pvalue > 1e-4
        assert_estimates(mc.estimate(key, jnp.square, law, 5003), stats.beta(a, 3).moment(2))


@pytest.mark.thorough
def test_nor_do_the_other_estimators(key, forbid_compiled_fits):
    law, exact = mc.Gamma(2.5, 2), 1.25
    assert_estimates(mc.simulate(key, jnp.abs, law, 5003).estimate(jnp.abs), exact)
    assert_estimates(mc.converge(key, jnp.abs, law, rtol=0.01), exact)
    assert_estimates(mc.auto(key, jnp.abs, law, 2**13), exact)


def test_a_fit_is_offered_to_its_own_law_alone():
    law = mc.Gamma(2, 3)
    with using_fits(law, fits_on_host(law)):
        assert offered_fit(law) is not None
        assert offered_fit(law._widened(2.0)) is None
    assert offered_fit(law) is None
