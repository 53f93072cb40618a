"""Checks of jaxmc's answers on the default device. Each gives a distance, which must be below 1."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from speed_jobs import asian_payoff

import jaxmc as mc

KEY = jax.random.key(0)
DRAWS = 2**16
# Correct code fails one check in 1e5 by chance.
CHANCE = 1e-5
COVARIANCE = np.array([[1.0, 0.5], [0.5, 2.0]])


def first(x):
    return x[:, 0]


def total(x):
    return x.sum(axis=1)


# Each law, SciPy's law of a number that is made from a draw, and that number.
FAMILIES = {
    "Uniform": (lambda: mc.Uniform(-3, 5), stats.uniform(-3, 8)),
    "Normal": (lambda: mc.Normal(1, 2), stats.norm(1, 2)),
    "Exponential": (lambda: mc.Exponential(2), stats.expon(0, 0.5)),
    "Cauchy": (lambda: mc.Cauchy(0, 1), stats.cauchy()),
    "Gamma": (lambda: mc.Gamma(0.7, 2), stats.gamma(0.7, 0, 0.5)),
    "StudentT": (lambda: mc.StudentT(5), stats.t(5)),
    "LogNormal": (lambda: mc.LogNormal(0, 1), stats.lognorm(1)),
    "Laplace": (lambda: mc.Laplace(0, 1), stats.laplace()),
    "Logistic": (lambda: mc.Logistic(0, 1), stats.logistic()),
    "Gumbel": (lambda: mc.Gumbel(0, 1), stats.gumbel_r()),
    "Weibull": (lambda: mc.Weibull(2, 1.5), stats.weibull_min(1.5, 0, 2)),
    "Pareto": (lambda: mc.Pareto(2, 3), stats.pareto(3, 0, 2)),
    "Beta": (lambda: mc.Beta(0.6, 2.5), stats.beta(0.6, 2.5)),
    "Chi2": (lambda: mc.Chi2(3), stats.chi2(3)),
    "F": (lambda: mc.F(5, 10), stats.f(5, 10)),
    "Bernoulli": (lambda: mc.Bernoulli(0.3), stats.bernoulli(0.3)),
    "Poisson": (lambda: mc.Poisson(40), stats.poisson(40)),
    "Binomial": (lambda: mc.Binomial(20, 0.3), stats.binom(20, 0.3)),
    "Geometric": (lambda: mc.Geometric(0.3), stats.geom(0.3, loc=-1)),
    "NegativeBinomial": (lambda: mc.NegativeBinomial(5, 0.6), stats.nbinom(5, 0.4)),
    "Categorical": (lambda: mc.Categorical([0.25, 0.5, 0.25]), stats.binom(2, 0.5)),
    "Dirichlet": (lambda: mc.Dirichlet([2, 3, 4]), stats.beta(2, 7), first),
    "MultivariateNormal": (
        lambda: mc.MultivariateNormal([0, 1], COVARIANCE),
        stats.norm(1, 2),
        total,
    ),
    "MultivariateStudentT": (
        lambda: mc.MultivariateStudentT(4, [0, 1], COVARIANCE),
        stats.t(4, 1, 2),
        total,
    ),
    "BrownianMotion": (lambda: mc.BrownianMotion([1, 2]), stats.norm(0, 5**0.5), total),
    "Truncated": (lambda: mc.Truncated(mc.Normal(), 4, 6), stats.truncnorm(4, 6)),
}
POINTS = mc.IID, mc.Antithetic, mc.Stratified, mc.LatinHypercube, mc.Sobol


def draws_follow(law, reference, number=lambda x: x):
    """The largest gap between the two cdfs, over the bound of Dvoretzky, Kiefer and Wolfowitz."""
    values, counts = np.unique(number(np.asarray(law().sample(KEY, DRAWS))), return_counts=True)
    gap = abs(np.cumsum(counts) / DRAWS - reference.cdf(values.astype(float))).max()
    return gap / math.sqrt(math.log(2 / CHANCE) / (2 * DRAWS))


def misses(estimate, exact, known_to=0.0):
    """The miss, over the half-width of an interval that fails with that chance."""
    low, high = estimate.interval(1 - CHANCE)
    allowed = (high - low) / 2 + known_to * abs(np.asarray(exact))
    return np.max(abs(estimate.value - exact) / allowed) if np.all(estimate.ok) else math.inf


def points_integrate(points):
    def run(key):
        cube = mc.Uniform(np.zeros(3), 1)
        return mc.estimate(key, lambda u: jnp.exp(u.sum()), cube, 2**18, points=points())

    return max(misses(call(KEY), (math.e - 1) ** 3) for call in (run, jax.jit(run)))


def sums_keep_their_range():
    scales = np.array([1e-30, 1, 1e30])
    estimate = mc.estimate(KEY, lambda z: scales * (1000 + z), mc.Normal(), 10**6)
    wrong_error = abs(np.asarray(estimate.stderr, float) / scales * 1000 - 1).max()
    return max(misses(estimate, 1000 * scales), wrong_error / 0.01)


def products_keep_their_digits():
    """With ten bits, each entry of the matrix would be 1."""
    entry, cube = 1 + 2.0**-12, mc.Uniform(np.zeros(64), 1)

    def f(u, matrix):
        return jnp.square(matrix @ u).mean()

    estimate = mc.estimate(KEY, f, cube, 2**18, args=entry * jnp.eye(64), points=mc.Sobol())
    return misses(estimate, entry**2 / 3, known_to=1e-6)


def rare(z):
    return z > 5


def tune_finds_a_tail():
    proposal = mc.tune(KEY, rare, mc.Normal()).proposal
    estimate = mc.estimate(jax.random.key(1), rare, mc.Normal(), 10**6, proposal=proposal)
    return max(misses(estimate, stats.norm.sf(5)), estimate.stderr / estimate.value / 0.01)


def family_finds_its_tails():
    def f(z, level):
        return z > level

    def run(key, level):
        return mc.estimate(
            key, f, mc.Normal(), 2**16, args=level, proposal=tuned.at(level).proposal
        )

    tuned, levels = mc.tune(KEY, f, mc.Normal(), over=mc.Uniform(0, 6)), np.arange(7.0)
    found = jax.jit(jax.vmap(run))(jax.random.split(KEY, len(levels)), levels)
    return max(misses(found, stats.norm.sf(levels)), max(found.stderr / found.value) / 0.01)


def a_control_is_trained():
    control = mc.Control(lambda a, z: jnp.exp(a * z), lambda a: jnp.exp(a * a / 2), parameters=1.0)
    tuned = mc.tune(
        KEY, lambda z: 3 * jnp.exp(z / 2) + jnp.sin(5 * z), mc.Normal(), controls=control
    )
    return abs(tuned.controls[0].parameters - 0.5) / 0.01 if tuned.ok else math.inf


def slope_of(f, exact, method):
    def run(key, loc):
        return mc.estimate(key, f, mc.Normal(loc, 1), 2**14)

    return misses(mc.sensitivity(KEY, run, 0.5, method=method), exact)


def auto_prices():
    estimate = mc.auto(KEY, asian_payoff, mc.Normal(np.zeros(16), 1), 2**14)
    return misses(estimate, 2.211740, known_to=5e-6)


def quantile():
    return misses(mc.simulate(KEY, abs, mc.Normal(), 10**6).quantile(0.95), stats.norm.isf(0.025))


def odds_of_an_orthant():
    def odds(key):
        law = mc.MultivariateNormal(0, (np.eye(9) + 1) / 2)
        return law.probability(key, -np.inf, 0, 2**13).apply(lambda p: (1 - p) / p)

    return misses(jax.jit(odds)(KEY), 9)


def chains():
    kernel = mc.mcmc.RandomWalk(lambda x: -jnp.sum((x - 3) ** 2) / 2)
    return mc.mcmc.sample(KEY, kernel, jnp.zeros(2), 2000, chains=32, warmup=500).draws


def a_key_repeats():
    def slope(probs):
        return mc.estimate(KEY, lambda k: k**1.5, mc.Categorical(probs), 10**6).value

    def results():
        tuned = mc.tune(KEY, abs, mc.Normal(), proposal="spline", steps=20)
        return tuned.history, jax.value_and_grad(slope)(jnp.array([0.2, 0.3, 0.5])), chains()

    same = jax.tree.map(np.array_equal, results(), results())
    return 0 if all(jax.tree.leaves(same)) else math.inf


# The slow ones come first, so that the processes that share them end together.
CHECKS = {
    "a key repeats": a_key_repeats,
    "auto": auto_prices,
    "tune": tune_finds_a_tail,
    "tune over a family": family_finds_its_tails,
    "trained control": a_control_is_trained,
    "pathwise derivative": functools.partial(slope_of, jnp.exp, math.e, "autodiff"),
    "derivative across a jump": functools.partial(
        slope_of, lambda x: x > 1, stats.norm.pdf(0.5), "autodiff"
    ),
    "differences": functools.partial(slope_of, jnp.exp, math.e, "differences"),
    "chain": lambda: misses(mc.mcmc.estimate(lambda x: x, chains()), 3),
    "quantile": quantile,
    "box probability and apply": odds_of_an_orthant,
    "range of sums": sums_keep_their_range,
    "matrix product": products_keep_their_digits,
    **{x.__name__: functools.partial(points_integrate, x) for x in POINTS},
    **{name: functools.partial(draws_follow, *case) for name, case in FAMILIES.items()},
}
