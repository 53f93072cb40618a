"""Every pairing of kernels on two standard normals with correlation 0.8."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from jaxmc import mcmc

EXACT = np.array([0, 0, 1, 1, 0.8])


def log_density(state):
    x, y = state["x"], state["y"]
    return -(x * x - 1.6 * x * y + y * y) / (2 * 0.36)


def moments(state):
    x, y = state["x"], state["y"]
    return jnp.stack([x, y, x * x, y * y, x * y])


# For one block, from the name of the other. None leaves it to Gibbs.
BLOCKS = {
    "left out": lambda other: None,
    "conditional": lambda other: lambda state: mc.Normal(0.8 * state[other], 0.6),
    "by key": lambda other: lambda key, state: 0.8 * state[other] + 0.6 * jax.random.normal(key),
    "random walk": lambda other: mcmc.RandomWalk(log_density, adapt=False),
    "Langevin": lambda other: mcmc.Langevin(log_density),
    "own move": lambda other: mcmc.MetropolisHastings(log_density, lambda x: mc.Laplace(x, 1)),
    "independent": lambda other: mcmc.MetropolisHastings(log_density, mc.Normal(0.3, 1.5)),
}


def jitter(key, state):
    steps = jax.random.uniform(key, (2,), minval=-1.5, maxval=1.5)
    return {"x": state["x"] + steps[0], "y": state["y"] + steps[1]}


KERNELS = {
    "RandomWalk": mcmc.RandomWalk(log_density),
    "Langevin": mcmc.Langevin(log_density, 0.6),
    "MetropolisHastings": mcmc.MetropolisHastings(log_density, jitter),
    "Boltzmann": mcmc.Boltzmann(lambda state: -log_density(state), jitter),
    "Gibbs": mcmc.Gibbs({}, log_density),
}


def blocks(first, second):
    rules = {"x": BLOCKS[first]("y"), "y": BLOCKS[second]("x")}
    return mcmc.Gibbs({name: rule for name, rule in rules.items() if rule}, log_density)


class InTurn:
    """Two kernels for the whole state, one after the other."""

    def __init__(self, *names):
        self.kernels = [KERNELS[name] for name in names]

    def init(self, position):
        return position

    def step(self, key, position):
        for kernel, own in zip(self.kernels, jax.random.split(key), strict=True):
            state, info = kernel.step(own, kernel.init(position))
            position = state.position
        return position, None


def estimate(key, kernel, n):
    return mcmc.estimate(moments, mcmc.sample(key, kernel, {"x": 0.0, "y": 0.0}, n, chains=8))
