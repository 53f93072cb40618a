"""Random combinations of a law, a function, points, a proposal, a control and a transformation.

Each has an exact answer from SciPy, and must be right, flagged or refused. The tests run a few, and
benchmarks/combinations.py runs thousands.
"""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmc as mc

CHANCE_OF_ALARM = 1e-6
RUNS_FOR_A_DERIVATIVE = 24


class Mixed:
    """0.3 N(a - 2, b) + 0.7 N(a, 1), for `expectation`."""

    def __init__(self, a, b):
        self.parts = (0.3, stats.norm(a - 2, b)), (0.7, stats.norm(a, 1))
        self.ppf = self.parts[1][1].ppf


def shifted(law, a):
    return mc.Transformed(mc.as_distribution(law), lambda x: x + a, lambda y: y - a)


# From two parameters between 1/2 and 2: ours, and SciPy's.
LAWS = {
    "normal": (mc.Normal, stats.norm),
    "lognormal": (
        lambda a, b: mc.LogNormal(a, b / 4),
        lambda a, b: stats.lognorm(b / 4, 0, np.exp(a)),
    ),
    "uniform": (lambda a, b: mc.Uniform(a, 2 + b), lambda a, b: stats.uniform(a, 2 + b - a)),
    "exponential": (lambda a, b: mc.Exponential(a * b), lambda a, b: stats.expon(0, 1 / (a * b))),
    "gamma": (lambda a, b: mc.Gamma(2 * a, b), lambda a, b: stats.gamma(2 * a, 0, 1 / b)),
    "laplace": (mc.Laplace, stats.laplace),
    "gumbel": (mc.Gumbel, stats.gumbel_r),
    "weibull": (lambda a, b: mc.Weibull(a, 1 + b), lambda a, b: stats.weibull_min(1 + b, 0, a)),
    "pareto": (lambda a, b: mc.Pareto(b, 5 + a), lambda a, b: stats.pareto(5 + a, 0, b)),
    "truncated": (
        lambda a, b: mc.Truncated(mc.Normal(a, b), 0, 3),
        lambda a, b: stats.truncnorm(-a / b, (3 - a) / b, a, b),
    ),
    "mixture": (lambda a, b: mc.Mixture([mc.Normal(a - 2, b), mc.Normal(a)], [0.3, 0.7]), Mixed),
    "table": (lambda a, b: shifted(stats.triang(0.3), a), lambda a, b: stats.triang(0.3, a)),
    "poisson": (lambda a, b: mc.Poisson(3 * a * b), lambda a, b: stats.poisson(3 * a * b)),
    "binomial": (
        lambda a, b: mc.Binomial(12, logits=a - b),
        lambda a, b: stats.binom(12, special.expit(a - b)),
    ),
}
# Some of the same laws, as a simulator draws them from a `RandomKey`.
KEYED = {
    "normal": lambda key, a, b: a + b * jax.random.normal(key),
    "uniform": lambda key, a, b: jax.random.uniform(key, minval=a, maxval=2 + b),
    "gamma": lambda key, a, b: jax.random.gamma(key, 2 * a) / b,
    "weibull": lambda key, a, b: jax.random.weibull_min(key, a, 1 + b),
    "truncated": lambda key, a, b: a + b * jax.random.truncated_normal(key, -a / b, (3 - a) / b),
    "mixture": lambda key, a, b: jax.random.choice(
        jax.random.fold_in(key, 1),
        jnp.array([a - 2, a]) + jnp.array([b, 1]) * jax.random.normal(key),
        p=jnp.array([0.3, 0.7]),
    ),
    "poisson": lambda key, a, b: 1.0 * jax.random.poisson(key, 3 * a * b),
    "binomial": lambda key, a, b: jax.random.binomial(key, 12, jax.nn.sigmoid(a - b)),
}
# Of an array module, a draw and a threshold. They bend or jump only at k and k + 1/2.
PAYOFFS = {
    "linear": lambda xp, x, k: k * x,
    "square": lambda xp, x, k: (x - k) ** 2,
    "wave": lambda xp, x, k: xp.cos(x + k),
    "call": lambda xp, x, k: xp.maximum(x - k, 0),
    "put by where": lambda xp, x, k: xp.where(x < k, k - x, 0),
    "distance": lambda xp, x, k: abs(x - k),
    "event": lambda xp, x, k: x > k,
    "digital": lambda xp, x, k: 0.97 * (x > k),
    "barrier": lambda xp, x, k: xp.maximum(x - k, 0) * (x < k + 0.5),
    "bonus": lambda xp, x, k: x + 0.3 * xp.sign(x - k),
    "smooth call": lambda xp, x, k: xp.where(x > k, (x - k) ** 2, 0),
}
POINTS = [mc.IID(), mc.Antithetic(), mc.Stratified(), mc.LatinHypercube(), mc.Sobol()]
PROPOSALS = ["none", "none", "same family", "normal scores"]
CONTROLS = ["none", "none", "fitted", "given", "digital"]
TRANSFORMATIONS = [
    "none",
    "jit",
    "vmap",
    "grad by law",
    "grad by args",
    "hessian by law",
    "hessian by args",
]


