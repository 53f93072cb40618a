"""The families of SciPy, NumPyro and Distrax that jaxmc has too."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .base import Distribution
from .beta import Beta, Dirichlet, F
from .closed_form import Cauchy, Exponential, Normal, Uniform
from .counts import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from .derived import Transformed
from .elliptical import MultivariateNormal, MultivariateStudentT
from .exponential_kin import Gumbel, Laplace, Logistic, LogNormal, Pareto, Weibull
from .gamma import Gamma
from .student_t import StudentT
from .truncated import Truncated

# From loc, scale and the shapes.
_WITH_LOC: dict[str, Callable[..., Distribution]] = {
    "norm": Normal,
    "cauchy": Cauchy,
    "laplace": Laplace,
    "logistic": Logistic,
    "gumbel_r": Gumbel,
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "t": lambda loc, scale, df: StudentT(df, loc, scale),
    "truncnorm": lambda loc, scale, a, b: Truncated(
        Normal(loc, scale), loc + a * scale, loc + b * scale
    ),
}
# From scale and the shapes.
_WITH_SCALE: dict[str, Callable[..., Distribution]] = {
    "expon": lambda scale: Exponential(1 / scale),
    "gamma": lambda scale, a: Gamma(a, 1 / scale),
    "chi2": lambda scale, df: Gamma(df / 2, 0.5 / scale),
    "lognorm": lambda scale, s: LogNormal(np.log(scale), s),
    "weibull_min": Weibull,
    "rayleigh": lambda scale: Weibull(scale * 2**0.5, 2),
    "pareto": Pareto,
}
_PLAIN: dict[str, Callable[..., Distribution]] = {
    "beta": Beta,
    "f": F,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "binom": Binomial,
    "geom": Geometric,
    "nbinom": lambda n, p: NegativeBinomial(n, 1 - p),
}
_VECTORS: dict[str, Callable[[Any], Distribution]] = {
    "multivariate_normal_frozen": lambda law: MultivariateNormal(law.mean, law.cov),
    "multivariate_t_frozen": lambda law: MultivariateStudentT(law.df, law.loc, law.shape),
    "dirichlet_frozen": lambda law: Dirichlet(law.alpha),
}
# NumPyro and Distrax use these class names, and these names for the parameters.
_SAME_NAME: dict[str, tuple[Any, ...]] = {
    **{
        cls.__name__: (cls, "loc", "scale")
        for cls in (Normal, Cauchy, Laplace, Logistic, Gumbel, LogNormal)
    },
    "Uniform": (Uniform, "low", "high"),
    "Exponential": (Exponential, "rate"),
    "Gamma": (Gamma, "concentration", "rate"),
    "StudentT": (StudentT, "df", "loc", "scale"),
    "Beta": (Beta, "concentration1", "concentration0"),
    "Weibull": (Weibull, "scale", "concentration"),
    "Pareto": (Pareto, "scale", "alpha"),
    "Poisson": (Poisson, "rate"),
    "MultivariateNormal": (MultivariateNormal, "loc", "covariance_matrix"),
}


def from_jax_library(law: Any) -> Distribution | None:
    if not type(law).__module__.startswith(("numpyro.", "distrax.")):
        return None
    family, *names = _SAME_NAME.get(type(law).__name__, (None,))
    if (
        family is None
        or not all(hasattr(law, name) for name in names)
        or (law.event_shape and law.batch_shape)
    ):
        return None
    values = [getattr(law, name) for name in names]
    return family(*(v if law.event_shape else jnp.broadcast_to(v, law.batch_shape) for v in values))


def from_scipy(law: Any, name: str) -> Distribution:
    if type(law).__name__ in _VECTORS:
        return _VECTORS[type(law).__name__](law)
    family = getattr(getattr(law, "dist", None), "name", None)
    if family not in _WITH_LOC | _WITH_SCALE | _PLAIN:
        raise TypeError(
            f"`{name}` must be a frozen SciPy law, such as scipy.stats.norm(0, 1), of one of the "
            f"families {', '.join(_WITH_LOC | _WITH_SCALE | _PLAIN)}. For another, write its "
            "quantile function or density with jax.numpy for jaxmc.FromQuantile or FromDensity."
        )
    shape_names = (law.dist.shapes or "").replace(",", " ").split()
    given = (
        {"loc": 0, "scale": 1}
        | dict(zip([*shape_names, "loc", "scale"], law.args, strict=False))
        | law.kwds
    )
    loc, scale, *shapes = np.broadcast_arrays(
        *(np.asarray(given[n], float) for n in ("loc", "scale", *shape_names))
    )
    if family in _WITH_LOC:
        return _WITH_LOC[family](loc, scale, *shapes)
    if family in _WITH_SCALE:
        base, scale = _WITH_SCALE[family](scale, *shapes), np.ones_like(scale)
    else:
        base, loc = _PLAIN[family](*shapes), loc + (family == "geom")
    if not loc.any() and np.all(scale == 1):
        return base
    inverse = None if base._form.has("discrete") else lambda y: (y - loc) / scale
    return Transformed(base, lambda x: loc + scale * x, inverse)
