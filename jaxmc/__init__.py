"""Monte Carlo sampling and estimation on JAX."""

from . import classic, mcmc, plot
from ._distributions.adaptive_rejection import AdaptiveRejection
from ._distributions.base import Distribution
from ._distributions.beta import Beta, Dirichlet, F
from ._distributions.box import Box
from ._distributions.categorical import Categorical
from ._distributions.closed_form import Cauchy, Exponential, Normal, Uniform
from ._distributions.counts import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from ._distributions.derived import Compound, Transformed
from ._distributions.elliptical import MultivariateNormal, MultivariateStudentT
from ._distributions.exponential_kin import Gumbel, Laplace, Logistic, LogNormal, Pareto, Weibull
from ._distributions.foreign import as_distribution
from ._distributions.gamma import Chi2, Gamma
from ._distributions.inversion import FromCDF, FromQuantile
from ._distributions.joint import Joint
from ._distributions.mixture import Mixture
from ._distributions.rejection import Rejection
from ._distributions.scores import NormalScores
from ._distributions.student_t import StudentT
from ._distributions.tabulated import FromDensity
from ._distributions.truncated import Truncated
from ._distributions.unnormalized import Unnormalized
from ._estimators.conditioning import sum_out
from ._estimators.controls import Control
from ._estimators.estimate import estimate, integrate
from ._estimators.hit_or_miss import hit_or_miss
from ._estimators.result import Estimate
from ._estimators.sensitivity import sensitivity
from ._estimators.simulation import Simulation, simulate
from ._estimators.status import ReliabilityWarning, Status
from ._estimators.stein import Stein
from ._points.base import IID
from ._points.latin import LatinHypercube
from ._points.paired import Antithetic, Stratified
from ._points.sobol import Sobol
from ._runs.compare import Comparison, compare
from ._runs.converge import converge
from ._runs.files import load, save
from ._runs.merge import merge
from ._tracing.host import on_host
from ._tuning.auto import auto, tail_probability
from ._tuning.tune import tune
from ._tuning.tuned import Tuned

__version__ = "0.1.0"
__all__ = [
    "AdaptiveRejection",
    "Antithetic",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Box",
    "Categorical",
    "Cauchy",
    "Chi2",
    "Comparison",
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
    "IID",
    "Joint",
    "Laplace",
    "LatinHypercube",
    "LogNormal",
    "Logistic",
    "Mixture",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "NormalScores",
    "Pareto",
    "Poisson",
    "Rejection",
    "ReliabilityWarning",
    "Simulation",
    "Sobol",
    "Status",
    "Stein",
    "Stratified",
    "StudentT",
    "Transformed",
    "Truncated",
    "Tuned",
    "Uniform",
    "Unnormalized",
    "Weibull",
    "as_distribution",
    "auto",
    "classic",
    "compare",
    "converge",
    "estimate",
    "hit_or_miss",
    "integrate",
    "load",
    "mcmc",
    "merge",
    "on_host",
    "plot",
    "save",
    "sensitivity",
    "simulate",
    "sum_out",
    "tail_probability",
    "tune",
]