class Combination(NamedTuple):
    law: str
    payoff: str
    points: Any
    proposal: str
    control: str
    transformation: str
    gradient: str
    has_partner: bool
    """Whether the law is one part of a Joint, whose other part adds noise."""
    n: int
    x64: bool
    is_keyed: bool


def random_combination(seed):
    random = np.random.default_rng(seed)
    choices = LAWS, PAYOFFS, POINTS, PROPOSALS, CONTROLS, TRANSFORMATIONS
    choices += ["auto"] * 3 + ["score", "pathwise"], [False, True], [1000, 4096, 30_000]
    law, *others = (list(c)[random.integers(len(c))] for c in (*choices, [False, False, True]))
    return Combination(law, *others, is_keyed=law in KEYED and random.random() < 0.4)


def expectation(law, function, breaks=()):
    """A sum, or the tanh-sinh rule on the quantiles between the breaks."""
    if isinstance(law, Mixed):
        return sum(share * expectation(part, function, breaks) for share, part in law.parts)
    if hasattr(law, "pmf"):
        counts = np.arange(200.0)
        return np.sum(law.pmf(counts) * function(counts))
    t = np.linspace(-3.2, 3.2, 161)
    s = special.expit(np.pi * np.sinh(t))
    weights = s * s[::-1] * np.cosh(t) / np.sum(s * s[::-1] * np.cosh(t))
    own = [0.3] if law.dist.name == "triang" else [0.5]
    ends = np.unique([0, 1, *own, *law.cdf(np.array(breaks))])[:, None]
    u, rest = ends[:-1] + np.diff(ends, axis=0) * s, 1 - ends[1:] + np.diff(ends, axis=0) * s[::-1]
    x = np.where(u < 0.5, law.ppf(u), law.isf(rest))
    return np.sum(np.diff(ends, axis=0) * weights * function(x))


def exact_answer(case, a, b, k):
    def value(a, k):
        law = LAWS[case.law][1](a, b)
        return expectation(law, lambda x: PAYOFFS[case.payoff](np, x, k), (k, k + 0.5))

    order, _, by = case.transformation.partition(" by ")
    if not by:
        return value(a, k)
    step = 1e-4
    low, middle, high = (
        value(a + h, k) if by == "law" else value(a, k + h) for h in (-step, 0, step)
    )
    return (high - low) / (2 * step) if order == "grad" else (high - 2 * middle + low) / step**2


