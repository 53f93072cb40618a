import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from examples.travelling_salesman import tour_problem
from jaxmc import mcmc
from tests.checks import assert_estimates


def random_cities(count):
    return np.random.default_rng(0).random((count, 2))


def shortest_tour(cities):
    """Held and Karp's dynamic programme."""
    distances, count = np.linalg.norm(cities[:, None] - cities, axis=-1), len(cities)
    best = np.full((2**count, count), np.inf)
    best[1, 0] = 0
    for visited, last in itertools.product(range(3, 2**count, 2), range(1, count)):
        if visited >> last & 1:
            best[visited, last] = np.min(best[visited ^ 1 << last] + distances[last])
    return np.min(best[-1] + distances[0])


@pytest.mark.thorough
def test_tours_of_six_cities_have_their_exact_probabilities(key):
    length, two_opt = tour_problem(jnp.asarray(random_cities(6)))
    tours = np.array([(0, *rest) for rest in itertools.permutations(range(1, 6))])
    lengths = np.array([length(tour) for tour in tours], float)
    kernel = mcmc.Boltzmann(length, two_opt, 1.5, gives_change=True)
    chains = mcmc.sample(key, kernel, np.arange(6), 4000, chains=8, thin=5)
    frequencies = mcmc.estimate(lambda tour: jnp.all(tour == tours, axis=1), chains)
    assert_estimates(frequencies, np.exp(-1.5 * lengths) / np.exp(-1.5 * lengths).sum())
    assert length(chains.best) == pytest.approx(lengths.min())


@pytest.mark.thorough
def test_annealing_finds_the_optimum_of_twelve_cities(key):
    length, two_opt = tour_problem(jnp.asarray(random_cities(12)))
    result = mcmc.anneal(key, length, lambda key, x: two_opt(key, x)[0], np.arange(12), 5000)
    assert result.ok and result.cost == pytest.approx(shortest_tour(random_cities(12)), 1e-6)
    assert sorted(result.best) == list(range(12)) and length(result.best) == result.cost


@pytest.mark.thorough
def test_annealing_on_a_grid(key):
    grid = np.random.default_rng(0).permutation(list(itertools.product(range(10), repeat=2)))
    length, two_opt = tour_problem(jnp.asarray(grid, float))
    result = mcmc.anneal(key, length, two_opt, np.arange(100), 400_000, gives_change=True)
    assert result.ok and 100 <= result.cost <= 102


@pytest.mark.thorough
def test_a_wrong_change_in_cost_is_flagged(key):
    length, two_opt = tour_problem(jnp.asarray(random_cities(8)))

    def careless(key, tour):
        tour, change = two_opt(key, tour)
        return tour, 1.1 * change

    options = {"gives_change": True, "inverse_temperature": (1, 30)}
    with pytest.warns(mc.ReliabilityWarning, match="WRONG_CHANGE"):
        mcmc.anneal(key, length, careless, np.arange(8), 1000, **options)
    kernel = mcmc.Boltzmann(length, careless, gives_change=True)
    run = jax.jit(lambda key: mcmc.estimate(length, mcmc.sample(key, kernel, np.arange(8), 1000)))
    assert run(key).status & mc.Status.WRONG_CHANGE
    with pytest.raises(TypeError, match="gives_change"):
        mcmc.anneal(key, length, two_opt, np.arange(8), 1000)
