"""The table of what a file can hold: each stored name, and the class and fields behind it.

The strings here are the file format, and never change. To rename a class, change the class that an
entry points to. To rename a field or to store something new, raise `archive.VERSION`, and add a
step to `migrations.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._auto.events import Events
from .._backend.partitioned import Partitioned
from .._controls.control import Control
from .._controls.mixture_control import MixtureControl
from .._controls.stein import Stein
from .._controls.surrogate_control import SurrogateControl
from .._distributions.combinators.affine import Affine
from .._distributions.combinators.compound import Compound
from .._distributions.combinators.joint import Joint
from .._distributions.combinators.mixture import Mixture
from .._distributions.combinators.transformed import Transformed
from .._distributions.combinators.truncated import Truncated
from .._distributions.custom.adaptive_rejection import AdaptiveRejection
from .._distributions.custom.from_cdf import FromCDF
from .._distributions.custom.from_density import FromDensity
from .._distributions.custom.from_quantile import FromQuantile
from .._distributions.custom.piecewise import Envelope
from .._distributions.custom.rejection import Rejection
from .._distributions.families.bernoulli import Bernoulli
from .._distributions.families.beta import Beta
from .._distributions.families.binomial import Binomial
from .._distributions.families.categorical import Categorical
from .._distributions.families.cauchy import Cauchy
from .._distributions.families.chi2 import Chi2
from .._distributions.families.dirichlet import Dirichlet
from .._distributions.families.exponential import Exponential
from .._distributions.families.f import F
from .._distributions.families.gamma import Gamma
from .._distributions.families.geometric import Geometric
from .._distributions.families.gumbel import Gumbel
from .._distributions.families.laplace import Laplace
from .._distributions.families.log_normal import LogNormal
from .._distributions.families.logistic import Logistic
from .._distributions.families.multivariate_normal import MultivariateNormal
from .._distributions.families.multivariate_student_t import MultivariateStudentT
from .._distributions.families.negative_binomial import NegativeBinomial
from .._distributions.families.normal import Normal
from .._distributions.families.pareto import Pareto
from .._distributions.families.poisson import Poisson
from .._distributions.families.student_t import StudentT
from .._distributions.families.uniform import Uniform
from .._distributions.families.weibull import Weibull
from .._distributions.interop.numpyro_model import ModelLikelihood, ModelPrior
from .._distributions.interop.tables import CountTable, Table
from .._distributions.paths.brownian_motion import BrownianMotion
from .._distributions.paths.random_key import RandomKey
from .._distributions.targets.box import Box
from .._distributions.targets.nested_box import NestedBox
from .._distributions.targets.posterior import Posterior
from .._distributions.targets.unnormalized import Unnormalized
from .._engine.normalisation import Shifts
from .._engine.sums import Sums
from .._numerics.extremes import Extremes
from .._numerics.moments import Moments
from .._points.antithetic import Antithetic
from .._points.iid import IID
from .._points.latin_hypercube import LatinHypercube
from .._points.sobol import Sobol
from .._points.stratified import Stratified
from .._proposals.autoregression import Autoregression, Conditional, Terms
from .._proposals.flows import SplineFlow
from .._proposals.gaussian import Gaussian
from .._proposals.guided import Guided
from .._proposals.low_rank import LowRankNormal
from .._proposals.named_families import ShiftedNormal
from .._proposals.normal_scores import NormalScores
from .._proposals.subspace import InSubspace
from .._proposals.tilts import Tilts
from .._proposals.warped_mixture import Component, WarpedMixture
from .._results.estimate import Estimate
from .._results.fields import History, Links
from .._results.indices import SobolIndices
from .._results.levels import Levels
from .._results.quantiles import QuantileEstimate
from .._results.tuned import Tuned
from .._tuning.family import Members, TunedFamily
from .._tuning.features import Features
from .._tuning.perceptron import Perceptron


class ByFields(NamedTuple):
    """A class that is stored field by field."""

    cls: type
    fields: tuple[str, ...]
    """The stored names. A checkpoint hashes a problem's numbers in this order."""

    def read_from(self, instance: Any) -> dict[str, Any]:
        return {field: getattr(instance, field) for field in self.fields}


class ByArguments(NamedTuple):
    """A law with a user's function or derived arrays. It is stored as its arguments."""

    cls: type
    read_from: Callable[[Any], dict[str, Any]]


def _unnormalized_arguments(law: Unnormalized) -> dict[str, Any]:
    form = law._named
    return {
        "log_density": law.log_density,
        "low": form.present(law.low) if form else law.low,
        "high": form.present(law.high) if form else law.high,
        "shape": form.describe("shape") if form else law.shape,
    }


