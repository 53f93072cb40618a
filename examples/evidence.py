"""The evidence and posterior mean of a Bayesian regression, beside their closed forms."""

import jax
import numpy as np
from scipy import stats

import jaxmc as mc

NOISE, PRIOR_SCALE = 0.5, 3.0
rng = np.random.default_rng(0)
design = np.vander(rng.uniform(-1, 1, 200), 5)
observed = design @ [0, 2, -1, 0.5, 1] + NOISE * rng.standard_normal(len(design))


def log_likelihood(weights):
    return jax.scipy.stats.norm.logpdf(observed, design @ weights, NOISE).sum()


posterior = mc.Posterior(mc.Normal(np.zeros(5), PRIOR_SCALE), log_likelihood)
est = mc.auto(jax.random.key(0), lambda weights: weights, posterior, 2**16)

cov = PRIOR_SCALE**2 * design @ design.T + NOISE**2 * np.eye(len(design))
exact_mean = PRIOR_SCALE**2 * design.T @ np.linalg.solve(cov, observed)
exact_evidence = stats.multivariate_normal(cov=cov).logpdf(observed)
print(est)
print(f"exact: {exact_mean.round(5)}; log normalizer {exact_evidence:.4f}")
