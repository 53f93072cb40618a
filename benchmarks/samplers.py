"""Nanoseconds a draw for 2^22 draws of each family, beside NumPy's Generator and jax.random.

    python benchmarks/samplers.py [--x64] [family ...]

Both JAX libraries run under jit, with the parameters as inputs. NumPy is asked for float32 where
it offers that. A dash means that the library has no such sampler.
"""

import argparse
import functools
import statistics

import jax
import numpy as np
from jax import random
from timing import describe_machine, race

import jaxmc as mc

N = 2**22
# jax.random's loops are so slow that a shorter run must do.
SHORT = {"Gamma", "StudentT", "Beta", "Chi2", "F", "Dirichlet", "Poisson", "Binomial"}
MATRIX = np.array([[2.0, 0.9, -0.3], [0.9, 1.0, 0.2], [-0.3, 0.2, 0.5]])
PROBS = np.arange(1, 101) / 5050


def families(rng: np.random.Generator, dtype: type) -> dict:
    """For each name: our law, NumPy's draws, and jax.random's from (key, our law, n)."""

    def numpy_t():
        normals = rng.standard_normal((N, 3), dtype) @ np.linalg.cholesky(MATRIX).T.astype(dtype)
        return normals / np.sqrt(rng.standard_gamma(2.5, (N, 1), dtype) / 2.5)

    return {
        "Uniform": (
            mc.Uniform(),
            lambda: rng.random(N, dtype),
            lambda k, d, n: random.uniform(k, n),
        ),
        "Normal": (
            mc.Normal(),
            lambda: rng.standard_normal(N, dtype),
            lambda k, d, n: random.normal(k, n),
        ),
        "Exponential": (
            mc.Exponential(),
            lambda: rng.standard_exponential(N, dtype),
            lambda k, d, n: random.exponential(k, n),
        ),
        "Cauchy": (
            mc.Cauchy(),
            lambda: rng.standard_cauchy(N),
            lambda k, d, n: random.cauchy(k, n),
        ),
        "Gamma": (
            mc.Gamma(2),
            lambda: rng.standard_gamma(2, N, dtype),
            lambda k, d, n: random.gamma(k, d.concentration, n),
        ),
        "StudentT": (
            mc.StudentT(5),
            lambda: rng.standard_t(5, N),
            lambda k, d, n: random.t(k, d.df, n),
        ),
        "LogNormal": (
            mc.LogNormal(),
            lambda: rng.lognormal(size=N),
            lambda k, d, n: random.lognormal(k, d.scale, n),
        ),
        "Laplace": (
            mc.Laplace(),
            lambda: rng.laplace(size=N),
            lambda k, d, n: random.laplace(k, n),
        ),
        "Logistic": (
            mc.Logistic(),
            lambda: rng.logistic(size=N),
            lambda k, d, n: random.logistic(k, n),
        ),
        "Gumbel": (mc.Gumbel(), lambda: rng.gumbel(size=N), lambda k, d, n: random.gumbel(k, n)),
        "Weibull": (
            mc.Weibull(1, 1.5),
            lambda: rng.weibull(1.5, N),
            lambda k, d, n: random.weibull_min(k, d.scale, d.concentration, n),
        ),
        "Pareto": (
            mc.Pareto(1, 3),
            lambda: rng.pareto(3, N),
            lambda k, d, n: random.pareto(k, d.alpha, n),
        ),
        "Beta": (
            mc.Beta(3, 4),
            lambda: rng.beta(3, 4, N),
            lambda k, d, n: random.beta(k, d.concentration1, d.concentration0, n),
        ),
        "Chi2": (
            mc.Chi2(3),
            lambda: rng.chisquare(3, N),
            lambda k, d, n: random.chisquare(k, d.df, n),
        ),
        "F": (mc.F(5, 10), lambda: rng.f(5, 10, N), lambda k, d, n: random.f(k, d.df1, d.df2, n)),
        "Dirichlet": (
            mc.Dirichlet([2, 3, 4]),
            lambda: rng.dirichlet([2, 3, 4], N),
            lambda k, d, n: random.dirichlet(k, d.concentration, n),
        ),
        "MultivariateNormal": (
            mc.MultivariateNormal(0, MATRIX),
            lambda: rng.standard_normal((N, 3), dtype) @ np.linalg.cholesky(MATRIX).T.astype(dtype),
            lambda k, d, n: random.multivariate_normal(k, d.loc, d.cov, n),
        ),
        "MultivariateStudentT": (mc.MultivariateStudentT(5, 0, MATRIX), numpy_t, None),
        "Bernoulli": (
            mc.Bernoulli(0.3),
            lambda: rng.random(N, dtype) < 0.3,
            lambda k, d, n: random.bernoulli(k, d.probs, n),
        ),
        "Categorical": (
            mc.Categorical(PROBS),
            lambda: rng.choice(100, N, p=PROBS),
            lambda k, d, n: random.choice(k, 100, n, p=d.probs),
        ),
        "Poisson": (
            mc.Poisson(12),
            lambda: rng.poisson(12, N),
            lambda k, d, n: random.poisson(k, d.rate, n),
        ),
        "Binomial": (
            mc.Binomial(20, 0.3),
            lambda: rng.binomial(20, 0.3, N),
            lambda k, d, n: random.binomial(k, d.total_count, d.probs, n),
        ),
        "Geometric": (
            mc.Geometric(0.3),
            lambda: rng.geometric(0.3, N),
            lambda k, d, n: random.geometric(k, d.probs, n),
        ),
        "NegativeBinomial": (
            mc.NegativeBinomial(5, 0.6),
            lambda: rng.negative_binomial(5, 0.4, N),
            None,
        ),
    }


def main(chosen: list[str], rounds: int, dtype: type) -> None:
    print("| Family | jaxmc | NumPy | jax.random | NumPy / jaxmc | jax.random / jaxmc |")
    print("|---" * 6 + "|")
    key, ratios = random.key(0), []
    for name, (dist, with_numpy, with_jax) in families(np.random.default_rng(0), dtype).items():
        if chosen and name not in chosen:
            continue
        n = N // 64 if name in SHORT else N
        ours = jax.jit(lambda key, dist: dist.sample(key, N))
        runs = {"jaxmc": functools.partial(ours, key, dist), "NumPy": with_numpy}
        if with_jax:
            runs["jax.random"] = functools.partial(
                jax.jit(with_jax, static_argnums=2), key, dist, (n,)
            )
        timings = race(runs, rounds)
        cost, numpy_cost = (timings[library].median / N * 1e9 for library in ("jaxmc", "NumPy"))
        jax_cost = timings["jax.random"].median / n * 1e9 if with_jax else None
        ratios.append(numpy_cost / cost)
        versus_jax = (f"{jax_cost:.1f}", f"{jax_cost / cost:.1f}") if jax_cost else ("-", "-")
        cells = (
            name,
            f"{cost:.1f}",
            f"{numpy_cost:.1f}",
            versus_jax[0],
            f"{ratios[-1]:.1f}",
            versus_jax[1],
        )
        print("|", " | ".join(cells), "|", flush=True)
    print(f"| Geometric mean | | | | {statistics.geometric_mean(ratios):.1f} | |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--x64", action="store_true", help="use float64")
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    precision = np.float64 if options.x64 else np.float32
    print(f"{precision.__name__}, {describe_machine()}, numpy {np.__version__}\n")
    main(options.families, options.rounds, precision)
