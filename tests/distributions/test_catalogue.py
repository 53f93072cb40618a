"""Every law with a density, as a target and as a proposal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import assert_estimates

MATRIX = np.array([[2.0, 0.9], [0.9, 1.0]])

# The class, the target's parameters, and those of a start that is poor but covers it.
LAWS = {
    "LogNormal": (mc.LogNormal, (0, 0.3), (1, 1)),
    "Laplace": (mc.Laplace, (1, 0.5), (-2, 3)),
    "Logistic": (mc.Logistic, (1, 0.5), (-2, 3)),
    "Gumbel": (mc.Gumbel, (1, 0.5), (0, 3)),
    "Weibull": (mc.Weibull, (2, 4), (1, 0.8)),
    "Pareto": (mc.Pareto, (1, 9), (1, 1)),
    "Beta": (mc.Beta, (30, 8), (1, 1)),
    "Chi2": (mc.Chi2, (9,), (5,)),
    "F": (mc.F, (20, 30), (2, 3)),
    "Dirichlet": (mc.Dirichlet, ([20, 5, 9],), ([1, 1, 1],)),
    "MultivariateStudentT": (mc.MultivariateStudentT, (9, 1, MATRIX), (3, 0, 4 * np.eye(2))),
    "Bernoulli": (mc.Bernoulli, (0.1,), (0.8,)),
    "Categorical": (mc.Categorical, ([5, 0, 1, 2],), ([1, 1, 1, 9],)),
    "Poisson": (mc.Poisson, (30,), (35,)),
    "Binomial": (mc.Binomial, (20, 0.3), (20, 0.4)),
    "Geometric": (mc.Geometric, (0.5,), (0.05,)),
    "NegativeBinomial": (mc.NegativeBinomial, (9, 0.4), (1, 0.9)),
    "Truncated": (lambda *p: mc.Truncated(mc.Normal(*p), 1, 5), (0, 1), (3, 2)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.sweep
def test_tuning_leads_a_proposal_to_its_target(name, key):
    """For a constant f the best proposal is the target itself."""
    family, target, start = LAWS[name]
    dist = family(*target)
    tuned = mc.tune(key, lambda x: 1.0, dist, proposal=family(*start), defensive=0)
    assert tuned.ok and tuned.history[-1] < 1e-3
    assert_estimates(
        mc.estimate(key, lambda x: x, dist, 1e5, proposal=family(*start)), np.asarray(dist.mean)
    )


@pytest.mark.thorough
def test_every_law_can_be_defended(key):
    laws = [family(*target) for family, target, _ in LAWS.values()]
    laws += [
        mc.Transformed(mc.Normal(), jnp.exp, jnp.log),
        mc.FromQuantile(lambda u: u**2),
        mc.FromCDF(jax.nn.sigmoid),
    ]
    joint = mc.Joint(laws)
    wide = jax.eval_shape(lambda law: law._widened(2.0, floor=law), joint)
    assert wide._form == joint._form


@pytest.mark.thorough
def test_parameters_may_differ_for_each_of_many_entries(key):
    shapes = np.geomspace(0.3, 300, 100_000)
    gammas = mc.Gamma(shapes).sample(key)
    scores = (mc.Poisson(gammas).sample(jax.random.key(1)) - shapes) / np.sqrt(2 * shapes)
    assert abs(scores.mean()) < 0.015 and abs(scores.var() - 1) < 0.03
