"""Statistical assertions. Tolerances are in standard errors, and keys are fixed."""

import jax
import numpy as np
from scipy import stats

# With a thousand such comparisons, correct code fails one for under 1% of all keys.
ERRORS = 4.5
SMALLEST_P = 1e-5


def assert_estimates(estimate, exact):
    """Every value is within its own error bar of the exact one, and nothing is flagged."""
    assert np.all(estimate.ok), estimate
    parts = (jax.tree.leaves(tree) for tree in (estimate.value, estimate.stderr, exact))
    for value, stderr, truth in zip(*parts, strict=True):
        rounding = 8 * np.finfo(value.dtype).eps * np.abs(truth)
        assert np.all(abs(np.asarray(value) - truth) <= ERRORS * np.asarray(stderr) + rounding), (
            estimate
        )


def assert_mean(samples, exact, rtol=0.0):
    """The mean of independent samples, along the first axis, is the exact one."""
    samples = np.asarray(samples, float)
    errors = stats.t(len(samples) - 1).isf(stats.norm.sf(ERRORS))
    allowed = errors * stats.sem(samples) + rtol * np.abs(exact)
    assert np.all(abs(samples.mean(0) - exact) <= allowed), (samples.mean(0), exact, allowed)


def replicate(function, count=64):
    """The results of a function of a key, for `count` keys."""
    return jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(0), count))


def coverage(estimates, exact):
    lower, upper = estimates.interval(0.95)
    return np.mean((np.asarray(lower) <= exact) & (exact <= np.asarray(upper)))
