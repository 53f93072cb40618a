"""Problems from users' own fields, for `ablation.py`. Each is a run of a key and a budget."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc as mc


class Case(NamedTuple):
    run: Callable
    exact: float | np.ndarray
    is_evidence: bool = False
    """If so, `exact` is the log of the normaliser."""


def two_values(u):
    """From the demonstration of Hahn's Cuba library."""
    x, y, z = u
    return jnp.cos(y) * jnp.exp(z) * jnp.stack([jnp.sin(x), 1 / ((x + y) ** 2 + 0.003)])


def bands(u):
    def resonance(s, mass, width):
        return width / ((s - mass) ** 2 + width**2)

    return resonance(u[0], 0.3, 0.001) + resonance(u[0] - u[1], 0.2, 0.003)


def total_claims(draw):
    count, claims = draw
    return jnp.sum(claims, where=jnp.arange(len(claims)) < count)


EDGES = list(itertools.combinations(range(4), 2))
# Three edges of a tetrahedron span it unless they make a triangle.
LEFT_OUT = np.array(
    [
        [index for index, edge in enumerate(EDGES) if edge not in tree]
        for tree in itertools.combinations(EDGES, 3)
        if len(set(sum(tree, ()))) == 4
    ]
)


def wheel(lengths):
    return 1 / (120 * lengths[LEFT_OUT].prod(axis=1).sum() ** 2)


PEAKS, PEAK_WIDTH = np.random.default_rng(0).uniform(0.2, 0.8, (4, 10)), 0.02


def boxed_peaks(x):
    logs = jax.scipy.stats.norm.logpdf(x, PEAKS, PEAK_WIDTH).sum(axis=1)
    return jnp.where(jnp.all((x > 0) & (x < 1)), jax.nn.logsumexp(logs), -jnp.inf)


def mean_of(f, law):
    return lambda key, n: mc.auto(key, f, law(), n)


def tail_of(score, law, threshold):
    return lambda key, n: mc.tail_probability(key, score, law(), n, threshold=threshold)


def claims():
    return mc.Joint([mc.Geometric(0.5), mc.Exponential(np.ones(80))])


REAL = {
    "two_values": Case(
        mean_of(two_values, lambda: mc.Box(np.zeros(3), 1)),
        np.array([(1 - np.cos(1)) * np.sin(1) * (np.e - 1), 5.2685201]),
    ),
    "bands": Case(mean_of(bands, lambda: mc.Box(np.zeros(2), 1)), 5.6405709),
    "big_claim": Case(tail_of(jnp.sum, lambda: mc.LogNormal(np.zeros(30), 1), 300), 5.035e-7),
    "ruin": Case(tail_of(total_claims, claims, 25), np.exp(-12.5) / 2),
    "wheel": Case(mean_of(wheel, lambda: mc.Dirichlet(np.ones(6))), 6 * special.zeta(3)),
    "bare_box": Case(
        mean_of(jnp.sum, lambda: mc.Unnormalized(boxed_peaks, shape=10)), np.log(4), True
    ),
}
