"""The 99.9% value at risk and expected shortfall of 100 loans, whose defaults have a t copula."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

LOANS, LEVEL = 100, 0.999
exposures = 1.0 + np.arange(LOANS) % 5
correlation = 0.8 * np.eye(LOANS) + 0.2
defaults = mc.Joint([mc.Bernoulli(np.full(LOANS, 0.01))], correlation, df=5)


def loss(x):
    return x[0] @ exposures


k1, k2, k3 = jax.random.split(jax.random.key(0), 3)
crude = mc.simulate(k1, loss, defaults, 100_000)

# The shortfall is a mean of the loss beyond the value at risk, so that is what to tune for.
rough = crude.quantile(LEVEL).value
tuned = mc.tune(k2, lambda x: jnp.maximum(loss(x) - rough, 0), defaults, proposal="shift")
losses = mc.simulate(k3, loss, defaults, 100_000, proposal=tuned.proposal)

before, after = crude.expected_shortfall(LEVEL), losses.expected_shortfall(LEVEL)
print("value at risk:", losses.quantile(LEVEL))
print("expected shortfall, crude:", before)
print("expected shortfall, tuned:", after)
