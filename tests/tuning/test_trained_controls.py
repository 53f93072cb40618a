"""`tune` trains the parameters of a control, and then checks its mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import assert_estimates

NORMAL = mc.Normal()
SHORT = {"steps": 300, "batch_size": 512}


def growth(rate, z):
    return jnp.exp(rate * z)


def mean_growth(rate):
    return jnp.exp(rate**2 / 2)


def f(z):
    return 300 * jnp.exp(z / 2) + jnp.sin(5 * z)


def test_a_control_takes_its_parameters_and_then_the_arguments(key):
    def scaled(parameters, z, size):
        return size * growth(parameters["rate"], z)

    def price(rate):
        control = mc.Control(
            scaled, lambda p, size: size * mean_growth(p["rate"]), parameters={"rate": rate}
        )
        return mc.estimate(key, lambda z, size: size * f(z), NORMAL, 1e4, args=2, controls=control)

    assert_estimates(found := price(0.5), 600 * np.exp(1 / 8))
    assert found.variance < 2.1
    with pytest.raises(TypeError, match="must hold floats"):
        mc.Control(growth, 1, parameters=1)


@pytest.mark.thorough
def test_parameters_and_coefficient_are_found_together_and_stored(key, tmp_path):
    tuned = mc.tune(
        key, f, NORMAL, controls=mc.Control(growth, mean_growth, parameters=1.0), **SHORT
    )
    mc.save(tmp_path / "tuned", tuned)
    (control,) = mc.load(tmp_path / "tuned", functions=[growth, mean_growth]).controls
    assert control.parameters == pytest.approx(0.5, abs=0.002)
    assert control.coefficient == pytest.approx(300, 0.01)
    found = mc.estimate(key, f, NORMAL, 1e5, controls=control)
    assert_estimates(found, 300 * np.exp(1 / 8))
    assert found.variance < 0.6


@pytest.mark.thorough
@pytest.mark.parametrize("over", [None, mc.Uniform(1, 2)], ids=["single", "family"])
def test_a_mean_that_holds_only_at_the_start_is_flagged(key, over):
    control = mc.Control(growth, mean_growth(0.1), parameters=0.1)
    with pytest.warns(mc.ReliabilityWarning, match="every value of the `parameters`"):
        tuned = mc.tune(key, lambda z, *_: f(z), NORMAL, controls=control, over=over, steps=300)
    assert tuned.status == mc.Status.CONTROL_MEAN


def stock(z):
    return jnp.exp(jnp.cumsum(jnp.append(0, 0.07 * z - 0.07**2 / 2)))


def call(z, strike):
    return jnp.maximum(stock(z)[-1] - strike, 0)


def gain(network, z, strike):
    prices = stock(z)
    states = jnp.stack([10 * jnp.log(prices[:-1] / strike), jnp.linspace(-1, 1, len(z))], axis=1)
    return jax.vmap(network)(states) @ jnp.diff(prices)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"over": mc.Uniform(0.9, 1.1), "proposal": "shift", "batch_size": 1024},
        {"args": 1.0, "frozen": "coefficient", "batch_size": 256},
        {"args": 1.0, "proposal": "shift", "batch_size": 256},
    ],
    ids=["in a family", "alone", "with a proposal"],
)
@pytest.mark.sweep
def test_a_hedge_that_starts_as_zero(key, options):
    equinox = pytest.importorskip("equinox")
    shocks = mc.Normal(np.zeros(8), 1)
    network = equinox.nn.MLP(2, "scalar", 8, 1, jnp.tanh, key=key)
    last = equinox.tree_at(lambda x: x.layers[-1], network, replace_fn=zeroed)
    control = mc.Control(gain, 0.0, 1.0, parameters=last)
    tuned = jax.jit(lambda key: mc.tune(key, call, shocks, controls=control, **options))(key)
    tuned = tuned.at(1.0) if "over" in options else tuned
    method = {"proposal": tuned.proposal, "controls": tuned.controls}
    found, crude = (mc.estimate(key, call, shocks, 1e5, args=1.0, **x) for x in (method, {}))
    assert_estimates(found, jax.scipy.special.erf(0.07))
    assert tuned.ok and crude.variance > 25 * found.variance
    assert isinstance(tuned.controls[0].parameters, equinox.nn.MLP)
    with pytest.raises(TypeError, match="parameters=module"):
        mc.tune(key, jnp.sum, mc.Normal(np.zeros(2), 1), controls=mc.Control(network, 0))


def zeroed(tree):
    return jax.tree.map(jnp.zeros_like, tree)


@pytest.mark.thorough
def test_a_control_that_can_be_exact_becomes_so(key):
    control = mc.Control(growth, mean_growth, parameters=1.0)
    tuned = mc.tune(key, lambda z: growth(0.7, z), NORMAL, controls=control, batch_size=512)
    assert tuned.ok and tuned.controls[0].parameters == pytest.approx(0.7, abs=1e-3)
