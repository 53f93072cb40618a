import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import SMALLEST_P, assert_mean

RAYLEIGH = {
    "quantile": lambda: mc.FromQuantile(
        lambda u: jnp.sqrt(-2 * jnp.log1p(-u)), lambda p: jnp.sqrt(-2 * jnp.log(p))
    ),
    "cdf": lambda: mc.FromCDF(lambda x: -jnp.expm1(-(x**2) / 2), low=0),
    "density": lambda: mc.FromDensity(lambda x: jnp.log(x) - x**2 / 2 + 7, low=0),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", RAYLEIGH)
def test_a_users_own_law(name, key, dtype):
    x, twin = np.array([-1, 0.01, 0.5, 1.2, 3]), stats.rayleigh()

    @jax.jit
    def results(dist):
        return dist.sample(key, 50_000), dist.cdf(x), dist.log_prob(x), dist.mean, dist.variance

    draws, cdf, log_prob, mean, variance = results(RAYLEIGH[name]())
    assert stats.kstest(draws, twin.cdf).pvalue > SMALLEST_P
    tolerance = 1e-5 if dtype is np.float32 else 1e-9
    np.testing.assert_allclose(cdf, twin.cdf(x), atol=tolerance)
    np.testing.assert_allclose(log_prob, twin.logpdf(x), atol=1e-4)
    np.testing.assert_allclose([mean, variance], twin.stats(), rtol=tolerance)


@pytest.mark.thorough
def test_the_tables_stated_error_holds_for_hard_densities(dtype):
    laws = [
        (lambda x: -(x**2) / 2, stats.norm()),
        (lambda x: -jnp.log1p(x**2), stats.cauchy()),
        (lambda x: -(((x - 1000) / 0.5) ** 2) / 2, stats.norm(1000, 0.5)),
        (lambda x: jnp.where(x > 0, -jnp.log(abs(x)) / 2 - x, -jnp.inf), stats.gamma(0.5)),
        (lambda x: jnp.where(abs(x - 0.7) < 0.3, 0.0, -jnp.inf), stats.uniform(0.4, 0.6)),
        (lambda x: -abs(x - 1e-3) * 1e4, stats.laplace(1e-3, 1e-4)),
    ]

    @jax.vmap
    def tabulate(index, x):
        dist = mc.FromDensity(lambda x: jax.lax.switch(index, [law[0] for law in laws], x))
        return dist.cdf(x), dist.error

    x = np.stack([twin.ppf(np.linspace(1e-4, 1 - 1e-4, 5000)) for _, twin in laws]).astype(dtype)
    cdfs, errors = jax.jit(tabulate)(jnp.arange(len(laws)), x)
    for (_, twin), places, cdf, error in zip(laws, x.astype(float), cdfs, errors, strict=True):
        assert abs(cdf - twin.cdf(places)).max() < 3 * error + 1e-6 * (dtype is np.float32)
        assert error < (1e-4 if dtype is np.float32 else 1e-8)


@pytest.mark.thorough
def test_a_table_finds_a_narrow_second_mode(x64):
    def log_density(x):
        return jnp.logaddexp(-(x**2) / 2, -(((x - 500) / 0.01) ** 2) / 2 + np.log(100))

    dist = mc.FromDensity(log_density)
    assert dist.sf(250) == pytest.approx(0.5, abs=1e-7)
    assert dist.log_normalizer == pytest.approx(np.log(2 * np.sqrt(2 * np.pi)), abs=1e-7)


@pytest.mark.thorough
def test_a_table_as_a_proposal(key):
    proposal = mc.FromDensity(lambda x: x - x**2 / 2, low=5)
    estimate = mc.estimate(key, lambda z: jnp.exp(z) * (z > 5), mc.Normal(), 1e5, proposal=proposal)
    assert estimate.ok and estimate.value == pytest.approx(5.22170500798e-5, rel=5e-6)


@pytest.mark.thorough
def test_draws_have_derivatives_by_what_the_functions_close_over(key, x64):
    def draws(rate):
        laws = (
            mc.FromQuantile(lambda u: -jnp.log1p(-u) / rate),
            mc.FromCDF(lambda x: -jnp.expm1(-rate * x), low=0),
            mc.FromDensity(lambda x: -rate * x, low=0),
        )
        return jnp.stack([law.sample(key, 100) for law in laws])

    values, slopes = jax.jit(lambda rate: jax.jvp(draws, (rate,), (1.0,)))(2.0)
    np.testing.assert_allclose(slopes, -values / 2, rtol=1e-5)


@pytest.mark.thorough
def test_a_cdf_with_a_jump_draws_right_and_claims_no_density(key):
    dist = mc.FromCDF(lambda x: 1 - 0.7 * jnp.exp(-x), low=0)
    assert_mean(dist.sample(key, 50_000) == 0, 0.3)
    assert np.isnan(dist.log_prob(1.0))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: mc.FromQuantile(lambda u: -u), ValueError, "`icdf` must be finite and increasing"),
        (
            lambda: mc.FromCDF(lambda x: -jnp.expm1(-x)),
            ValueError,
            "`cdf` must be increasing from 0 to 1",
        ),
        (lambda: mc.FromCDF(jnp.tanh, 1, 0), ValueError, "`low` less than `high`"),
        (lambda: mc.FromDensity(lambda x: -jnp.log1p(abs(x))), ValueError, "finite integral"),
        (lambda: mc.FromDensity(lambda x: jnp.log(x) - x), ValueError, "set `low` and `high`"),
        (lambda: mc.FromDensity(lambda x: [x, x]), TypeError, "one real number"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()
