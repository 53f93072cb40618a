"""Price a book of 1,000 European calls, with delta and vega, in one vmap."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxmc as mc

SPOT, RATE, VOLATILITY = 50.0, 0.05, 0.3
strikes, years = (
    x.ravel() for x in jnp.meshgrid(jnp.linspace(40, 60, 50), jnp.linspace(0.25, 2, 20))
)


def payoff(z, spot, volatility, strike, t):
    price = spot * jnp.exp((RATE - volatility**2 / 2) * t + volatility * jnp.sqrt(t) * z)
    return jnp.exp(-RATE * t) * jnp.maximum(price - strike, 0)


def simulated(spot, volatility, strike, t, key):
    args = spot, volatility, strike, t
    est = mc.estimate(key, payoff, mc.Normal(0, 1), 2**14, args=args, points=mc.Sobol())
    return est.value, est


def black_scholes(spot, volatility, strike, t, key):
    d = (jnp.log(spot / strike) + (RATE + volatility**2 / 2) * t) / (volatility * jnp.sqrt(t))
    exercised = norm.cdf(d - volatility * jnp.sqrt(t))
    value = spot * norm.cdf(d) - strike * jnp.exp(-RATE * t) * exercised
    return value, value


def book(pricer):
    """(delta, vega) and the prices. The payoff is continuous, so pathwise derivatives are right."""
    with_greeks = jax.grad(pricer, argnums=(0, 1), has_aux=True)
    keys = jax.random.split(jax.random.key(0), len(strikes))
    return jax.jit(jax.vmap(with_greeks, (None, None, 0, 0, 0)))(
        SPOT, VOLATILITY, strikes, years, keys
    )


(delta, vega), prices = book(simulated)
(exact_delta, exact_vega), exact = book(black_scholes)
lower, upper = prices.interval(0.95)
print("prices:", prices)
print(f"{jnp.mean((lower <= exact) & (exact <= upper)):.1%} of the intervals hold Black-Scholes")
print(f"largest error in delta: {abs(delta - exact_delta).max():.1e}")
print(f"largest error in vega: {abs(vega - exact_vega).max():.1e}")
