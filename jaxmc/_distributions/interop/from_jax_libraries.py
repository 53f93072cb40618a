"""The families of NumPyro and Distrax that jaxmc has too."""

from typing import Any

import jax.numpy as jnp

from ..base.distribution import Distribution
from ..families.beta import Beta
from ..families.cauchy import Cauchy
from ..families.exponential import Exponential
from ..families.gamma import Gamma
from ..families.gumbel import Gumbel
from ..families.laplace import Laplace
from ..families.log_normal import LogNormal
from ..families.logistic import Logistic
from ..families.multivariate_normal import MultivariateNormal
from ..families.normal import Normal
from ..families.pareto import Pareto
from ..families.poisson import Poisson
from ..families.student_t import StudentT
from ..families.uniform import Uniform
from ..families.weibull import Weibull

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
