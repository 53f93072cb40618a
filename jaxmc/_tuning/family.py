"""A tuned family: a network from the arguments to a proposal and to coefficients."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import is_traced
from .._backend.devices import DeviceAxis
from .._backend.partitioned import Partitioned
from .._backend.pytrees import choose, pytree, replace, static
from .._controls.base import BaseControl
from .._distributions.base.conversion import converted
from .._distributions.base.distribution import Distribution
from .._distributions.base.sampling import flat_batch
from .._engine.build_problem import build_sampler
from .._engine.sampler import Sampler
from .._proposals.defensive import defend, reach_of
from .._proposals.normal_scores import NormalScores
from .._results.printing import format_flags
from .._results.status import Status, status_from
from .._results.tuned import Tuned, member_of
from .._streams.stream import independent_points, pilot_stream, start
from .._tracing.public import public
from .._tracing.traced import explaining_trace_errors
from .features import Features
from .parameters import Frozen, no_step, take_step
from .warm_up import nominal_of, reach_without_draws

# This many pairs of fixed draws from a proposal show how far out it lies.
_PAIRS_FOR_REACH = 8
SEARCHING_SHARE = 0.5
"""The defensive share where the network knows little: in its warm-up, and outside its range."""


class Output(NamedTuple):
    """What the network gives for one member."""

    step: list[Array]
    """From the start of the proposal, in the units of `take_step`."""
    ratios: Array
    """The coefficients, in units of `exp(log_units)`."""
    log_units: Array
    """The spread of f over that of each control, which may span many powers of ten in a family."""

    @property
    def coefficients(self) -> Array:
        return self.ratios * jnp.exp(lax.stop_gradient(self.log_units))


def split_output(vector: Array, origin: Distribution | None, frozen: Frozen) -> Output:
    zeros = no_step(origin, frozen)
    *steps, rest = jnp.split(vector, np.cumsum([x.size for x in zeros], dtype=int))
    step = [x.reshape(zero.shape) for x, zero in zip(steps, zeros, strict=True)]
    return Output(step, *jnp.split(rest, 2))


def defended(
    sampler: Sampler, fitted: Any, share: float | Array, widening: float | Array = 1.0
) -> Distribution | None:
    if fitted is None:
        return None
    target = nominal_of(replace(sampler, proposal=fitted))
    if not sampler.can_draw_target:
        return defend(fitted, target, widening * reach_without_draws(sampler), share)
    count = 2 * _PAIRS_FOR_REACH
    points = independent_points(pilot_stream(), start(), fitted._point_dimension, _PAIRS_FOR_REACH)
    draws = flat_batch(fitted._sampler(count)(points))
    reach = reach_of(draws, jnp.full(count, 1 / count), target, DeviceAxis())
    return defend(fitted, target, widening * reach, share)


@pytree
class Members:
    """All that makes a member but the network."""

    dist: Distribution | Partitioned
    """A law, or a function of the arguments."""
    start: Distribution | None
    """That of the proposal. Without it, a proposal starts from the member's `dist`."""
    controls: tuple[BaseControl, ...]
    places: tuple
    """Each control's coefficient, with the place of each number among the network's. Or None."""
    features: Features
    is_on_scores: bool = static()
    frozen: Frozen = static()
    """It is empty if there is no proposal."""
    defensive: float = static()

    def laws_at(self, args: tuple) -> tuple[Any, Any]:
        """The target, and the start of the proposal."""
        dist = self.dist
        if isinstance(dist, Partitioned):
            with explaining_trace_errors("dist"):
                dist = converted(dist(*args), "dist")
        if self.is_on_scores:
            return dist, NormalScores(dist, self.start)  # type: ignore[arg-type]
        return dist, (self.start or dist) if self.frozen else None


