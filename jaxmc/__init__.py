"""Monte Carlo sampling and estimation on JAX."""

from ._distributions.base import Distribution
from ._distributions.closed_form import Cauchy, Exponential, Normal, Uniform
from ._distributions.gamma import Gamma
from ._distributions.mixture import Mixture
from ._distributions.multivariate_normal import MultivariateNormal
from ._distributions.student_t import StudentT
from ._estimators.controls import Control
from ._estimators.estimate import estimate, integrate
from ._estimators.result import Estimate
from ._estimators.status import ReliabilityWarning, Status
from ._tuning.tune import Tuned, tune

__all__ = [
    "Cauchy",
    "Control",
    "Distribution",
    "Estimate",
    "Exponential",
    "Gamma",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "ReliabilityWarning",
    "Status",
    "StudentT",
    "Tuned",
    "Uniform",
    "estimate",
    "integrate",
    "tune",
]
