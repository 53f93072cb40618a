"""The objects and the run behind the files in tests/data, which must open in every release.

`python -m tests.runs.stored FOLDER` writes such files. Add new ones; never replace the old.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc


def square(x):
    return x * x


def bell(x):
    return -x * x / 2


def counts(rate):
    return mc.Poisson(rate)


FUNCTIONS = {f.__name__: f for f in (square, bell, counts, jnp.sqrt, jnp.exp, jnp.log)}
LOADS = mc.Exponential([1, 2])


def plain_laws():
    joint = mc.Joint({"b": mc.Gumbel(1, 2), "a": mc.Weibull([1, 2], 3)}, np.eye(3) * 0.5 + 0.5)
    return {
        "joint": joint,
        "mixture": mc.Mixture([mc.Truncated(mc.Normal(), 0), mc.Gamma(2, 3)], [1, 3]),
        "choice": mc.Categorical([1, 2], [5, 7]),
        "vectors": (
            mc.MultivariateNormal(0, np.eye(2)),
            mc.MultivariateStudentT(3, 0, np.eye(2)),
            mc.Dirichlet([1, 2]),
        ),
        "box": mc.Box(0, np.inf),
        "scores": [
            mc.NormalScores(LOADS, name) for name in ("shift", "low_rank", "spline", "flow")
        ],
        "families": [
            *(
                family(1, 2)
                for family in (mc.Uniform, mc.Cauchy, mc.Laplace, mc.Logistic, mc.LogNormal)
            ),
            *(family(3, 2) for family in (mc.Pareto, mc.Beta, mc.F, mc.StudentT)),
            *(family(0.5) for family in (mc.Chi2, mc.Bernoulli, mc.Poisson, mc.Geometric)),
            *(family(3, 0.5) for family in (mc.Binomial, mc.NegativeBinomial)),
        ],
    }


def laws_with_functions():
    return [
        mc.Transformed(mc.Normal(), jnp.exp, jnp.log),
        mc.Compound(mc.Exponential(), counts),
        mc.FromQuantile(square),
        mc.FromCDF(jnp.sqrt, 0, 1),
        mc.FromDensity(bell),
        mc.Rejection(bell, mc.Laplace()),
        mc.AdaptiveRejection(bell),
    ]


def results():
    key, control = jax.random.key(0), mc.Control(square, 1)
    return {
        "tuned": mc.tune(key, abs, mc.Normal(), proposal=mc.Normal(), controls=control),
        "tail": mc.tail_probability(key, jnp.sum, LOADS, 2**14, threshold=20),
        "quantile": mc.simulate(key, abs, mc.Normal(), 1e4).quantile(0.5),
        "target": mc.Unnormalized(bell),
    }


def long_run(path, rtol):
    options = {"proposal": mc.Normal(0, 1.5), "points": mc.Antithetic(), "chunk_size": 2**13}
    return mc.converge(jax.random.key(0), abs, mc.Normal(), rtol=rtol, checkpoint=path, **options)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    mc.save(folder / "objects-1.jaxmc", {"plain": plain_laws(), **results()})
    mc.save(folder / "functions-1.jaxmc", laws_with_functions())
    long_run(folder / "checkpoint-1.jaxmc", 2e-3)
