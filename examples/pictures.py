"""One of each picture. Needs matplotlib.

python examples/pictures.py all.png [first-row.png]
"""

import sys

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

import jaxmc as mc

key, normal, exact = jax.random.key(0), mc.Normal(0, 1), 0.0375083  # E exp(Z) 1{Z > 3}


def f(z):
    return jnp.exp(z) * (z > 3)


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
weighted = mc.simulate(key, lambda x: x, peaks, 20_000, proposal=mc.StudentT(3, 0, 1))

figure = Figure(figsize=(11, 13), layout="constrained")
axes = figure.subplots(4, 2).ravel()
mc.plot.proposals(f, normal, {"before": normal, "after": tuned.proposal}, ax=axes[0])
mc.plot.convergence(runs, exact=exact, ax=axes[1])
mc.plot.tuning(tuned, ax=axes[2])
mc.plot.comparison(table, exact=exact, ax=axes[3])
mc.plot.weights(weighted, ax=axes[4])
mc.plot.density(weighted, exact=peaks, ax=axes[5])
mc.plot.envelope(key, mc.Rejection(peaks.log_prob, mc.Normal(1, 2.5)), ax=axes[6])
mc.plot.traces(mc.mcmc.sample(key, mc.mcmc.RandomWalk(peaks), 0.0, 300), ax=axes[7])
print(table)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=80)
if len(sys.argv) > 2:
    first_row = Bbox.union([ax.get_tightbbox() for ax in axes[:2]]).padded(4)
    inches = first_row.transformed(figure.dpi_scale_trans.inverted())
    figure.savefig(sys.argv[2], dpi=80, bbox_inches=inches)
