"""The small network that `tune` uses for a family, unless it is given another."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.precision import matmul
from .._backend.pytrees import pytree

_HIDDEN_WIDTHS = (48, 48)


@pytree
class Perceptron:
    weights: list[Array]
    biases: list[Array]

    def __call__(self, x: Array) -> Array:
        for weights, biases in zip(self.weights[:-1], self.biases[:-1], strict=True):
            x = jax.nn.silu(matmul(x, weights) + biases)
        return matmul(x, self.weights[-1]) + self.biases[-1]


def new_perceptron(inputs: int, outputs: int) -> Perceptron:
    """Its start is the same for every key, since the descent brings noise enough."""
    normal, weights, biases = np.random.default_rng(0).normal, [], []
    for fan_in, fan_out in itertools.pairwise((inputs, *_HIDDEN_WIDTHS)):
        weights.append(normal(0, (2 / fan_in) ** 0.5, (fan_in, fan_out)))
        biases.append(normal(0, 1, fan_out))
    weights.append(np.zeros((_HIDDEN_WIDTHS[-1], outputs)))
    biases.append(np.zeros(outputs))
    return Perceptron(*jax.tree.map(lambda x: jnp.asarray(x, float), (weights, biases)))
