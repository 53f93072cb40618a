"""A short tour of 60 cities by simulated annealing with 2-opt moves, and a picture of it."""

import sys

import jax
import jax.numpy as jnp

import jaxmc as mc


def tour_problem(cities):
    """The length of a tour, and a move that reverses a stretch of it and gives the change."""
    distances = jnp.linalg.norm(cities[:, None] - cities[None], axis=-1)
    count = len(cities)
    places = jnp.arange(count)

    def length(tour):
        return distances[tour, jnp.roll(tour, 1)].sum()

    def two_opt(key, tour):
        ends = (mc.Uniform(1, count).sample(key, 2)).astype(int)
        i, j = ends.min(), ends.max()
        before, first, last, after = tour[jnp.array([i - 1, i, j, (j + 1) % count])]
        new_edges = distances[before, last] + distances[first, after]
        old_edges = distances[before, first] + distances[last, after]
        inside = (places >= i) & (places <= j)
        return tour[jnp.where(inside, i + j - places, places)], new_edges - old_edges

    return length, two_opt


def draw_tour(cities, tour, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.5, 4.5), layout="tight")
    axes = figure.subplots(subplot_kw={"aspect": "equal", "title": "The shortest tour found"})
    axes.plot(*cities[jnp.append(tour, tour[0])].T, "o-", markersize=4)
    figure.savefig(path)


if __name__ == "__main__":
    k1, k2 = jax.random.split(jax.random.key(0))
    cities = mc.Uniform([0, 0], 1).sample(k1, 60)
    length, two_opt = tour_problem(cities)
    start = jnp.arange(len(cities))
    result = mc.mcmc.anneal(k2, length, two_opt, start, 100_000, gives_change=True)
    print(f"from {length(start):.3f} to {result.cost:.3f}; the chains' best: {result.costs.sort()}")
    if len(sys.argv) > 1:  # Give a file name, such as tour.png, for the picture. Needs matplotlib.
        draw_tour(cities, result.best, sys.argv[1])