@pytree
class TunedFamily:
    """What `tune` found for a whole family of arguments. `at` gives the `Tuned` of any member.

    Attributes:
        history: The relative variance that each step of the descent saw: a geometric mean over its
            members of the variance over the squared mean of |f|.
        n: The number of evaluations of `f` that tuning took.
        status: The `Status` flags, as the bits of an integer.

    Example:
        >>> import jax, jaxmc as mc
        >>> f, key = lambda z, level: z > level, jax.random.key(0)
        >>> tuned = mc.tune(key, f, mc.Normal(), over=(mc.Uniform(0, 6),), proposal="shift")
        >>> est = mc.estimate(key, f, mc.Normal(), 1e6, args=5.0, proposal=tuned.at(5.0).proposal)
        >>> print(f"{est.value:.1e}")
        2.9e-07
    """

    history: Array
    n: int = static()
    status: Array
    _members: Members
    _network: Partitioned

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.status == 0

    @public
    def at(self, *args: Any) -> Tuned:
        """The proposal and the controls of one member. It works under `jit`, `vmap` and `grad`.

        Args:
            args: One value for each entry of `over`, the fixed ones included.

        Returns:
            A `Tuned`, with the `proposal` and the `controls` to give to `estimate`. If the network
            gives invalid parameters, it has the starting proposal and the flag `DIVERGED`.
        """
        if np.ndim(self.status):
            raise TypeError("This is a batch of families. Index it, or call `at` under jax.vmap.")
        members = self._members
        features, distance = members.features(args)
        # The estimate is unbiased for any proposal, so its derivative does not pass through this.
        dist, origin = members.laws_at(jax.tree.map(_held, args))
        inputs = self._network, features, distance, build_sampler(dist, origin), members.places
        proposal, fitted, coefficients, status = _member(*inputs, members.frozen, members.defensive)
        if members.is_on_scores:
            proposal, fitted = (replace(origin, scores=law) for law in (proposal, fitted))
        pairs = zip(members.controls, coefficients, strict=True)
        controls = tuple(control if new is None else control._tuned(new) for control, new in pairs)
        return Tuned(proposal, fitted, controls, jnp.zeros(0), self.n, self.status | status)

    def __getitem__(self, index: Any) -> "TunedFamily":
        return member_of(self, index)

    def __getattr__(self, name: str) -> Any:
        advice = f" Each member has its own: use tuned.at(*args).{name}."
        is_of_member = name in ("proposal", "fitted", "controls", "points")
        raise AttributeError(f"A TunedFamily has no `{name}`." + advice * is_of_member)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.history, Array | np.ndarray):
            return f"TunedFamily (n = {self.n:,})"
        last = np.asarray(self.history)[..., -max(1, self.history.shape[-1] // 10) :]
        facts = f"n = {self.n:,}{format_flags(self.status)}"
        return f"TunedFamily ({facts})\n  typical relative variance: {np.median(last):.3g}"


def _held(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) else leaf


@functools.partial(jax.jit, static_argnames=("frozen", "defensive"))
def _member(
    network: Partitioned,
    features: Array,
    distance: Array,
    sampler: Sampler,
    places: tuple,
    frozen: Frozen,
    defensive: float,
) -> tuple:
    # Outside its range the network counts for less, and a poor coefficient would only add noise.
    origin, trust = sampler.proposal, jnp.fmax(1 - distance, 0)
    share = trust * defensive + (1 - trust) * max(defensive, SEARCHING_SHARE)
    output = split_output(lax.stop_gradient(network(features)), origin, frozen)
    fitted = take_step(origin, output.step, frozen)
    is_valid = origin is None or fitted._is_valid()
    fitted = choose(is_valid, fitted, origin)

    def taken(place: Array) -> Array:
        real, imaginary = (output.coefficients[x.astype(int)] for x in (place.real, place.imag))
        return trust * (lax.complex(real, imaginary) if jnp.iscomplexobj(place) else real)

    proposal = defended(sampler, fitted, share) if defensive else fitted
    status = status_from({Status.DIVERGED: jnp.logical_not(is_valid)})
    return lax.stop_gradient((proposal, fitted, jax.tree.map(taken, places), status))
