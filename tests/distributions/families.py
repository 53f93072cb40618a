"""Each scalar family beside its SciPy twin, over ordinary and extreme parameters."""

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
}
