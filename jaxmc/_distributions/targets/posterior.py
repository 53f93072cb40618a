"""A prior times a likelihood, as a target whose normalising constant is the evidence."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.autodiff import refuse_derivative
from ..._backend.pytrees import pytree, replace, static
from ..._tracing.form import Form
from ..._tracing.traced import Traced, trace_scalar
from ..abilities.float_limits import rounded_coordinates
from ..abilities.scores import draws_from_scores, largest_score_of, score_density, score_sampler
from ..abilities.targets import as_target, is_region
from ..base.conversion import converted
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound
from ..interop.numpyro_model import ModelLikelihood, ModelPrior

_NO_DRAWS = (
    "A Posterior cannot be drawn from directly. Run jaxmc.auto on it, and give the result's "
    "`tuned.proposal` to jaxmc.simulate, or use jaxmc.mcmc."
)
_NO_DENSITY = 'This prior has no density for the score form. Try gradient="pathwise".'


@pytree
class Posterior(Distribution):
    """The law proportional to prior(x) * exp(log_likelihood(x)), as a target for weighted draws.

    An estimate is a posterior mean, and its `log_normalizer` is the log of the evidence. `auto` and
    `tune` search from the prior, and stay in its support. Without a proposal, `estimate` weighs
    draws from the prior.

    Args:
        prior: Any normalised law. With a `Joint` of a dict, the parameters have names.
        log_likelihood: A function of one draw of the prior, with one real value. It may be -inf.

    Example:
        >>> import jax, jaxmc as mc
        >>> coin = mc.Posterior(mc.Beta(2, 2), lambda p: mc.Binomial(100, p).log_prob(70))
        >>> est = mc.auto(jax.random.key(0), lambda p: p, coin, 2**14)
        >>> print(f"{est.value:.2f} {est.log_normalizer:.1f}")
        0.69 -4.4
    """

    prior: Distribution
    log_likelihood: Callable = static()
    _is_normalised = False
    _usual_family = "full"

    def __init__(self, prior: Any, log_likelihood: Callable) -> None:
        prior = converted(prior, "prior")
        if not prior._is_normalised or is_region(prior):
            raise TypeError(
                f"Posterior: `prior` must be a normalised law, and this {prior._name} is not. For "
                "a box use jaxmc.Uniform, and for an improper prior jaxmc.Unnormalized."
            )
        if not callable(log_likelihood):
            raise TypeError(
                "Posterior: `log_likelihood` must be a function of one draw of the prior; got "
                f"{log_likelihood!r}."
            )
        vars(self).update(prior=prior, log_likelihood=log_likelihood)

    @staticmethod
    def from_numpyro(model: Callable, /, *args: Any, **kwargs: Any) -> "Posterior":
        """The posterior of a NumPyro model, given the data in its arguments.

        Args:
            model: A function that calls `numpyro.sample`.
            args, kwargs: Its arguments.

        Returns:
            A `Posterior`, whose draws are dicts of the model's latent sites.
        """
        return Posterior(ModelPrior(model, args, kwargs), ModelLikelihood(model, args, kwargs))

    @property
    def _form(self) -> Form:
        return self.prior._form

    def _sampler(self, count: int) -> BatchFunction:
        raise TypeError(_NO_DRAWS)

    def _default_proposal(self) -> Distribution | str:
        return self.prior if self._is_searched_by_density else "shift"

    @property
    def _is_searched_by_density(self) -> bool:
        """Whether the prior's draws cannot be steered, and its density must serve instead."""
        prior = self.prior
        return (
            not prior._follows_points
            and bool(prior._form.continuous_numbers.all())
            and prior._has_density
        )

    def _as_target(self, form: Form | None) -> Distribution:
        kind = PosteriorOnItsDraws if self._is_searched_by_density else TracedPosterior
        traced = trace_scalar(self.log_likelihood, "log_likelihood", self._form)
        if traced.layout.mark("bc").any():
            raise TypeError(
                "`log_likelihood` must return a real number. For a constraint, return "
                "jnp.where(holds, 0, -jnp.inf)."
            )
        return kind(as_target(self.prior, None), traced)


