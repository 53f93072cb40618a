import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc

IN_SCIPY = {
    mc.LogNormal: lambda law: stats.lognorm(law.scale, scale=np.exp(law.loc)),
    mc.Gumbel: lambda law: stats.gumbel_r(law.loc, law.scale),
    mc.Weibull: lambda law: stats.weibull_min(law.concentration, scale=law.scale),
    mc.Gamma: lambda law: stats.gamma(law.concentration, scale=1 / law.rate),
    mc.Beta: lambda law: stats.beta(law.concentration1, law.concentration0),
    mc.Uniform: lambda law: stats.uniform(law.low, law.high - law.low),
}


@pytest.mark.parametrize("family", IN_SCIPY)
def test_scipy_finds_the_moments(family):
    mean, sd = np.array([0.3, 0.5, 0.02]), np.array([0.1, 0.002, 0.08])
    law = jax.tree.map(lambda x: np.asarray(x, float), family.from_moments(mean, sd))
    np.testing.assert_allclose(IN_SCIPY[family](law).mean(), mean, rtol=1e-4)
    np.testing.assert_allclose(IN_SCIPY[family](law).std(), sd, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("family", IN_SCIPY)
def test_traced_moments(family, key):
    slopes = jax.grad(lambda x: family.from_moments(*x).variance)(np.array([0.3, 0.1]))
    np.testing.assert_allclose(slopes, [0, 0.2], atol=1e-4)
    flagged = jax.jit(lambda sd: mc.estimate(key, abs, family.from_moments(0.3, sd), 100))(-0.1)
    assert flagged.status & mc.Status.INVALID_PARAMETER


def test_moments_that_no_member_has():
    with pytest.raises(ValueError, match="LogNormal.from_moments: `mean` must lie between 0"):
        mc.LogNormal.from_moments(-1, 1)
    with pytest.raises(ValueError, match="`sd` must be positive and below 0.5"):
        mc.Beta.from_moments(0.5, 0.6)
    with pytest.raises(ValueError, match="`sd` must be positive"):
        mc.Gumbel.from_moments(1, 0)
