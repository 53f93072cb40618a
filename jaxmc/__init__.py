"""Monte Carlo sampling and estimation on JAX."""

from . import classic
from ._distributions.adaptive_rejection import AdaptiveRejection
from ._distributions.base import Distribution
from ._distributions.beta import Beta, Dirichlet, F
from ._distributions.categorical import Categorical
from ._distributions.closed_form import Cauchy, Exponential, Normal, Uniform
from ._distributions.counts import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from ._distributions.derived import Compound, Transformed
from ._distributions.elliptical import MultivariateNormal, MultivariateStudentT
from ._distributions.exponential_kin import Gumbel, Laplace, Logistic, LogNormal, Pareto, Weibull
from ._distributions.gamma import Chi2, Gamma
from ._distributions.inversion import FromCDF, FromQuantile
from ._distributions.joint import Joint
from ._distributions.mixture import Mixture
from ._distributions.rejection import Rejection
from ._distributions.student_t import StudentT
from ._distributions.tabulated import FromDensity
from ._distributions.truncated import Truncated
from ._estimators.controls import Control
from ._estimators.estimate import estimate, integrate
from ._estimators.result import Estimate
from ._estimators.status import ReliabilityWarning, Status
from ._tuning.tune import Tuned, tune

__all__ = [
    "AdaptiveRejection",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Chi2",
    "Compound",
    "Control",
    "Dirichlet",
    "Distribution",
    "Estimate",
    "Exponential",
    "F",
    "FromCDF",
    "FromDensity",
    "FromQuantile",
    "Gamma",
    "Geometric",
    "Gumbel",
    "Joint",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Mixture",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "Rejection",
    "ReliabilityWarning",
    "Status",
    "StudentT",
    "Transformed",
    "Truncated",
    "Tuned",
    "Uniform",
    "Weibull",
    "classic",
    "estimate",
    "integrate",
    "tune",
]