@pytree
class TracedPosterior(Distribution):
    """Its normal scores are those of the prior."""

    prior: Distribution
    log_likelihood: Traced
    _has_kinked_density = True
    _is_normalised = False

    @property
    def _name(self) -> str:
        return f"Posterior of a {self.prior._name}"

    @property
    def _form(self) -> Form:
        return self.prior._form

    @property
    def _point_dimension(self) -> int:
        return self.prior._point_dimension

    @property
    def _key_dimension(self) -> int:
        return self.prior._key_dimension

    @property
    def _footprint(self) -> int:
        return max(self.prior._footprint, self.log_likelihood.footprint)

    @property
    def _follows_points(self) -> bool:  # type: ignore[override]
        return self.prior._follows_points

    @property
    def _largest_normal_score(self) -> Any:
        return largest_score_of(self.prior)

    def _rounded_coordinates(self) -> np.ndarray:
        return rounded_coordinates(self.prior)

    def _support(self) -> tuple[Bound, Bound]:
        return self.prior._support()

    def _map_bounds(self, function: Callable[[Array], Any]) -> "TracedPosterior":
        return replace(self, prior=self.prior._map_bounds(function))

    def _sampler(self, count: int) -> BatchFunction:
        raise TypeError(_NO_DRAWS)

    def _from_normal_scores(self, count: int) -> BatchFunction:
        return score_sampler(self.prior, count)

    def _normal_score_density(self, holds_draws: bool = False) -> BatchFunction:
        prior = self.prior
        fixed = lax.stop_gradient(prior) if holds_draws else prior
        to_draws = draws_from_scores(fixed)

        def log_density(z: Array) -> Array:
            x = to_draws(z)
            logs = self._with_likelihood(score_density(fixed)(z), x)
            if not holds_draws:
                return logs
            if not prior._has_density:
                return refuse_derivative(logs, prior, _NO_DENSITY)
            log_prior = prior._density()(x)
            change = log_prior - lax.stop_gradient(log_prior)
            return logs + jnp.where(jnp.isfinite(log_prior), change, 0)

        return log_density

    def _normal_score_density_at(self, z: Array, draws: Array) -> Array:
        return self._with_likelihood(score_density(self.prior)(z), draws)

    def _with_likelihood(self, log_prior: Array, draws: Array) -> Array:
        return jnp.where(
            log_prior == -jnp.inf, log_prior, log_prior + self.log_likelihood(draws)[0]
        )

    def _density(self) -> BatchFunction:
        density = self.prior._density()
        inner = lax.stop_gradient(self.prior)._pilot_draws(2)[..., :1]

        def log_density(x: Array) -> Array:
            log_prior = density(x)
            return self._with_likelihood(log_prior, jnp.where(log_prior == -jnp.inf, inner, x))

        return log_density


@pytree
class PosteriorOnItsDraws(TracedPosterior):
    """For a prior that is drawn by keys. The draws themselves stand in for the normal scores."""

    _follows_points = True
    _largest_normal_score = math.inf

    @property
    def _point_dimension(self) -> int:
        return math.prod(self.event_shape)

    def _has_scale(self) -> bool:
        return False

    def _rounded_coordinates(self) -> np.ndarray:
        return np.zeros(self._point_dimension, bool)

    def _from_normal_scores(self, count: int) -> BatchFunction:
        return lambda z: z.reshape(*self.event_shape, *z.shape[1:])

    def _normal_score_density(self, holds_draws: bool = False) -> BatchFunction:
        density = self._density()
        return lambda z: density(z.reshape(*self.event_shape, -1))

    def _normal_score_density_at(self, z: Array, draws: Array) -> Array:
        return self._density()(draws)
