"""Price an Asian call by crude Monte Carlo, tune the variance away, and price it again."""

import math

import jax
import jax.numpy as jnp

import jaxmc as mc

SPOT, STRIKE, RATE, VOLATILITY, DATES = 50.0, 55.0, 0.05, 0.3, 16  # one year
DRIFT, STEP = (RATE - VOLATILITY**2 / 2) / DATES, VOLATILITY / math.sqrt(DATES)


def log_prices(z):
    """The path for one vector of standard normals."""
    return math.log(SPOT) + jnp.cumsum(DRIFT + STEP * z)


def call(average):
    return math.exp(-RATE) * jnp.maximum(average - STRIKE, 0)


def payoff(z):
    return call(jnp.exp(log_prices(z)).mean())


def geometric_payoff(z):
    """Nearly the payoff, and with a known mean: a good control variate."""
    return call(jnp.exp(log_prices(z).mean()))


def geometric_price():
    """The geometric average is lognormal, so a Black-Scholes formula applies."""
    mean = math.log(SPOT) + DRIFT * (DATES + 1) / 2
    sd = STEP * math.sqrt((DATES + 1) * (2 * DATES + 1) / (6 * DATES))
    d = (mean - math.log(STRIKE)) / sd
    cdf = mc.Normal(0, 1).cdf
    return math.exp(-RATE) * (math.exp(mean + sd**2 / 2) * cdf(d + sd) - STRIKE * cdf(d))


shocks = mc.Normal(jnp.zeros(DATES), 1)
crude_key, tuning_key, final_key = jax.random.split(jax.random.key(0), 3)
n = 4_000_000

crude = mc.estimate(crude_key, payoff, shocks, n)
print("crude:", crude)

tuned = mc.tune(
    tuning_key,
    payoff,
    shocks,
    proposal=mc.MultivariateNormal(jnp.zeros(DATES), jnp.eye(DATES)),
    controls=mc.Control(geometric_payoff, geometric_price()),
)
final = mc.estimate(final_key, payoff, shocks, n, proposal=tuned.proposal, controls=tuned.controls)
print("tuned:", final)
print(f"variance ratio: {crude.variance / final.variance:,.0f} (tuning took {tuned.n:,} draws)")
