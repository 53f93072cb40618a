"""The objects and the run behind the files in tests/data, which must open in every release.

`python -m tests.io.stored FOLDER` writes those of the installed release's format version. Add new
ones; never replace the old.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc._io import archive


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


def above(x, level):
    return x > level


def resumable(f, dist, rtol, **options):
    def run(path, share=1):
        arguments = {name: make() for name, make in options.items()}
        return mc.converge(
            jax.random.key(0), f, dist(), rtol=share * rtol, checkpoint=path, **arguments
        )

    return run


def tuned_tail():
    return mc.load(Path(__file__).parents[1] / "data" / "objects-1.jaxmc", functions=FUNCTIONS)[
        "tail"
    ].tuned


# By the name of each file, which ends in its format version: the run, and its exact answer.
RUNS = {
    "host-1": (
        resumable(mc.on_host(above, dtype=bool), mc.Normal, 0.2, args=lambda: (3,)),
        stats.norm.sf(3),
    ),
    "shifted-1": (resumable(square, lambda: stats.expon(1, 2), 2e-3, points=mc.Sobol), 13),
    "tuned-1": (
        resumable(
            lambda x: x.sum() > 20,
            lambda: LOADS,
            2e-3,
            proposal=lambda: tuned_tail().proposal,
            controls=lambda: tuned_tail().controls,
        ),
        2 * np.exp(-20),
    ),
    "table-2": (resumable(square, lambda: stats.randint(0, 4), 5e-3), 3.5),
}


def laws_of_version_2():
    laws = stats.triang(0.3, 1, 2), stats.randint(0, 4), stats.geom(0.3)
    return [
        *map(mc.as_distribution, laws),
        mc.Bernoulli(logits=30),
        mc.Unnormalized(bell, low={"a": 0}, shape={"a": (), "b": 2}),
    ]


def results_of_version_3():
    key, cube = jax.random.key(0), mc.Box(np.zeros(2), 1)
    return {
        "smooth": mc.auto(key, lambda x: jnp.exp(x[0] * x[1]), cube, 2**12),
        "tail": mc.tail_probability(key, jnp.sum, LOADS, 100, threshold=10),
    }


def valley(x):
    return -((x[1] - x[0] ** 2) ** 2) * 50 + 3 * jnp.cos(4 * x[0])


def normal_model(seen):
    import numpyro

    loc = numpyro.sample("loc", numpyro.distributions.Normal())
    numpyro.sample("seen", numpyro.distributions.Normal(loc), obs=seen)


def results_of_version_4():
    key, direction = (
        jax.random.key(0),
        np.cos(np.arange(401)) / np.linalg.norm(np.cos(np.arange(401))),
    )
    posterior = mc.Posterior(mc.Normal(np.zeros(2), 1), valley)
    return {
        "valley": mc.auto(key, square, posterior, 2**16),
        "tail": mc.tail_probability(
            key, lambda z: direction @ z, mc.Normal(np.zeros(401), 1), 2**16, threshold=4
        ),
    }


def room(x):
    return 1 - x.sum()


def halving(number):
    """Levels whose means add up to 4 / 3."""
    return (lambda z: z * z / 4**number), mc.Normal()


def levels_run(path, rtol):
    return mc.multilevel(jax.random.key(0), halving, rtol=rtol, checkpoint=path)


def results_of_version_5():
    key, angles = jax.random.key(0), mc.Uniform([0, 1], 2)
    return {
        "motion": mc.BrownianMotion([0.5, 1, 3], cov=[[1, 0.5], [0.5, 1]]),
        "keyed": mc.Joint({"noise": mc.RandomKey(), "rate": mc.Gamma(2, 1)}),
        "copula": mc.Joint([mc.Normal(), mc.Gumbel(0, 1)], [[1, 0.5], [0.5, 1]], df=4),
        "triangle": mc.Box(0, [1, room]),
        "levels": levels_run(None, 0.02),
        "indices": mc.sobol_indices(key, jnp.prod, angles, 2**10),
        "events": mc.unweighted_events(key, square, mc.Box(0, 1), 300),
        "values": jax.jit(lambda: mc.estimate(key, lambda z: z > np.r_[0, 9], mc.Normal(), 300))(),
    }


def two_fail(x):
    return x.sum() >= 2


def wave(rate, z):
    return jnp.sin(rate * z)


def results_of_version_6():
    key, control = jax.random.key(0), mc.Control(wave, 0, parameters=1.0)
    options = {"over": mc.Uniform(0, 5), "proposal": "shift", "controls": control}
    return {
        "cuts": mc.auto(key, two_fail, mc.Bernoulli(np.full(3, 1e-3)), 2**13),
        "family": mc.tune(key, above, mc.Normal(), steps=500, **options),
    }


def results_of_version_7():
    key, normal = jax.random.key(0), mc.Normal()
    pair = mc.estimate(key, lambda z: jnp.stack([z + 3, z]), normal, 1e4, covariance=True)
    guided = mc.auto(key, above, normal, 2**10, args=4.0, start=mc.Normal(4, 1))
    return {"first": pair[0], "second": pair[1], "guided": guided}


if __name__ == "__main__":
    folder, version = Path(sys.argv[1]), archive.VERSION
    if version == 1:
        mc.save(folder / "objects-1.jaxmc", {"plain": plain_laws(), **results()})
        mc.save(folder / "functions-1.jaxmc", laws_with_functions())
        long_run(folder / "checkpoint-1.jaxmc", 2e-3)
    if version == 2:
        mc.save(folder / "objects-2.jaxmc", laws_of_version_2())
    if version == 3:
        mc.save(folder / "objects-3.jaxmc", results_of_version_3())
    if version == 4:
        mc.save(folder / "objects-4.jaxmc", results_of_version_4())
        mc.save(folder / "model-4.jaxmc", mc.Posterior.from_numpyro(normal_model, 1.0))
    if version == 5:
        mc.save(folder / "objects-5.jaxmc", results_of_version_5())
        levels_run(folder / "multilevel-5.jaxmc", 0.02)
    if version == 6:
        mc.save(folder / "objects-6.jaxmc", results_of_version_6())
    if version == 7:
        mc.save(folder / "objects-7.jaxmc", results_of_version_7())
    for name, (run, _) in RUNS.items():
        if name.endswith(f"-{version}"):
            run(folder / f"{name}.jaxmc")