def estimator(case):
    make = LAWS[case.law][0]

    def whole(law):
        return mc.Joint({"x": law, "z": mc.Normal()}) if case.has_partner else law

    def run(key, a, b, k):
        def own(draw):
            x = draw["x"] if case.has_partner else draw
            return KEYED[case.law](x, a, b) if case.is_keyed else x

        def f(draw, k):
            value = PAYOFFS[case.payoff](jnp, own(draw), k)
            return value * (1 + 0.3 * draw["z"]) if case.has_partner else value

        law, proposal, controls = make(a, b), None, ()
        drawn = whole(mc.RandomKey() if case.is_keyed else law)
        if case.proposal == "same family" and not case.is_keyed:
            wider = 0.9 if case.law in ("exponential", "gamma", "pareto", "weibull") else 1.2
            proposal = whole(make(*jax.lax.stop_gradient((0.9 * a, wider * b))))
        if case.proposal == "normal scores":
            width = 1 + case.has_partner + (case.law == "mixture")
            proposal = mc.NormalScores(
                drawn, mc.Normal(np.full(1 if case.is_keyed else width, 0.3), 1.2)
            )
        if case.control != "none" and case.law != "table":
            controls = {
                "fitted": lambda: mc.Control(own, law.mean),
                "given": lambda: mc.Control(own, law.mean, 0.5),
                "digital": lambda: mc.Control(lambda x: 1.0 * (own(x) > 1.7), law.sf(1.7), 0.5),
            }[case.control]()
        options = {"points": case.points, "gradient": case.gradient, "controls": controls}
        return mc.estimate(key, f, drawn, case.n, args=(k,), proposal=proposal, **options)

    return run


def _differentiated(case):
    run, (order, _, by) = estimator(case), case.transformation.partition(" by ")

    def function(key, *parameters):
        estimate = run(key, *parameters)
        return estimate.value, estimate.status

    for _ in range(1 if order == "grad" else 2):
        function = jax.grad(function, 1 if by == "law" else 3, has_aux=True)

    @jax.jit
    def runs(key, *parameters):
        keys = jax.random.split(key, RUNS_FOR_A_DERIVATIVE)
        return jax.lax.map(lambda key: function(key, *parameters), keys)

    def result(key, *parameters):
        slopes, statuses = map(np.asarray, runs(key, *parameters))
        is_ok = np.mean(statuses != 0) < 0.25 and not (statuses & mc.Status.JUMP).any()
        half = stats.t(len(slopes) - 1).isf(CHANCE_OF_ALARM / 2) * stats.sem(slopes.astype(float))
        return slopes.mean() - half, slopes.mean() + half, is_ok

    return result


def _intervals(case, keys, parameters):
    """For each row of parameters, the ends of a very wide interval, and whether it is unflagged."""
    if " by " in case.transformation:
        run = _differentiated(case)
        return [run(key, *row) for key, row in zip(keys, parameters, strict=True)]
    parameters = jnp.asarray(parameters)
    run = jax.jit(estimator(case)) if case.transformation == "jit" else estimator(case)
    if case.transformation == "vmap":
        estimates = jax.vmap(run)(keys, *parameters.T)
        return list(zip(*estimates.interval(1 - CHANCE_OF_ALARM), estimates.ok, strict=True))
    estimates = (run(key, *row) for key, row in zip(keys, parameters, strict=True))
    return [(*estimate.interval(1 - CHANCE_OF_ALARM), estimate.ok) for estimate in estimates]


def outcomes(seed, count):
    """For `count` sets of parameters, "right", "flagged", "refused", or what went wrong."""
    case, random = random_combination(seed), np.random.default_rng([seed, 1])
    parameters = 2.0 ** random.uniform(-1, 1, (count, 3))
    for row, level in zip(parameters, random.uniform(0.05, 0.97, count), strict=True):
        law = LAWS[case.law][1](*row[:2])
        row[2] = law.ppf(level) + 0.27 * hasattr(law, "pmf")
    with jax.enable_x64(case.x64), warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ReliabilityWarning)
        try:
            intervals = _intervals(case, jax.random.split(jax.random.key(seed), count), parameters)
        except TypeError as error:
            if " by " not in case.transformation or "derivative" not in str(error):
                raise
            return ["refused"] * count
        intervals = [(float(lower), float(upper), bool(is_ok)) for lower, upper, is_ok in intervals]

    def judged(row, lower, upper, is_ok):
        exact = exact_answer(case, *row)
        # The exact derivatives are differences, and those runs have no floor for rounding.
        slack = (3e-5 if " by " in case.transformation else 1e-10) * (1 + abs(exact))
        if not is_ok or lower - slack <= exact <= upper + slack:
            return "right" if is_ok else "flagged"
        return f"{case} at {row}: {exact} is not in [{lower}, {upper}]"

    return [judged(row, *interval) for row, interval in zip(parameters, intervals, strict=True)]