def _model_arguments(part: ModelPrior | ModelLikelihood) -> dict[str, Any]:
    return {"model": part.call.func, "args": part.call.args, "kwargs": part.call.keywords}


_LOC_SCALE = "loc", "scale"
_CELLS = "_knots", "_shares", "_tilts"
_ESTIMATE = (
    "value",
    "stderr",
    "variance",
    "n",
    "status",
    "n_nonfinite",
    "pareto_k",
    "ess",
    "r_hat",
    "coefficients",
    "covariance",
    "log_normalizer",
    "log_normalizer_stderr",
    "tuned",
    "failure_point",
    "stopped",
    "history",
    "reliability_index",
    "importance_factors",
    "levels",
    "_limits",
    "_skewness",
    "_own_flags",
    "_degrees_of_freedom",
    "_keys",
    "_links",
)

STORED: dict[str, ByFields | ByArguments] = {
    # Families.
    "Bernoulli": ByFields(Bernoulli, ("probs", "_excess")),
    "Beta": ByFields(Beta, ("concentration1", "concentration0")),
    "Binomial": ByFields(Binomial, ("total_count", "probs", "_excess")),
    "Categorical": ByFields(Categorical, ("probs", "values", "_whole")),
    "Cauchy": ByFields(Cauchy, _LOC_SCALE),
    "Chi2": ByFields(Chi2, ("df",)),
    "Dirichlet": ByFields(Dirichlet, ("concentration",)),
    "Exponential": ByFields(Exponential, ("rate",)),
    "F": ByFields(F, ("df1", "df2")),
    "Gamma": ByFields(Gamma, ("concentration", "rate")),
    "Geometric": ByFields(Geometric, ("probs", "_excess")),
    "Gumbel": ByFields(Gumbel, _LOC_SCALE),
    "Laplace": ByFields(Laplace, _LOC_SCALE),
    "LogNormal": ByFields(LogNormal, _LOC_SCALE),
    "Logistic": ByFields(Logistic, _LOC_SCALE),
    "MultivariateNormal": ByFields(MultivariateNormal, ("loc", "cov")),
    "MultivariateStudentT": ByFields(MultivariateStudentT, ("df", "loc", "scale_matrix")),
    "NegativeBinomial": ByFields(NegativeBinomial, ("total_count", "probs", "_excess")),
    "Normal": ByFields(Normal, _LOC_SCALE),
    "Pareto": ByFields(Pareto, ("scale", "alpha")),
    "Poisson": ByFields(Poisson, ("rate",)),
    "StudentT": ByFields(StudentT, ("df", "loc", "scale")),
    "Uniform": ByFields(Uniform, ("low", "high")),
    "Weibull": ByFields(Weibull, ("scale", "concentration")),
    # Combinators.
    "Affine": ByFields(Affine, ("dist", "loc", "scale", "_keeps_whole")),
    "Compound": ByArguments(
        Compound, lambda law: {"prior": law.prior, "conditional": law.conditional}
    ),
    "Joint": ByFields(Joint, ("parts", "correlation", "df")),
    "Mixture": ByFields(Mixture, ("components", "weights")),
    "Transformed": ByArguments(
        Transformed, lambda law: {"dist": law.dist, "forward": law.forward, "inverse": law.inverse}
    ),
    "Truncated": ByFields(Truncated, ("dist", "low", "high")),
    # Paths and keys.
    "BrownianMotion": ByArguments(
        BrownianMotion,
        lambda law: {"times": law.times, "cov": law.cov, "construction": law.construction},
    ),
    "RandomKey": ByFields(RandomKey, ()),
    # Laws from a user's function, and tables.
    "AdaptiveRejection": ByArguments(
        AdaptiveRejection,
        lambda law: {"log_density": law._target, "low": law._bounds[0], "high": law._bounds[1]},
    ),
    "CountTable": ByFields(CountTable, (*_CELLS, "_mean_and_variance")),
    "Envelope": ByFields(Envelope, _CELLS),
    "FromCDF": ByArguments(
        FromCDF, lambda law: {"cdf": law._cdf, "low": law.low, "high": law.high}
    ),
    "FromDensity": ByFields(FromDensity, ("error", "log_normalizer", *_CELLS)),
    "FromQuantile": ByArguments(FromQuantile, lambda law: {"icdf": law._icdf, "isf": law._isf}),
    "Rejection": ByArguments(
        Rejection,
        lambda law: {
            "log_density": law._target,
            "proposal": law.proposal,
            "log_bound": law.log_bound,
            "log_squeeze": law._squeeze,
        },
    ),
    "Table": ByFields(Table, (*_CELLS, "_mean_and_variance")),
    # Other targets.
    "Box": ByFields(Box, ("lower", "upper", "finite")),
    "NestedBox": ByArguments(NestedBox, lambda law: {"lower": law.lower, "upper": law.upper}),
    "ModelLikelihood": ByArguments(ModelLikelihood, _model_arguments),
    "ModelPrior": ByArguments(ModelPrior, _model_arguments),
    "Posterior": ByArguments(
        Posterior, lambda law: {"prior": law.prior, "log_likelihood": law.log_likelihood}
    ),
    "Unnormalized": ByArguments(Unnormalized, _unnormalized_arguments),
    # Proposals.
    "Autoregression": ByFields(
        Autoregression, ("gaussian", "width", "flares", "conditionals", "quantiles")
    ),
    "Conditional": ByFields(Conditional, ("offsets", "slopes", "terms", "coefficients")),
    "Guided": ByFields(Guided, ("target", "start")),
    "InSubspace": ByFields(InSubspace, ("inner", "basis")),
    "Terms": ByFields(Terms, ("parents", "knots", "lows", "highs")),
    "Component": ByFields(Component, ("gaussian", "widths", "bend", "knots", "tilts")),
    "Gaussian": ByFields(Gaussian, ("loc", "scale", "axes", "stretch")),
    "LowRankNormal": ByFields(LowRankNormal, ("loc", "scale", "directions", "stretches")),
    "NormalScores": ByFields(NormalScores, ("dist", "scores", "_family")),
    "Shifted": ByFields(ShiftedNormal, _LOC_SCALE),
    "SplineFlow": ByFields(SplineFlow, ("base", "knots", "couplings")),
    "Tilts": ByFields(Tilts, ("edges", "log_odds")),
    "WarpedMixture": ByFields(WarpedMixture, ("components", "shares")),
    # Point sets.
    "Antithetic": ByFields(Antithetic, ("symmetry",)),
    "IID": ByFields(IID, ()),
    "LatinHypercube": ByFields(LatinHypercube, ("replicates",)),
    "Sobol": ByFields(Sobol, ("replicates", "scramble")),
    "Stratified": ByFields(Stratified, ("strata", "direction")),
    # Controls.
    "Baseline": ByFields(MixtureControl, ("cores", "size", "coefficient")),
    "Control": ByFields(Control, ("fn", "mean", "coefficient", "_parameters")),
    "Stein": ByFields(Stein, ("degree", "target")),
    "Surrogate": ByFields(SurrogateControl, ("frame", "is_legendre", "degrees", "cores", "last")),
    # Results.
    "Estimate": ByFields(Estimate, _ESTIMATE),
    "Events": ByFields(Events, ("draws", "signs", "efficiency", "integral")),
    "History": ByFields(History, ("n", "value", "stderr")),
    "Levels": ByFields(Levels, ("n", "mean", "stderr", "variance", "cost", "bias")),
    "Links": ByFields(Links, ("source", "correlation", "loadings")),
    "QuantileEstimate": ByFields(QuantileEstimate, (*_ESTIMATE, "_curve")),
    "SobolIndices": ByFields(SobolIndices, ("first", "total")),
    "Tuned": ByFields(
        Tuned,
        ("proposal", "fitted", "controls", "history", "n", "status", "points", "gains", "modes"),
    ),
    "TunedFamily": ByFields(TunedFamily, ("history", "n", "status", "_members", "_network")),
    # The parts of a tuned family, and of a trained control.
    "Features": ByFields(Features, ("centre", "spread", "low", "high", "signature")),
    "Members": ByFields(
        Members,
        ("dist", "start", "controls", "places", "features", "is_on_scores", "frozen", "defensive"),
    ),
    "Partitioned": ByArguments(Partitioned, lambda x: {"tree": x.tree, "arrays": x.arrays}),
    "Perceptron": ByFields(Perceptron, ("weights", "biases")),
    # The state in a checkpoint.
    "Extremes": ByFields(Extremes, ("low", "high")),
    "Frame": ByFields(Shifts, ("log_weight", "columns")),
    "Moments": ByFields(Moments, ("mean", "mean_error", "scale", "products", "products_error")),
    "Sums": ByFields(
        Sums, ("columns", "pairs", "weights", "extremes", "pair_extremes", "n_nonfinite")
    ),
}
STORED_NAMES = {entry.cls: name for name, entry in STORED.items()}
