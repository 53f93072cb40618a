"""Monte Carlo sampling and estimation on JAX."""

from . import classic, mcmc, plot
from ._auto.auto import auto
from ._auto.events import Events, unweighted_events
from ._auto.tail_probability import tail_probability
from ._controls.control import Control
from ._controls.stein import Stein
from ._distributions.base import user_defined as _user_laws  # noqa: F401
from ._distributions.base.distribution import Distribution
from ._distributions.combinators.compound import Compound
from ._distributions.combinators.joint import Joint
from ._distributions.combinators.mixture import Mixture
from ._distributions.combinators.transformed import Transformed
from ._distributions.combinators.truncated import Truncated
from ._distributions.custom.adaptive_rejection import AdaptiveRejection
from ._distributions.custom.from_cdf import FromCDF
from ._distributions.custom.from_density import FromDensity
from ._distributions.custom.from_quantile import FromQuantile
from ._distributions.custom.rejection import Rejection
from ._distributions.families.bernoulli import Bernoulli
from ._distributions.families.beta import Beta
from ._distributions.families.binomial import Binomial
from ._distributions.families.categorical import Categorical
from ._distributions.families.cauchy import Cauchy
from ._distributions.families.chi2 import Chi2
from ._distributions.families.dirichlet import Dirichlet
from ._distributions.families.exponential import Exponential
from ._distributions.families.f import F
from ._distributions.families.gamma import Gamma
from ._distributions.families.geometric import Geometric
from ._distributions.families.gumbel import Gumbel
from ._distributions.families.laplace import Laplace
from ._distributions.families.log_normal import LogNormal
from ._distributions.families.logistic import Logistic
from ._distributions.families.multivariate_normal import MultivariateNormal
from ._distributions.families.multivariate_student_t import MultivariateStudentT
from ._distributions.families.negative_binomial import NegativeBinomial
from ._distributions.families.normal import Normal
from ._distributions.families.pareto import Pareto
from ._distributions.families.poisson import Poisson
from ._distributions.families.student_t import StudentT
from ._distributions.families.uniform import Uniform
from ._distributions.families.weibull import Weibull
from ._distributions.interop.as_distribution import as_distribution
from ._distributions.paths.brownian_motion import BrownianMotion
from ._distributions.paths.random_key import RandomKey
from ._distributions.targets.box import Box
from ._distributions.targets.posterior import Posterior
from ._distributions.targets.unnormalized import Unnormalized
from ._estimators import normal_box as _normal_box  # noqa: F401
from ._estimators.estimate import estimate
from ._estimators.hit_or_miss import hit_or_miss
from ._estimators.indices.sobol_indices import sobol_indices
from ._estimators.integrate import integrate
from ._estimators.sensitivity import sensitivity
from ._estimators.simulate import simulate
from ._estimators.simulation import Simulation
from ._estimators.sum_out import sum_out
from ._io.files import load, save
from ._points import user_defined as _user_points  # noqa: F401
from ._points.antithetic import Antithetic
from ._points.base import Points
from ._points.iid import IID
from ._points.latin_hypercube import LatinHypercube
from ._points.sobol import Sobol
from ._points.stratified import Stratified
from ._proposals.normal_scores import NormalScores
from ._results.estimate import Estimate
from ._results.indices import SobolIndices
from ._results.merge import merge
from ._results.reporting import ReliabilityWarning
from ._results.status import Status
from ._results.tuned import Tuned
from ._runs.compare import Comparison, compare
from ._runs.converge import converge
from ._runs.multilevel.multilevel import multilevel
from ._tracing.host import on_host
from ._tuning.family import TunedFamily
from ._tuning.tune import tune

__version__ = "0.1.0"
__all__ = [
    "AdaptiveRejection",
    "Antithetic",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Box",
    "BrownianMotion",
    "Categorical",
    "Cauchy",
    "Chi2",
    "Comparison",
    "Compound",
    "Control",
    "Dirichlet",
    "Distribution",
    "Estimate",
    "Events",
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
    "Points",
    "Poisson",
    "Posterior",
    "RandomKey",
    "Rejection",
    "ReliabilityWarning",
    "Simulation",
    "Sobol",
    "SobolIndices",
    "Status",
    "Stein",
    "Stratified",
    "StudentT",
    "Transformed",
    "Truncated",
    "Tuned",
    "TunedFamily",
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
    "multilevel",
    "on_host",
    "plot",
    "save",
    "sensitivity",
    "simulate",
    "sobol_indices",
    "sum_out",
    "tail_probability",
    "tune",
    "unweighted_events",
]
