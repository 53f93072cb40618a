"""Adaptive rejection sampling of log-concave densities (Gilks and Wild, 1992)."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.pytrees import pytree
from ..._numerics.roots import bisect_floats
from ..._tracing.form import SCALAR
from ..._tracing.traced import Traced, trace_scalar
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.parameters import Parameter, Requirement
from .function_law import as_interval
from .piecewise import Envelope, log_mean_exp, search_grid
from .rejection_loop import RejectionSampler, rounding_slack

# This many tangents have over 99% of the candidates accepted, for the usual densities.
_TANGENTS = 64
# The envelope ends where the density has fallen by this much, far past the stream's last point.
_DROP = 60.0


class _Hull(NamedTuple):
    """Tangents in order. A place may repeat, which leaves room for later ones."""

    places: Array
    heights: Array
    slopes: Array

    def crossings(self) -> Array:
        width, turn = jnp.diff(self.places), -jnp.diff(self.slopes)
        ahead = (jnp.diff(self.heights) - self.slopes[1:] * width) / jnp.where(turn > 0, turn, 1)
        return self.places[:-1] + jnp.clip(jnp.where(turn > 0, ahead, width / 2), 0, width)

    def envelope_halves(self) -> tuple[Array, Array]:
        """The log mass under the tangents in each gap, left and right of their crossing."""
        crossings = self.crossings()
        left, right = crossings - self.places[:-1], self.places[1:] - crossings
        return (
            self.heights[:-1] + jnp.log(left) + log_mean_exp(self.slopes[:-1] * left),
            self.heights[1:] + jnp.log(right) + log_mean_exp(-self.slopes[1:] * right),
        )

    def chord_masses(self) -> Array:
        return (
            self.heights[:-1]
            + jnp.log(jnp.diff(self.places))
            + log_mean_exp(jnp.diff(self.heights))
        )


@pytree
class AdaptiveRejection(RejectionSampler):
    """The scalar law proportional to exp(log_density(x)) between the bounds, if that is concave.

    Tangents from autodiff make a piecewise exponential envelope, and chords a squeeze. Each new
    tangent goes where the two lie furthest apart, up to 64. This happens once, when the law is
    made, so that a draw depends on its key alone. The draws are exact.

    Args:
        log_density: A concave, differentiable function of one number.
        low: The lower end of the support.
        high: The upper end of the support.

    Attributes:
        acceptance_rate: The expected share of candidates that are accepted.
        history: The squeeze's mass over the envelope's, as each tangent was added. It is the share
            of candidates that need no evaluation of the target.
        log_normalizer: The log of the integral of exp(log_density).

    Example:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> gamma = mc.AdaptiveRejection(lambda x: 2 * jnp.log(x) - x, low=0)
        >>> print(f"{jnp.exp(gamma.log_normalizer):.3f}", gamma.acceptance_rate > 0.99)
        2.000 True
    """

    acceptance_rate: Array
    log_normalizer: Array
    history: Array
    _target: Traced
    _hull: _Hull
    _envelope: Envelope
    _log_envelope_mass: Array
    _bounds: tuple[Array, Array]
    _checks: Array

    def __init__(
        self, log_density: Callable, low: Parameter = -math.inf, high: Parameter = math.inf
    ) -> None:
        target = trace_scalar(log_density, "log_density", SCALAR)
        bounds = as_interval(low, high, "AdaptiveRejection")
        vars(self).update(_build(target, *bounds), _target=target, _bounds=bounds)
        self._raise_if_invalid()

    def __repr__(self) -> str:
        return f"AdaptiveRejection(low={self._bounds[0]}, high={self._bounds[1]})"

    def _requirements(self) -> Iterator[Requirement]:
        wordings = (
            "finite somewhere, and fall off on each side without a bound (set `low` and `high`)",
            "concave, and this one is not; use jaxmc.FromDensity or jaxmc.Rejection",
        )
        for wording, check in zip(wordings, self._checks, strict=True):
            yield Requirement("log_density", wording, check > 0)

    @property
    def _failure(self) -> str:
        return (
            "the log density is not concave at a candidate. "
            "Use jaxmc.FromDensity or jaxmc.Rejection."
        )

    @property
    def proposal(self) -> Distribution:
        """The law of the candidates: the envelope, normalised."""
        return self._envelope

    @property
    def _candidates(self) -> Distribution:
        return self._envelope

    def _support(self) -> tuple[Bound, Bound]:
        return self._bounds

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return False

    def _log_target(self, x: Array) -> Array:
        return self._target.entrywise(x)

    def _log_envelope(self, x: Array) -> Array:
        return self._envelope._log_pdf(x) + self._log_envelope_mass

    def _log_squeeze(self, x: Array) -> Array:
        return jnp.interp(x, self._hull.places, self._hull.heights)

    def _density(self) -> BatchFunction:
        def log_density(x: Array) -> Array:
            inside = (x >= self._hull.places[0]) & (x <= self._hull.places[-1])
            values = self._log_target(jnp.where(inside, x, self._hull.places[_TANGENTS // 2]))
            # Beyond the envelope there are no draws, but as a target the law still has a density.
            beyond = jnp.fmax(lax.stop_gradient(self._log_target(x)), -jnp.inf)
            values = jnp.where(
                inside,
                values,
                jnp.where((x < self._bounds[0]) | (x > self._bounds[1]), -jnp.inf, beyond),
            )
            return values - self.log_normalizer

        return log_density


@jax.jit
def _build(target: Traced, low: Array, high: Array) -> dict[str, Any]:
    fixed, low, high = lax.stop_gradient((target, low, high))

    def tangent(x: Array) -> tuple[Array, Array]:
        height, slope = jax.jvp(fixed.entrywise, (x,), (jnp.ones_like(x),))
        usable = (x > low) & (x < high) & jnp.isfinite(height) & jnp.isfinite(slope)
        return jnp.where(usable, height, -jnp.inf), slope

    grid = search_grid(low, high)
    on_grid = tangent(grid)[0]
    best = grid[jnp.argmax(on_grid)]

    def is_past_the_mode(x: Array) -> Array:
        height, slope = tangent(x)
        return jnp.where(height > -jnp.inf, slope <= 0, x > best)

    mode = bisect_floats(is_past_the_mode, ())
    mode = jnp.where(tangent(mode)[0] >= on_grid.max(), mode, best)
    peak, signs = tangent(mode)[0], jnp.array([1, -1])
    # From each side, the first float at which the density is within reach of its peak.
    ends = signs * bisect_floats(
        lambda y: (y >= signs * mode) | (tangent(signs * y)[0] > peak - _DROP), (2,)
    )

    def hull_at(places: Array) -> _Hull:
        heights, slopes = tangent(places)
        return _Hull(places, heights - peak, slopes)

    def add_tangent(hull: _Hull, _: None) -> tuple[_Hull, Array]:
        above, below = jnp.exp(jnp.logaddexp(*hull.envelope_halves())), jnp.exp(hull.chord_masses())
        gap = jnp.argmax(above - below)
        left, right = hull.places[gap], hull.places[gap + 1]
        place = jnp.clip(
            hull.crossings()[gap], left + (right - left) / 8, right - (right - left) / 8
        )
        # The first place is one of the repeats.
        grown = jax.tree.map(lambda old, new: old.at[0].set(new), hull, hull_at(place))
        order = jnp.argsort(grown.places)
        return jax.tree.map(lambda x: x[order], grown), below.sum() / above.sum()

    first = jnp.concatenate([jnp.full(_TANGENTS - 2, ends[0]), jnp.stack([mode, ends[1]])])
    hull, history = lax.scan(add_tangent, hull_at(first), length=_TANGENTS - 3)

    left, right = hull.envelope_halves()
    masses = jnp.exp(jnp.append(left, -jnp.inf)) + jnp.exp(jnp.insert(right, 0, -jnp.inf))
    knots = jnp.concatenate([ends[:1], hull.crossings(), ends[1:]])
    envelope = Envelope(knots, masses / masses.sum(), hull.slopes * jnp.diff(knots))

    roots, weights = (jnp.asarray(x, float)[:, None] for x in np.polynomial.legendre.leggauss(32))
    # The nodes crowd towards each gap's ends, where the density may have a cusp.
    angles = (roots + 1) * math.pi / 4
    x = hull.places[:-1] + jnp.sin(angles) ** 2 * jnp.diff(hull.places)
    weights = weights * math.pi / 4 * jnp.sin(2 * angles) * jnp.diff(hull.places)
    total = jnp.sum(jnp.exp(target.entrywise(x) - peak) * weights)

    probes = jnp.concatenate([x.ravel(), grid])
    heights = tangent(probes)[0] - peak
    slack = rounding_slack(heights, peak)
    tangents = hull.heights[:, None] + hull.slopes[:, None] * (probes - hull.places[:, None])
    inside = (probes >= ends[0]) & (probes <= ends[1])
    chords = jnp.where(inside, jnp.interp(probes, hull.places, hull.heights), -jnp.inf)
    ceiling = jnp.where(inside, tangents.min(axis=0), 1 - _DROP)
    concave = jnp.all((heights <= ceiling + slack) & (heights >= chords - slack))
    proper = jnp.isfinite(peak) & jnp.all(abs(ends) < 1e30) & (ends[0] < ends[1])
    return {
        "acceptance_rate": lax.stop_gradient(jnp.minimum(total / masses.sum(), 1)),
        "log_normalizer": peak + jnp.log(total),
        "history": history,
        "_hull": hull._replace(heights=hull.heights + peak),
        "_envelope": envelope,
        "_log_envelope_mass": peak + jnp.log(masses.sum()),
        "_checks": jnp.stack([proper, concave]).astype(float),
    }
