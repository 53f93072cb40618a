"""SciPy's laws: as jaxmc's own family where there is one, and otherwise as a table."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._backend.precision import float_dtype
from ..base.distribution import Distribution
from ..combinators.affine import Affine
from ..combinators.joint import Joint
from ..combinators.transformed import Transformed
from ..combinators.truncated import Truncated
from ..families.bernoulli import Bernoulli
from ..families.beta import Beta
from ..families.binomial import Binomial
from ..families.categorical import Categorical
from ..families.cauchy import Cauchy
from ..families.dirichlet import Dirichlet
from ..families.exponential import Exponential
from ..families.f import F
from ..families.gamma import Gamma
from ..families.geometric import Geometric
from ..families.gumbel import Gumbel
from ..families.laplace import Laplace
from ..families.log_normal import LogNormal
from ..families.logistic import Logistic
from ..families.multivariate_normal import MultivariateNormal
from ..families.multivariate_student_t import MultivariateStudentT
from ..families.negative_binomial import NegativeBinomial
from ..families.normal import Normal
from ..families.pareto import Pareto
from ..families.poisson import Poisson
from ..families.student_t import StudentT
from ..families.uniform import Uniform
from ..families.weibull import Weibull
from .scipy_tables import HostLaw, tabulate

# With this many degrees of freedom, a t law is normal to the last digit.
_NORMAL_DF = 1e20
# From loc, scale and the shapes.
_WITH_LOC: dict[str, Callable[..., Any]] = {
    "norm": Normal,
    "cauchy": Cauchy,
    "laplace": Laplace,
    "logistic": Logistic,
    "gumbel_r": Gumbel,
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "t": lambda loc, scale, df: (
        Normal(loc, scale)
        if np.all(df == np.inf)
        else StudentT(np.minimum(df, _NORMAL_DF), loc, scale)
    ),
    "truncnorm": lambda loc, scale, a, b: Truncated(
        Normal(loc, scale), loc + a * scale, loc + b * scale
    ),
}
# From scale and the shapes.
_WITH_SCALE: dict[str, Callable[..., Any]] = {
    "expon": lambda scale: Exponential(1 / scale),
    "gamma": lambda scale, a: Gamma(a, 1 / scale),
    "chi2": lambda scale, df: Gamma(df / 2, 0.5 / scale),
    "lognorm": lambda scale, s: LogNormal(np.log(scale), s),
    "weibull_min": Weibull,
    "rayleigh": lambda scale: Weibull(scale * 2**0.5, 2),
    "pareto": Pareto,
}
_PLAIN: dict[str, Callable[..., Any]] = {
    "beta": Beta,
    "f": F,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "binom": Binomial,
    "geom": Geometric,
    "nbinom": lambda n, p: (
        NegativeBinomial(n, 1 - p) if np.all(p > 0.05) else NegativeBinomial(n, logits=_odds(p))
    ),
}
_CDF_BY_QUADRATURE = "geninvgauss", "genhyperbolic", "norminvgauss"
_VECTORS: dict[str, Callable[[Any], Distribution]] = {
    "multivariate_normal_frozen": lambda law: MultivariateNormal(law.mean, law.cov),
    "multivariate_t_frozen": lambda law: MultivariateStudentT(law.df, law.loc, law.shape),
    "dirichlet_frozen": lambda law: Dirichlet(law.alpha),
}


def from_scipy(law: Any, name: str) -> Distribution:
    stats = sys.modules["scipy.stats"]
    if _is_stock(type(law)) and type(law).__name__ in _VECTORS:
        return _VECTORS[type(law).__name__](law)
    if hasattr(law, "icdf") and hasattr(law, "ccdf"):
        return _from_newer(law, stats)
    classic = stats.rv_continuous | stats.rv_discrete
    if isinstance(law, classic) and not law.numargs and not _is_family(law, stats):
        return _from_classic(law, (), {}, stats)
    if isinstance(getattr(law, "dist", None), classic):
        return _from_classic(law.dist, law.args, law.kwds, stats)
    raise TypeError(
        f"`{name}` must be a frozen SciPy law, such as scipy.stats.norm(0, 1): any scalar one, "
        f"multivariate_normal, multivariate_t or dirichlet; got {law!r}."
    )


def _odds(p: np.ndarray) -> np.ndarray:
    """The log of (1 - p) / p."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log1p(-p) - np.log(p)


def _is_stock(cls: type) -> bool:
    return cls.__module__.startswith("scipy.stats")


def _is_family(generator: Any, stats: Any) -> bool:
    """Whether it is SciPy's own family of its name. A user's law may have any name."""
    stock: Any = getattr(stats, str(generator.name), None)
    return type(stock) is type(generator) and (stock.a, stock.b) == (generator.a, generator.b)


