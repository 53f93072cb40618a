"""Every estimator and sampler lowers for CUDA, with no host callback and no float64."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc import classic, mcmc
from tests.io import stored

PLANE, N = mc.Normal(np.zeros(2), 1), 2**14
PATHS = mc.Joint(
    [mc.BrownianMotion([1, 2, 3]), mc.Joint([mc.Normal(), mc.Gumbel(0, 1)], df=4), mc.RandomKey()]
)


def bell(x):
    return -jnp.sum(x * x) / 2


def estimator(dist=PLANE, **options):
    return lambda key: mc.estimate(key, jnp.sum, dist, N, **options)


def chains(kernel, initial=(0.0, 0.0)):
    return lambda key: mcmc.estimate(lambda x: x, mcmc.sample(key, kernel, initial, 100))


def read_all(simulation, key):
    levels = simulation.quantile(0.9), simulation.expected_shortfall(0.9), simulation.sf(1.0)
    return levels, simulation.density(0.0), simulation.resample(key, 3)


def slope(key, loc):
    return mc.estimate(key, abs, mc.Normal(), N, proposal=mc.Normal(loc, 1.2))


ESTIMATORS = {
    "controls": estimator(
        proposal=PLANE, controls=[mc.Control(bell, -1), mc.Stein(1)], covariance=True
    ),
    "antithetic": estimator(points=mc.Antithetic(jnp.negative)),
    "stratified": estimator(points=mc.Stratified(direction=[1, 1])),
    "latin": estimator(points=mc.LatinHypercube()),
    "sobol": estimator(points=mc.Sobol()),
    "unnormalised": estimator(mc.Unnormalized(bell), proposal=PLANE),
    "integrate": lambda key: mc.integrate(key, jnp.exp, -np.inf, 0, N),
    "hit_or_miss": lambda key: mc.hit_or_miss(key, jnp.sin, 0, 1, N, bound=1),
    "sum_out": lambda key: mc.estimate(key, mc.sum_out(jnp.add, mc.Binomial(3, 0.5)), PLANE, N),
    "simulate": lambda key: read_all(mc.simulate(key, jnp.sum, PLANE, N), key),
    "paths": lambda key: mc.estimate(key, lambda x: x[0].max() + sum(x[1]), PATHS, N),
    "nested": lambda key: mc.integrate(key, jnp.sum, 0, [1, stored.room], N),
    "indices": lambda key: mc.sobol_indices(key, jnp.prod, PLANE, N),
    "sensitivity": lambda key: mc.sensitivity(key, slope, 0.0),
    "tune": lambda key: mc.tune(key, bell, PLANE, proposal=PLANE, controls=mc.Control(jnp.sum, 0)),
    "tune flow": lambda key: mc.tune(key, bell, PLANE, proposal="flow"),
    "auto": lambda key: mc.auto(key, bell, PLANE, N),
    "tail_probability": lambda key: mc.tail_probability(key, jnp.sum, PLANE, N, threshold=5),
    "walk": chains(mcmc.RandomWalk(lambda x: bell(jnp.array(x)))),
    "langevin": chains(mcmc.Langevin(bell), jnp.zeros(2)),
    "hastings": chains(mcmc.MetropolisHastings(bell, PLANE), jnp.zeros(2)),
    "gibbs": chains(mcmc.Gibbs({"x": lambda s: mc.Normal(s["x"] / 2, 1)}), {"x": 0.0}),
    "anneal": lambda key: mcmc.anneal(
        key, abs, lambda key, x: x + jax.random.normal(key), 1.0, 100
    ),
    "points": lambda key: [
        p.sample(key, 64, 3) for p in (mc.IID(), mc.Sobol(), mc.LatinHypercube())
    ],
    "ordered": lambda key: mc.Normal().sample_ordered(key, 100),
    "classic": lambda key: [
        classic.lcg(1, 10),
        *(
            draw(key, 4)
            for draw in (
                classic.box_muller,
                classic.polar,
                classic.exponential_refined,
                classic.cauchy_ratio,
            )
        ),
        *(
            draw(key, 2, shape=4)
            for draw in (
                classic.gamma_sum,
                classic.chi2_sum,
                classic.poisson_product,
                classic.t_from_chi2,
            )
        ),
        *(draw(key, 2, 3, shape=4) for draw in (classic.beta_from_gammas, classic.f_from_chi2)),
        classic.geometric_from_exponential(key, 0.5),
        classic.negative_binomial_mixture(key, 2, 0.5),
    ],
}


def assert_lowers(function, key):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(key).mlir_module()
    assert "callback" not in re.sub(r"#loc.*", "", text)
    assert not re.search(r"[x<]f64>", text)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.thorough] * (name != "controls"))
        for name in ESTIMATORS
    ],
)
def test_estimators(key, name):
    assert_lowers(ESTIMATORS[name], key)


@pytest.mark.exhaustive
def test_samplers(key):
    tree = stored.plain_laws(), stored.laws_with_functions(), stored.LOADS
    for law in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, mc.Distribution)):
        assert_lowers(lambda key, law=law: law.sample(key, 1000), key)


@pytest.mark.exhaustive
def test_the_check_sees_float64(key, x64):
    with pytest.raises(AssertionError):
        assert_lowers(lambda key: mc.Normal().sample(key), key)
