"""Every estimator and sampler lowers for CUDA, with no host callback and no float64.

No product has reduced precision, and the loop has no branch on data. None of this needs CUDA.
"""

import re
from unittest import mock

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
    "tune over": lambda key: mc.tune(
        key,
        lambda x, size: size * bell(x),
        PLANE,
        over=mc.Uniform(1, 2),
        proposal="shift",
        controls=mc.Control(lambda a, x: jnp.sin(a @ x), 0, parameters=np.ones(2)),
    ).at(1.5),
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


@pytest.fixture(autouse=True, scope="module")
def sized_for_a_gpu():
    with mock.patch("jax.default_backend", return_value="gpu"):
        yield


def assert_lowers(function, key):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(key).mlir_module()
    assert "callback" not in re.sub(r"#loc.*", "", text)
    assert not re.search(r"[x<]f64>", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert not [line for line in products if "HIGHEST" not in line]


def stops_in_loops(function, key):
    """The branches on data and the loops of unknown length, in any loop or as one."""
    module = jax.jit(function).trace(key).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {operation.sym_name.value: operation for operation in module.body}

    def inside(operation):
        return [inner for region in operation.regions for block in region for inner in block]

    def passed_constants(operation, block, known):
        pairs = zip(operation.operands, block.arguments, strict=True)
        return {inner for outer, inner in pairs if outer in known}

    def stops(operation, is_in_loop, known):
        name = operation.operation.name
        if name == "func.call":
            callee = functions[operation.attributes["callee"].value]
            own = passed_constants(operation, callee.entry_block, known)
            found = stops(callee, is_in_loop, own)
            results = zip(operation.results, inside(callee)[-1].operands, strict=True)
            known.update(outer for outer, inner in results if inner in own)
            return found
        found = is_in_loop and name == "stablehlo.case" and operation.operands[0] not in known
        if name == "stablehlo.while":
            test, body = (region.blocks[0] for region in operation.regions)
            names = [inner.operation.name for inner in test]
            found = names != ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]
            # A constant stays one if every turn hands it on unchanged.
            passed, results = passed_constants(operation, body, known), list(body)[-1].operands
            known.update(x for x in passed if results[x.arg_number] == x)
            is_in_loop = True
        found += sum(stops(inner, is_in_loop, known) for inner in inside(operation))
        if name != "stablehlo.while" and all(x in known for x in operation.operands):
            ends = [list(block)[-1].operands for region in operation.regions for block in region]
            for result, *given in zip(operation.results, *ends, strict=False):
                if all(x in known for x in given):
                    known.add(result)
        return found

    return stops(functions["main"], False, set())


@pytest.mark.thorough
def test_box_probabilities_and_functions_of_estimates(key):
    def results(key):
        law = mc.MultivariateNormal(0, np.eye(3) + 1)
        batch = jax.vmap(estimator(covariance=True))(jax.random.split(key, 3))
        return law.probability(key, -1, 2, N), batch.apply(jnp.prod), batch[0] / batch[1]

    assert_lowers(results, key)


def layer(x):
    return jnp.tanh(np.ones((3, 2), np.float32) @ x).sum()


def path(z):
    return jax.lax.scan(lambda x, shock: (x * jnp.exp(shock[0] - shock[1]), None), 1.0, z)[0]


def long_run(key, loc=0.0, f=layer, shape=2, **options):
    return mc.estimate(key, f, mc.Normal(loc * jnp.ones(shape), 1), 2**30, **options)


LEAN = {
    "plain": long_run,
    "weighted": lambda key: long_run(key, proposal=PLANE, points=mc.Sobol()),
    "path": lambda key: long_run(key, f=path, shape=(100, 2)),
    "gradient": lambda key: jax.vmap(jax.grad(lambda x: long_run(key, x).value))(jnp.zeros(9)),
    "tune": lambda key: mc.tune(key, layer, PLANE, proposal=PLANE, controls=mc.Control(jnp.sum, 0)),
}


@pytest.mark.parametrize("name", LEAN)
def test_the_loop_never_waits_for_the_host(key, name):
    assert stops_in_loops(LEAN[name], key) == 0
    assert_lowers(LEAN[name], key)


def test_a_step_of_a_chain_never_waits_for_the_host(key):
    def walk(key):
        return mcmc.sample(key, mcmc.RandomWalk(lambda x: layer(x) + bell(x)), jnp.zeros(2), 999)

    # The numbers of blocks in its two phases are arguments, which XLA finds to be constants.
    assert stops_in_loops(walk, key) == 2


def test_the_check_sees_a_branch_and_a_loop(key):
    def branch(_, x):
        return jax.lax.cond(x > 0, jnp.sin, jnp.cos, x)

    def program(key):
        x = jax.lax.fori_loop(0, 9, branch, jax.random.normal(key))
        return jax.lax.while_loop(lambda x: jnp.sin(x) < 0.9, lambda x: x + 1, x)

    assert stops_in_loops(program, key) == 2


@jax.custom_vjp
def own_rule(x):
    return layer(x)


own_rule.defvjp(lambda x: (layer(x), x), lambda x, change: (change * (jnp.eye(2) @ x),))


class Turned:
    def sample(self, key):
        return jnp.eye(2) @ jax.random.normal(key, (2,))

    def log_prob(self, x):
        return -x @ x / 2 - np.log(2 * np.pi)


def slope_of(read):
    return lambda key: jax.grad(lambda x: read(key, mc.Normal(x, 1)).value)(jnp.zeros(2))


PRODUCTS = {
    "jitted": lambda key: long_run(key, f=jax.jit(layer)),
    "convolution": lambda key: long_run(key, f=lambda x: jnp.convolve(x, x).sum()),
    "control": lambda key: long_run(key, controls=mc.Control(lambda x: x @ x, 2)),
    "rule": slope_of(lambda key, law: mc.estimate(key, own_rule, law, N)),
    "stored": slope_of(lambda key, law: mc.simulate(key, own_rule, law, N).estimate(jnp.sin)),
    "density": estimator(mc.Unnormalized(lambda x: -x @ x), proposal=PLANE),
    "map": lambda key: mc.Transformed(PLANE, lambda x: jnp.eye(2) @ x).sample(key, 9),
    "own law": estimator(Turned(), proposal=PLANE),
    "own proposal": estimator(proposal=Turned()),
    "chain": chains(mcmc.Langevin(lambda x: own_rule(x) - x @ x), jnp.zeros(2)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", PRODUCTS)
def test_every_function_of_the_user_gets_full_precision(key, name):
    assert_lowers(PRODUCTS[name], key)


@pytest.mark.parametrize("is_global", [True, False])
def test_a_precision_that_the_user_set_is_kept(key, is_global):
    def f(x):
        return jnp.dot(jnp.ones((3, 2)), x, precision=None if is_global else "default").sum()

    with (
        jax.default_matmul_precision("bfloat16" if is_global else None),
        pytest.raises(AssertionError),
    ):
        assert_lowers(lambda key: long_run(key, f=f), key)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.thorough] * (name != "controls"))
        for name in ESTIMATORS
    ],
)
@pytest.mark.sweep
def test_estimators(key, name):
    assert_lowers(ESTIMATORS[name], key)


@pytest.mark.thorough
def test_samplers(key):
    tree = stored.plain_laws(), stored.laws_with_functions(), stored.LOADS
    for law in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, mc.Distribution)):
        assert_lowers(lambda key, law=law: law.sample(key, 1000), key)


@pytest.mark.thorough
def test_the_check_sees_float64(key, x64):
    with pytest.raises(AssertionError):
        assert_lowers(lambda key: mc.Normal().sample(key), key)
