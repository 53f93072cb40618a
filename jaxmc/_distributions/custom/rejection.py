"""Rejection sampling from a user's proposal, and the search for its bound."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.arguments import as_real, is_traced
from ..._backend.pytrees import pytree
from ..._streams.labels import Label
from ..._streams.normals import normal_point, standard_normal
from ..._streams.stream import advance, derive, independent_points, pilot_stream, start
from ..._tracing.form import Form
from ..._tracing.traced import Traced, trace_scalar
from ..base.distribution import Distribution, check_distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter, Requirement
from ..targets.unnormalized import TracedUnnormalized
from .rejection_loop import LOWEST_ACCEPTANCE, RejectionSampler, rounding_slack

# This many candidates give the acceptance rate, and show the climbers where to start.
_PILOT = 2**16
# Each climber can find its own peak of target / proposal.
_CLIMBERS = 64
# A climber tries this many random moves at each step, and takes the best.
_TRIES = 16
# This many steps shrink a climber's moves from a standard deviation to a rounding.
_CLIMBS = 200
# The stream's points reach no normal score beyond about this one.
_FURTHEST_SCORE = 9.0


class _Survey(NamedTuple):
    """What the search found about target / proposal."""

    log_peak: Array
    slack: Array
    log_mean: Array
    keeps_rising: Array
    is_defined: Array
    squeeze_holds: Array


@pytree
class Rejection(RejectionSampler):
    """The law proportional to exp(log_density(x)) on the support of `proposal`, by rejection.

    `estimate(key, f, law, n, proposal=law.proposal)` uses every candidate, weighted by its chance
    of being accepted, where `estimate(key, f, law, n)` uses the accepted ones.

    A bound that is too low or does not exist, or an acceptance rate below 1e-4, raises at once.
    One that a later candidate violates makes `sample` raise, or under `jit` give NaN.

    Args:
        log_density: The log of the target, up to a constant, for one draw.
        proposal: The law of the candidates. Its tails must be at least as heavy as the target's.
        bound: An M with exp(log_density) <= M times the proposal's density. Without it, the
            smallest is searched for, from many starts and far into the tails. A given one is
            checked by the same search.
        log_bound: The log of M, for an M out of the range of floats.
        log_squeeze: A cheap function below `log_density`. A candidate under it is accepted
            without an evaluation of the target.

    Attributes:
        acceptance_rate: The expected share of candidates that are accepted, from a pilot run.

    Example:
        >>> import jaxmc as mc
        >>> normal = mc.Rejection(mc.Normal(0, 1).log_prob, mc.Laplace(0, 1))
        >>> print(f"{normal.bound:.3f} {normal.acceptance_rate:.2f}")
        1.316 0.76
    """

    proposal: Distribution
    log_bound: Array
    acceptance_rate: Array
    _target: Traced
    _squeeze: Traced | None
    _survey: _Survey

    def __init__(
        self,
        log_density: Callable,
        proposal: Distribution,
        bound: Parameter | None = None,
        *,
        log_bound: Parameter | None = None,
        log_squeeze: Callable | None = None,
    ) -> None:
        check_distribution(proposal, "proposal")
        target = trace_scalar(log_density, "log_density", proposal._form)
        squeeze = (
            None
            if log_squeeze is None
            else trace_scalar(log_squeeze, "log_squeeze", proposal._form)
        )
        if bound is not None:
            size = as_real(bound, "bound")
            if log_bound is not None or not (
                is_traced(size) or (size.ndim == 0 and 0 < size < math.inf)
            ):
                raise ValueError(
                    f"Rejection: give one positive `bound`, or else `log_bound`; got {bound}."
                )
            log_bound = jnp.log(size)
        survey = _search(*lax.stop_gradient((target, squeeze, proposal)))
        found = survey.log_peak + survey.slack / 4
        level = (
            found if log_bound is None else jnp.asarray(as_real(log_bound, "log_bound")).reshape(())
        )
        rate = jnp.minimum(jnp.exp(survey.log_mean - level), 1)
        vars(self).update(
            proposal=proposal,
            log_bound=level,
            acceptance_rate=rate,
            _target=target,
            _squeeze=squeeze,
            _survey=survey,
        )
        self._raise_if_invalid()

    @property
    def bound(self) -> Array:
        """The M in use."""
        return jnp.exp(self.log_bound)

    def _requirements(self) -> Iterator[Requirement]:
        survey = self._survey
        wording = "a number or -inf wherever the proposal draws, and not -inf everywhere"
        yield Requirement("log_density", wording, survey.is_defined > 0)
        wording = (
            "heavier in its tails: target / proposal keeps rising "
            "as far out as it draws, so no bound exists"
        )
        yield Requirement("proposal", wording, survey.keeps_rising == 0)
        peak = "" if is_traced(survey) else f", which reaches exp({float(survey.log_peak):.7g})"
        holds = survey.log_peak <= self.log_bound + survey.slack
        yield Requirement(
            "bound", f"at least target / proposal{peak}; leave it out to have it found", holds
        )
        yield Requirement("log_squeeze", "nowhere above `log_density`", survey.squeeze_holds > 0)
        wording = (
            f"nearer the target, or the bound lower: "
            f"the acceptance rate is below {LOWEST_ACCEPTANCE}"
        )
        yield Requirement("proposal", wording, self.acceptance_rate >= LOWEST_ACCEPTANCE)

    @property
    def _failure(self) -> str:
        return (
            "a candidate broke the bound or the squeeze, or the target was NaN there, or none was "
            "accepted for too long. Give a larger `bound`, or a proposal nearer the target."
        )

    @property
    def _candidates(self) -> Distribution:
        return self.proposal

    def _support(self) -> tuple[Bound, Bound]:
        return self.proposal._support()

    def _as_target(self, form: Form | None) -> Distribution:
        return (
            self if form is None else TracedUnnormalized(self._target, *self._support(), self._form)
        )

    def _log_target(self, x: Array) -> Array:
        return self._target(x)[0]

    def _log_envelope(self, x: Array) -> Array:
        return self.log_bound + self.proposal._density()(x)

    def _log_squeeze(self, x: Array) -> Array | None:
        # A squeeze such as log(1 - x^2 / 2) is NaN where it says nothing.
        return None if self._squeeze is None else jnp.fmax(self._squeeze(x)[0], -jnp.inf)


@jax.jit
def _search(target: Traced, squeeze: Traced | None, proposal: Distribution) -> _Survey:
    """Climb the log ratio from many starts, in the normal scores of the proposal's points.

    There every move stays in the support, and the climb needs no derivative.
    """
    width, stream = proposal._point_dimension, derive(pilot_stream(), Label.BOUND_SEARCH)
    pilot = max(min(_PILOT, 2**23 // max(proposal._footprint, target.footprint)) // 1024, 1) * 1024
    sampler, density = proposal._sampler(pilot), proposal._density()

    def look(scores: Array) -> tuple[Array, Array, Array]:
        x = sampler(normal_point(scores).reshape(width, 1, -1))[..., 0, :]
        return x, target(x)[0], density(x)

    def ratio(logs: Array, log_proposal: Array) -> Array:
        return jnp.where(
            (logs > -jnp.inf) & (log_proposal > -jnp.inf), logs - log_proposal, -jnp.inf
        )

    def noise(position: Array, count: int) -> Array:
        return standard_normal(independent_points(stream, position, width, count // 2)).reshape(
            width, count
        )

    # Three quarters of the pilot are ordinary draws, and the rest reach into the tails.
    ordinary = 3 * pilot // 4
    scores = noise(start(), pilot) * jnp.where(jnp.arange(pilot) < ordinary, 1, 3)
    scores = jnp.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE)
    x, logs, log_proposal = look(scores)
    ratios = ratio(logs, log_proposal)
    slack = rounding_slack(logs, log_proposal)
    squeeze_holds = squeeze is None or ~jnp.any(squeeze(x)[0] > logs + slack)

    # Each climber starts at the best of a slab along the first score, so that peaks do not compete.
    slabs = jnp.argsort(scores[0]).reshape(_CLIMBERS, -1)
    best = jnp.take_along_axis(slabs, jnp.argmax(ratios[slabs], axis=1)[:, None], axis=1)[:, 0]

    def climb(state: Any, _step: None) -> tuple[Any, Array]:
        here, height, rounding, radius, position = state
        steps = noise(position, _CLIMBERS * _TRIES).reshape(width, _CLIMBERS, _TRIES)
        tries = jnp.clip(
            here[..., None] + radius[:, None] * steps, -_FURTHEST_SCORE, _FURTHEST_SCORE
        )
        # The last try is pulled back towards the middle, to see whether the ratio still rises.
        tries = tries.at[..., -1].set(0.8 * here)
        _, *parts = (part.reshape(*part.shape[:-1], _CLIMBERS, _TRIES) for part in look(tries))
        heights = ratio(*parts)
        pick, climbers = jnp.argmax(heights, axis=1), jnp.arange(_CLIMBERS)
        higher = heights[climbers, pick] > height
        return (
            jnp.where(higher, tries[:, climbers, pick], here),
            jnp.where(higher, heights[climbers, pick], height),
            jnp.where(higher, rounding_slack(*parts)[climbers, pick], rounding),
            jnp.minimum(radius * jnp.where(higher, 1.3, 0.6), 2),
            advance(position, _CLIMBERS * _TRIES),
        ), heights[:, -1]

    state = (
        scores[:, best],
        ratios[best],
        slack[best],
        jnp.full(_CLIMBERS, 0.1, float),
        advance(start(), pilot),
    )
    (places, heights, rounding, _, _), pulled_back = lax.scan(climb, state, length=_CLIMBS)
    top = jnp.argmax(heights)
    at_the_edge = jnp.max(abs(places[:, top])) > _FURTHEST_SCORE - 0.1
    rising = (at_the_edge & (heights[top] > pulled_back[-1, top] + 0.1 + rounding[top])) | (
        heights[top] == jnp.inf
    )
    defined = ~jnp.isnan(logs[:ordinary]).any() & (heights[top] > -jnp.inf)
    log_mean = jax.nn.logsumexp(ratios[:ordinary]) - math.log(ordinary)
    flags = (jnp.asarray(flag, float) for flag in (rising, defined, squeeze_holds))
    return _Survey(heights[top], rounding[top], log_mean, *flags)
