import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import assert_estimates

CONSTRUCTIONS = "pca", "bridge", "steps"
UNEVEN = np.array([0.5, 0.52, 0.6, 1.7, 1.71, 2.0, 3.5])
COV = np.array([[1.0, -0.6, 0.2], [-0.6, 2.0, 0.0], [0.2, 0.0, 0.5]])


def root_of(motion):
    """The matrix that turns normal scores into a flattened path."""
    size = motion._point_dimension
    path = jax.jit(lambda motion: motion._from_normal_scores(size)(jnp.eye(size)[:, None]))
    return np.asarray(path(motion), float).reshape(size, size)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize(
    ("times", "cov"),
    [
        (UNEVEN, COV),
        ([2.0], None),
        pytest.param(np.linspace(0, 1, 6), 0.04, marks=pytest.mark.thorough),
        pytest.param(np.geomspace(1e-3, 5, 300), None, marks=pytest.mark.thorough),
        pytest.param(UNEVEN, np.ones((2, 2)), marks=pytest.mark.thorough),
    ],
)
def test_every_construction_has_the_covariance_of_brownian_motion(construction, times, cov, dtype):
    root = root_of(mc.BrownianMotion(times, cov=cov, construction=construction))
    exact = np.kron(np.minimum.outer(times, times), 1 if cov is None else cov)
    np.testing.assert_allclose(root @ root.T, exact, atol=200 * np.finfo(dtype).eps * exact.max())


@pytest.mark.parametrize("times", [UNEVEN, np.arange(1, 253) / 252, np.geomspace(0.01, 9, 400)])
def test_the_first_scores_are_the_principal_components(times):
    variances = np.linalg.eigvalsh(np.minimum.outer(times, times))[::-1]
    seen = np.square(root_of(mc.BrownianMotion(times))).sum(axis=0)
    np.testing.assert_allclose(seen[:30], variances[:30], rtol=1e-3)


@pytest.mark.thorough
def test_traced_times_give_the_same_draws(key):
    def draws(times):
        return mc.BrownianMotion(times).sample(key, 4)

    np.testing.assert_allclose(jax.jit(draws)(UNEVEN), draws(UNEVEN), atol=1e-4)


def test_the_density_and_the_increments(key):
    motion = mc.BrownianMotion(UNEVEN, cov=COV)
    paths = motion.sample(key, 5)
    law = stats.multivariate_normal(cov=np.kron(np.minimum.outer(UNEVEN, UNEVEN), COV))
    np.testing.assert_allclose(motion.log_prob(paths), law.logpdf(paths.reshape(5, -1)), atol=1e-3)
    np.testing.assert_allclose(motion.increments(paths).cumsum(axis=1), paths, atol=1e-5)
    np.testing.assert_allclose(motion.dt.cumsum(), UNEVEN, rtol=1e-6)
    np.testing.assert_allclose(motion.variance.ravel(), law.cov.diagonal(), rtol=1e-6)


def test_a_grid_may_start_at_0():
    motion = mc.BrownianMotion([0, 4])
    assert motion.log_prob([0, 1]) == pytest.approx(stats.norm(0, 2).logpdf(1))
    assert motion.log_prob([1, 1]) == -np.inf


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([-1, 1], {}, "never negative"),
        ([0], {}, "not all 0"),
        (252, {}, "list of times"),
        ([1], {"cov": [1, 2]}, "square matrix"),
        ([1], {"cov": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ([1], {"cov": -1}, "negative eigenvalue"),
        ([1], {"construction": "PCA"}, "one of"),
    ],
)
def test_bad_arguments(times, options, message):
    with pytest.raises(ValueError, match=message):
        mc.BrownianMotion(times, **options)


TIMES = np.arange(1, 17) / 16
# The mean of W over the times is normal, with this deviation.
SPREAD = np.minimum.outer(TIMES, TIMES).mean() ** 0.5


def geometric_mean(w):
    return jnp.exp(w.mean())


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"points": mc.Antithetic()},
        {"points": mc.LatinHypercube()},
        {"points": mc.Stratified(direction=np.ones(16))},
        {"proposal": mc.BrownianMotion(TIMES, cov=1.1, construction="bridge")},
        {"proposal": mc.MultivariateNormal(TIMES / 2, np.minimum.outer(TIMES, TIMES))},
    ],
    ids=str,
)
@pytest.mark.sweep
def test_points_and_proposals(key, options):
    estimate = mc.estimate(key, geometric_mean, mc.BrownianMotion(TIMES), 2**14, **options)
    assert_estimates(estimate, np.exp(SPREAD**2 / 2))


@pytest.mark.thorough
def test_sobol_points_gain_most_from_principal_components(key):
    errors = {}
    for name in CONSTRUCTIONS:
        motion = mc.BrownianMotion(TIMES, construction=name)
        estimate = mc.estimate(key, lambda w: jnp.cos(w.mean()), motion, 2**14, points=mc.Sobol())
        assert_estimates(estimate, np.exp(-(SPREAD**2) / 2))
        errors[name] = estimate.stderr
    assert errors["pca"] < errors["bridge"] < errors["steps"]


@pytest.mark.thorough
def test_tuning_finds_a_drift_for_a_rare_path_in_a_joint(key):
    law = mc.Joint({"w": mc.BrownianMotion(TIMES), "level": mc.Normal(3, 0.1)})

    def is_high(x):
        return x["w"].mean() > x["level"]

    tuned = mc.tune(key, is_high, law)
    estimate = mc.estimate(key, is_high, law, 2**14, proposal=tuned.proposal)
    assert_estimates(estimate, stats.norm.sf(3 / np.hypot(SPREAD, 0.1)))
    assert estimate.stderr < 0.03 * estimate.value


@pytest.mark.thorough
@pytest.mark.parametrize("gradient", ["pathwise", "score"])
def test_derivatives_by_the_horizon_and_the_variance(key, gradient):
    def run(key, at):
        motion = mc.BrownianMotion(at[0] * TIMES[3::4], cov=at[1])
        return mc.estimate(key, lambda w: w[-1] ** 2, motion, 2**12, gradient=gradient)

    assert_estimates(mc.sensitivity(key, run, jnp.array([2.0, 3.0])), np.array([3, 2]))


@pytest.mark.thorough
@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.sweep
def test_a_long_grid_holds_no_square_matrix(key, construction):
    motion = mc.BrownianMotion(np.arange(1, 100_001) / 1e5, construction=construction)

    def moments(w):
        return jnp.array([w[-1] ** 2, jnp.square(motion.increments(w)).sum()])

    assert_estimates(mc.estimate(key, moments, motion, 512), np.ones(2))
