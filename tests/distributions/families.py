"""Each scalar family beside its SciPy twin, over ordinary and extreme parameters."""

import numpy as np
from scipy import stats

import jaxmc as mc

FAMILIES = {
    "Uniform": (mc.Uniform, lambda a, b: stats.uniform(a, b - a), [(0, 1), (-3, 5), (0, 1e-15)]),
    "Normal": (mc.Normal, stats.norm, [(0, 1), (-3, 0.25), (0, 1e-15), (1e15, 1e15)]),
    "Exponential": (mc.Exponential, lambda r: stats.expon(0, 1 / r), [(1,), (1e-12,), (1e12,)]),
    "Cauchy": (mc.Cauchy, stats.cauchy, [(0, 1), (2, 1e3)]),
    "Gamma": (
        mc.Gamma,
        lambda a, rate: stats.gamma(a, 0, 1 / rate),
        [(2, 3), (1, 1), (0.2, 1e-6), (0.7, 2), (30, 1e6), (1e4, 1)],
    ),
    "StudentT": (
        mc.StudentT,
        stats.t,
        [(5, 0, 1), (1, 2, 3), (2, 0, 1e-6), (0.6, 0, 1), (30, -1, 0.5), (1e6, 0, 1)],
    ),
    "LogNormal": (
        mc.LogNormal,
        lambda m, s: stats.lognorm(s, 0, np.exp(m)),
        [(0, 1), (-9, 3), (2, 0.1)],
    ),
    "Laplace": (mc.Laplace, stats.laplace, [(0, 1), (-3, 1e9)]),
    "Logistic": (mc.Logistic, stats.logistic, [(0, 1), (-3, 1e9)]),
    "Gumbel": (mc.Gumbel, stats.gumbel_r, [(0, 1), (-3, 1e9)]),
    "Weibull": (
        mc.Weibull,
        lambda s, k: stats.weibull_min(k, 0, s),
        [(2, 1.5), (1e6, 0.3), (1, 40)],
    ),
    "Pareto": (mc.Pareto, lambda s, a: stats.pareto(a, 0, s), [(2, 3), (1e-9, 0.6), (1, 1.5)]),
    "Beta": (
        mc.Beta,
        stats.beta,
        [(3, 4), (1, 8), (0.6, 2.5), (0.2, 1.5), (2, 1e6), (1e4, 3e4), (20, 2)],
    ),
    "Chi2": (mc.Chi2, stats.chi2, [(3,), (1,), (1e4,)]),
    "F": (mc.F, stats.f, [(5, 10), (1, 1.5), (2, 3), (300, 1e4), (1e3, 2)]),
}

COUNTS = {
    "Bernoulli": (mc.Bernoulli, stats.bernoulli, [(0.3,), (0.999,), (1e-3,), (0,), (1,)]),
    "Poisson": (mc.Poisson, stats.poisson, [(4,), (1e-3,), (0,), (1e3,), (1e5,)]),
    "Binomial": (
        mc.Binomial,
        stats.binom,
        [(20, 0.3), (1, 0.5), (0, 0.5), (7, 0), (7, 1), (1e3, 0.999), (1e7, 1e-6), (1e6, 0.5)],
    ),
    "Geometric": (mc.Geometric, lambda p: stats.geom(p, loc=-1), [(0.3,), (0.999,), (1e-5,)]),
    "NegativeBinomial": (
        mc.NegativeBinomial,
        lambda n, p: stats.nbinom(n, 1 - p),
        [(5, 0.6), (0.05, 0.99), (1e4, 0.01), (1, 0.5), (300, 0.95)],
    ),
}
