"""A Bermudan call on the larger of two assets: a lower bound, an upper bound and the delta.

A regression gives the policy (Longstaff and Schwartz, 2001). On fresh paths, any policy gives a
lower bound, and any martingale an upper one (Rogers, 2002; Haugh and Kogan, 2004). Here the fitted
value function gives the martingale, which is also a control variate for the lower bound.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

SPOT, STRIKE, RATE, DIVIDEND, VOLATILITY, DATES, STEP = 100.0, 100.0, 0.05, 0.1, 0.2, 9, 1 / 3
BY_A_TREE = 13.902
DRIFT, SHOCK = (RATE - DIVIDEND - VOLATILITY**2 / 2) * STEP, VOLATILITY * STEP**0.5
KNOTS = np.linspace(-0.6, 1.0, 9)
NOISE = mc.Normal(np.zeros((DATES, 2)), 1)
k1, k2, k3 = jax.random.split(jax.random.key(0), 3)


def payoff(date, logs):
    """It is discounted to today. `logs` has the log prices over the strike, along its last axis."""
    return STRIKE * jnp.exp(-RATE * STEP * (date + 1)) * jnp.maximum(jnp.exp(logs.max(-1)) - 1, 0)


def features(logs):
    """Smooth bumps in the larger log price, times powers of the smaller price over the larger."""
    high, low = logs.max(-1, keepdims=True), logs.min(-1, keepdims=True)
    bumps = jax.nn.softmax(-(((high - KNOTS) / 0.2) ** 2) / 2) * jnp.exp(high)
    powers = jnp.exp((low - high) * np.array([0, 1, 3, 9]))
    return (bumps[..., None] * powers[..., None, :]).reshape(*logs.shape[:-1], -1)


def value(date, logs, coefficients):
    return jnp.maximum(payoff(date, logs), features(logs) @ coefficients)


def fitted_policy(key, paths=2**16):
    """For each date, the coefficients of the value of waiting."""
    # Scattered starts teach the regression what happens away from today's prices too.
    z = np.asarray(mc.Normal(np.zeros((DATES + 1, 2)), 1).sample(key, paths))
    logs = 0.2 * z[:, :1] + np.cumsum(DRIFT + SHOCK * z[:, 1:], axis=1)
    coefficients = np.zeros((DATES, 4 * len(KNOTS)))
    for date in reversed(range(DATES - 1)):
        # Each path takes its next step in four mirrored ways, which removes most of the noise.
        turns = z[:, date + 2] * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])[:, None]
        later = value(date + 1, logs[:, date] + DRIFT + SHOCK * turns, coefficients[date + 1])
        rows = np.asarray(features(logs[:, date]), float)
        coefficients[date] = np.linalg.lstsq(rows, np.mean(later, axis=0), rcond=1e-6)[0]
    return jnp.asarray(coefficients)


def path(z, spots):
    return jnp.log(spots / STRIKE) + jnp.cumsum(DRIFT + SHOCK * z, axis=0)


def stopped(logs, gains, policy):
    """The gain at the first date on which the payoff beats the value of waiting."""
    payoffs = payoff(jnp.arange(DATES), logs)
    stops = (payoffs > 0) & (payoffs > jnp.sum(features(logs) * policy, axis=1))
    return gains[jnp.argmax(stops.at[-1].set(True))]


def bounds(x, policy):
    logs, dates = path(x["path"], jnp.full(2, SPOT)), jnp.arange(DATES)
    # A randomly shifted lattice of further steps gives the mean of each next value without bias.
    lattice = (np.outer(np.arange(233), [1, 144]) / 233 + x["shift"][:, None]) % 1
    steps = jax.scipy.special.ndtri(jnp.clip(lattice, 1e-7, 1 - 1e-7))
    branches = (logs - SHOCK * x["path"])[:, None] + SHOCK * steps
    surprises = jax.vmap(value)(dates, logs, policy) - jax.vmap(value)(
        dates, branches, policy
    ).mean(1)
    gains = payoff(dates, logs) - jnp.cumsum(surprises)
    return {"lower": stopped(logs, gains, policy), "upper": gains.max()}


def cash(z, spots, policy):
    """The dates of exercise are held. At the best policy, moving them changes nothing."""
    logs = path(z, spots)
    return stopped(path(z, jnp.full(2, SPOT)), payoff(jnp.arange(DATES), logs), policy)


policy = fitted_policy(k1)
inputs = mc.Joint({"path": NOISE, "shift": mc.Uniform(np.zeros((DATES, 2)), 1)})
price = mc.estimate(k2, bounds, inputs, 2**14, args=(policy,), covariance=True)
delta = mc.estimate(
    k3, jax.grad(cash, 1), NOISE, 2**18, args=(jnp.full(2, SPOT), policy), points=mc.Sobol()
)

print(f"Lower bound: {price['lower']}\nUpper bound: {price['upper']}\nBy a tree: {BY_A_TREE}")
print(f"Gap: {price['upper'] - price['lower']}\nDelta of each asset: {delta}")
