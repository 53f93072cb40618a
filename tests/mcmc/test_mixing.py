import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxmc as mc
from jaxmc import mcmc
from tests.checks import assert_estimates


def autoregression(correlation, shape=(4, 5001)):
    noise = np.random.default_rng(0).standard_normal(shape) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise)


def identity(x):
    return x


def test_the_error_allows_for_autocorrelation():
    estimate = mcmc.estimate(identity, 1e3 + autoregression(0.9, (8, 20_000)))
    assert_estimates(estimate, 1e3)
    assert estimate.variance == pytest.approx(19, rel=0.15) and estimate.n == 160_000


@pytest.mark.thorough
def test_against_arviz(dtype):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    slow, apart = autoregression(0.95), np.array([[0], [0], [0.5], [0]])
    cases = [
        slow,
        autoregression(-0.5),
        np.exp(slow),
        slow > 1,
        slow + apart,
        slow * (1 + 3 * apart),
    ]
    for series in cases:
        series = series.astype(dtype)
        with warnings.catch_warnings(action="ignore"):
            ours = mcmc.estimate(identity, series)
            ess, r_hat = arviz.ess(series, method="mean"), arviz.rhat(series)
        assert ours.ess.item() == pytest.approx(ess, rel=2e-3)
        assert ours.r_hat.item() == pytest.approx(r_hat, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "flag, spoil",
    [
        ("STUCK", lambda x: x * [[1], [1], [1], [0]]),
        ("STUCK", np.ones_like),
        ("NOT_MIXED", lambda x: x + [[0], [0], [0], [1.5]]),
        ("NOT_MIXED", lambda x: x + np.linspace(0, 3, x.shape[1])),
        ("LOW_ESS", lambda x: autoregression(0.999)),
        ("HEAVY_TAIL", lambda x: 1 / x),
        ("NONFINITE", lambda x: np.where(x > 3, np.nan, x)),
    ],
)
def test_flags(flag, spoil):
    with pytest.warns(mc.ReliabilityWarning, match=flag):
        mcmc.estimate(identity, spoil(autoregression(0.5)))


@pytest.mark.thorough
def test_controls():
    draws = autoregression(0.8)
    stein = mc.Stein(2, target=mc.Unnormalized(lambda x: -(x**2) / 2))
    plain = mcmc.estimate(jnp.cos, draws)
    for control in (stein, mc.Control(jnp.square, 1)):
        controlled = mcmc.estimate(jnp.cos, draws, controls=control)
        assert_estimates(controlled, np.exp(-0.5))
        assert controlled.variance < plain.variance / 8
    with pytest.raises(TypeError, match="target"):
        mcmc.estimate(jnp.cos, draws, controls=mc.Stein())
    with pytest.raises(ValueError, match=r"draws\[None\]"):
        mcmc.estimate(jnp.cos, draws[0])