def _from_classic(generator: Any, args: tuple, keywords: dict, stats: Any) -> Distribution:
    shape_names = (generator.shapes or "").replace(",", " ").split()
    names = [*shape_names, "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, args, strict=False)) | keywords
    numbers = [np.asarray(given[name], float) for name in names]
    family = generator.name if _is_family(generator, stats) else None
    if family == "poisson_binom":  # Its one shape is a vector.
        return _shifted(_table(generator, (numbers[0],), stats), *numbers[1:])
    *shapes, loc, scale = np.broadcast_arrays(*numbers)
    if family in _WITH_LOC:
        return _WITH_LOC[family](loc, scale, *shapes)
    if family in _WITH_SCALE:
        return _shifted(_WITH_SCALE[family](scale, *shapes), loc, np.ones_like(scale))
    if family in _PLAIN:
        return _shifted(_PLAIN[family](*shapes), loc + (family == "geom"), scale)
    count = len(names) - isinstance(generator, stats.rv_discrete)
    if loc.ndim:
        entries = zip(*(x.ravel() for x in (*shapes, loc, scale)), strict=True)
        parts = [_from_classic(generator, entry[:count], {}, stats) for entry in entries]
        return _as_array(parts, loc.shape)
    if hasattr(generator, "xk"):
        values = generator.xk + loc
        return Categorical(generator.pk, values if (values % 1).any() else values.astype(int))
    own = tuple(map(float, shapes))
    if _has_own_conventions(generator, stats):
        return _table(generator, (*own, float(loc), float(scale))[:count], stats)
    table = _family_table(family, own, float_dtype()) if family else _table(generator, own, stats)
    return _shifted(table, loc, scale)


def _has_own_conventions(generator: Any, stats: Any) -> bool:
    """Whether it replaces the public `cdf`, as levy_stable does to give loc and scale new roles."""
    return type(generator).cdf not in (stats.rv_continuous.cdf, stats.rv_discrete.cdf)


def _shifted(law: Any, loc: np.ndarray, scale: np.ndarray) -> Distribution:
    return law if not loc.any() and np.all(scale == 1) else Affine(law, loc, scale)


def _as_array(parts: list[Distribution], shape: tuple[int, ...]) -> Distribution:
    inverse = None if parts[0]._form.has("discrete") else jnp.ravel
    return Transformed(Joint(parts), lambda x: jnp.stack(x).reshape(shape), inverse)


@functools.lru_cache(maxsize=32)
def _family_table(family: str, shapes: tuple[float, ...], _: np.dtype) -> Distribution:
    """SciPy's own families cannot change, so their tables are kept."""
    stats = sys.modules["scipy.stats"]
    return _table(getattr(stats, family), shapes, stats)


def _table(generator: Any, shapes: tuple, stats: Any) -> Distribution:
    def method(name: str) -> Callable:
        return lambda x: np.reshape(getattr(generator, name)(np.ravel(x), *shapes), np.shape(x))

    is_discrete = isinstance(generator, stats.rv_discrete)
    has_cdf = type(generator)._cdf is not stats.rv_continuous._cdf
    has_cdf &= generator.name not in _CDF_BY_QUADRATURE
    above = (lambda x: 1 - method("cdf")(x)) if _has_own_conventions(generator, stats) else None
    tails = (method("cdf"), above or method("sf")) if has_cdf else None
    low, high = map(float, generator.support(*shapes))
    if (
        _is_family(generator, stats) and generator.name == "vonmises"
    ):  # It goes on round the circle.
        low, high = -np.pi, np.pi
    density = method("pmf" if is_discrete else "pdf")
    return tabulate(HostLaw(generator.name, low, high, method("ppf"), density, tails), is_discrete)


def _from_newer(law: Any, stats: Any) -> Distribution:
    """One of the classes that SciPy has had since 1.15, such as `scipy.stats.Normal`."""
    name = type(law).__name__
    if _is_stock(type(law)) and name in ("Normal", "StandardNormal"):
        return Normal(law.mu, law.sigma)
    if _is_stock(type(law)) and name == "Uniform":
        return Uniform(law.a, law.b)
    if _is_stock(type(law)) and name == "Binomial":
        return Binomial(law.n, law.p)
    low, high = law.support()
    if np.ndim(low):
        raise TypeError(
            f"SciPy's {name} has array parameters, and jaxmc tabulates one law at a time. Put a "
            "law for each entry in a jaxmc.Joint."
        )
    is_discrete = any(cls.__name__ == "DiscreteDistribution" for cls in type(law).__mro__)
    density = law.pmf if is_discrete else law.pdf
    host = HostLaw(name, float(low), float(high), law.icdf, density, (law.cdf, law.ccdf))
    return tabulate(host, is_discrete)
