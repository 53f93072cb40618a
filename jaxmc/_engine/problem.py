"""What is to be estimated: a sampler, an integrand and a normalisation."""

from typing import Any

from jax import Array

from .._backend.pytrees import pytree, replace, static
from .._distributions.abilities.jumps import draws_jump
from .._distributions.abilities.targets import integration_factor
from .._distributions.base.drawable import BatchFunction
from .._tracing.traced import traced_in
from .integrand import Integrand
from .normalisation import Normalisation
from .sampler import Sampler


@pytree
class Problem:
    sampler: Sampler
    integrand: Integrand
    normalisation: Normalisation
    gradient: str = static(default="auto")
    covariance: bool = static(default=False)
    diagnostics: bool = static(default=True)
    probes_edges: bool = static(default=True)
    """Whether the diagnostics may evaluate f beside the ends of the support."""

    def with_sampler(self, **changes: Any) -> "Problem":
        return replace(self, sampler=replace(self.sampler, **changes))

    def with_integrand(self, **changes: Any) -> "Problem":
        return replace(self, integrand=replace(self.integrand, **changes))

    @property
    def columns(self) -> int:
        """How many columns the loop sums."""
        return self.integrand.columns + self.normalisation.extra_columns

    @property
    def crossed_columns(self) -> int:
        """How many of the last columns have their products with every column summed."""
        if self.covariance:
            return self.columns
        return self.integrand.regressors + self.normalisation.extra_columns

    @property
    def footprint(self) -> int:
        """About how many numbers one draw keeps in memory at once."""
        return max(self.columns, self.sampler.footprint, self.integrand.footprint)

    def memory(self, keeps_steps: bool = False) -> int:
        """How many numbers the users' functions would hold for one draw if nothing were fused."""
        return sum(function.memory(keeps_steps) for function in traced_in(self))

    @property
    def calls_host(self) -> bool:
        return any(function.calls_host for function in traced_in(self))

    @property
    def is_smooth(self) -> bool:
        """Whether its functions have no kinks. A threshold on a smooth score is a jump."""
        is_whole = self.integrand.layout.mark("bi").any()
        return not is_whole and all(function.is_smooth for function in traced_in(self))

    @property
    def has_side_effects(self) -> bool:
        return any(function.has_side_effects for function in traced_in(self))

    @property
    def stores_draws(self) -> bool:
        """Whether several kernels read each draw, and would each compute it again."""
        return self.sampler.stores_draws or self.columns > 1 or self.calls_host

    @property
    def uses_likelihood_ratio(self) -> bool:
        """Whether derivatives hold the draws fixed, as gradient="score" does."""
        if self.gradient != "auto":
            return self.gradient == "score"
        sampler = self.sampler
        # A user's symmetry acts on whole draws, and so hides the choices behind them.
        hides_choices = draws_jump(sampler.target) and bool(traced_in(sampler.points))
        counts_on_host = self.calls_host and bool(self.integrand.layout.mark("bi").any())
        return sampler.is_weighted or hides_choices or counts_on_host

    @property
    def weighs_choices(self) -> bool:
        """Whether the law's discrete choices take the likelihood ratio, and the rest does not."""
        is_pathwise = self.gradient == "auto" and not self.uses_likelihood_ratio
        return is_pathwise and draws_jump(self.sampler.target)

    @property
    def may_hold_draws(self) -> bool:
        """Whether a pathwise derivative gives way to the likelihood ratio where it fails."""
        if self.gradient != "auto" or self.uses_likelihood_ratio:
            return False
        target = self.sampler.target
        has_kinks = self.integrand.has_kinks or any(fn.has_kinks for fn in traced_in(target))
        return has_kinks and target._has_density

    def evaluator(self, holds_arguments: bool = False) -> BatchFunction:
        """The map from a batch of draws to the integrand's columns, after any set-up."""
        to_arguments = self.sampler.argument_function(holds_arguments)
        return lambda draws: self.columns_at(*to_arguments(draws))

    def evaluate(self, draws: Array) -> Array:
        return self.evaluator()(draws)

    def columns_at(self, arguments: Array, likelihood_ratio: Array | None = None) -> Array:
        """The integrand's columns for a batch of f's arguments, before any weight."""
        factor = integration_factor(self.sampler.target, arguments)
        if likelihood_ratio is not None:
            factor = likelihood_ratio if factor is None else factor * likelihood_ratio
        return self.sampler.with_failures(self.integrand(arguments, factor), arguments)
