"""One of each picture. Needs matplotlib.

python examples/pictures.py pictures.png
"""

import sys

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxmc as mc

key, normal, exact = jax.random.key(0), mc.Normal(0, 1), 0.0375083  # E exp(Z) 1{Z > 3}


def f(z):
    return jnp.exp(z) * (z > 3)


def stress(x):
    return x["load"] * x["span"] ** 2 / x["depth"] ** 2


def level(number):
    """The mean of exp(W) along a path, on ever finer grids."""

    def correction(w):
        return jnp.exp(w).mean() - (jnp.exp(w[1::2]).mean() if number else 0)

    return correction, mc.BrownianMotion(jnp.arange(1, 2**number + 1) / 2**number)


tuned = mc.tune(key, f, normal, proposal=normal)
methods = {"crude": {}, "Sobol": {"points": mc.Sobol()}, "tuned": {"proposal": tuned.proposal}}
runs = {
    name: mc.converge(key, f, normal, rtol=0, max_n=4e6, **options)
    for name, options in methods.items()
}
table = mc.compare(
    key,
    {name: lambda key, o=o: mc.estimate(key, f, normal, 2**14, **o) for name, o in methods.items()},
)
peaks = mc.Mixture([mc.Normal(-2, 1), mc.Normal(1, 1)], [1, 3])
weighted = mc.simulate(key, lambda x: x, peaks, 5000, proposal=mc.StudentT(3, 0, 1))
beam = {"load": mc.Gumbel(4, 1.5), "span": mc.Uniform(3, 7), "depth": mc.Normal(1, 0.1)}
indices = mc.sobol_indices(key, stress, mc.Joint(beam), 2000)
two_peaks = mc.Mixture([mc.Normal(-3, 1), mc.Normal(3, 1)], [1, 2])
chains = mc.mcmc.sample(key, mc.mcmc.RandomWalk(two_peaks), 0.0, 200)

figure = Figure(figsize=(11, 19), layout="constrained")
*axes, unused = figure.subplots(6, 2).ravel()
unused.remove()
mc.plot.proposals(f, normal, {"before": normal, "after": tuned.proposal}, ax=axes[0])
mc.plot.convergence(runs, exact=exact, ax=axes[1])
mc.plot.tuning(mc.tune(key, f, normal, proposal="spline"), ax=axes[2])
mc.plot.comparison(table, exact=exact, ax=axes[3])
mc.plot.weights(weighted, ax=axes[4])
mc.plot.density(weighted, exact=peaks, bins=40, ax=axes[5])
mc.plot.histogram(weighted, jnp.linspace(-3.5, 3, 14), ax=axes[6])
mc.plot.sobol_indices(indices, ax=axes[7])
mc.plot.levels(mc.multilevel(key, level, atol=0.01), ax=axes[8])
mc.plot.envelope(key, mc.Rejection(peaks.log_prob, mc.Normal(1, 2.5)), ax=axes[9])
mc.plot.traces(chains, ax=axes[10])
titles = (
    "proposals: tuning moves the draws to where f counts",
    "convergence: three methods, with 95% bands",
    "tuning: descent on a spline proposal",
    "comparison: each method on 100 keys",
    "weights: many draws carry the result",
    "density: weighted draws of a mixture",
    "histogram: the same draws, with errors",
    "sobol_indices: what makes a beam's stress vary",
    "levels: corrections shrink as the grid is refined",
    "envelope: rejection sampling of the mixture",
    "traces: four chains jump between two peaks",
)
for ax, title in zip(axes, titles, strict=True):
    ax.set_title(title, loc="left")
print(table)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=80)
