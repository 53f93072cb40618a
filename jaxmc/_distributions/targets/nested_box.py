"""A region whose bounds depend on the earlier coordinates, as in an iterated integral.

Each coordinate is drawn between its own bounds, so no point is wasted. Evenly spread ones would
crowd where the region narrows to nothing: in a simplex of ten dimensions, the variance would be
20,000 times the squared volume. So each follows a beta law that thins out as the region does.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import as_real, is_traced
from ..._backend.precision import limits
from ..._backend.pytrees import assemble, pytree, static
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_entries
from ..._tracing.form import Entry, Form, is_key
from ..._tracing.program import inner_constants
from ..._tracing.traced import Traced, trace_scalar, traced_in
from ..abilities.float_limits import coarseness_of
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.sampling import flat_batch
from ..families.beta import Beta
from .box import Box

# How fast the region narrows at an end of a side is read at these two distances from it,
_DISTANCES = 2.0**-6, 2.0**-8
# with every other coordinate at each of these places along its side.
_PLACES = 0.35, 0.5, 0.65
# The beta law takes this share of that power. The weights then stay bounded, and vary by more than
# their rounding.
_POWER_SHARE = 0.8
# At the rim a bound may be the root of a rounding error, so it is read this many roundings inside.
_ROUNDINGS_INSIDE = 16
# The volume is good to a third of this many roundings.
_COARSENESS = 48


@pytree
class NestedBox(Distribution):
    """What `Box` gives if a bound is a function."""

    lower: tuple[Array | Traced, ...]
    upper: tuple[Array | Traced, ...]
    warp: Beta
    """The law of each coordinate's place between its bounds."""
    is_finite: tuple[bool, ...] = static()
    """For each side, whether it is known to have no infinite bound."""
    _is_region = True

    def __init__(self, lower: Any, upper: Any) -> None:
        size = max(len(x) if _is_list(x) else 0 for x in (lower, upper))
        ends = [_as_bounds(lower, "lower", size), _as_bounds(upper, "upper", size)]
        is_finite = tuple(all(map(_is_surely_finite, side)) for side in zip(*ends, strict=True))
        vars(self).update(lower=ends[0], upper=ends[1], warp=None, is_finite=is_finite)
        vars(self).update(warp=_warp_for(lax.stop_gradient(self)))

    def __repr__(self) -> str:
        lower, upper = (", ".join(map(str, ends)) for ends in (self.lower, self.upper))
        return f"Box(lower=[{lower}], upper=[{upper}])"

    @property
    def _name(self) -> str:
        return "Box"

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (len(self.lower),)

    @property
    def _footprint(self) -> int:
        return max(4 * len(self.lower), *(bound.footprint for bound in traced_in(self)))

    @property
    def _failure(self) -> str:
        return "a bound was NaN or infinite. Each must be a number all over the earlier sides."

    def _walk(self, choose: Callable[[int, Box], Array], count: int) -> tuple[Array, list[Box]]:
        """The points that `choose` picks on each side in turn, and those sides."""
        x = inner = jnp.zeros((len(self.lower), count))
        sides = []
        for index, ends in enumerate(zip(self.lower, self.upper, strict=True)):
            lower, upper = (jnp.broadcast_to(_at(end, x, inner), count) for end in ends)
            sides.append(assemble(Box, lower=lower, upper=upper, finite=self.is_finite[index]))
            own = choose(index, sides[-1])
            inwards = jnp.where(jnp.isfinite(lower + upper), (lower + upper) / 2 - own, 0)
            x = x.at[index].set(own)
            inner = inner.at[index].set(own + _ROUNDINGS_INSIDE * limits().eps * inwards)
        return x, sides

    def _sampler(self, count: int) -> BatchFunction:
        to_places = self.warp._sampler(count)

        def sample(points: Array) -> Array:
            places, flat = flat_batch(fusion_barrier(to_places, points)), flat_batch(points)

            def choose(index: int, side: Box) -> Array:
                own = _along(side, places[index])
                if side.finite:
                    return own
                return jnp.where(_is_bounded(side), own, side._quantile(flat[index]))

            return self._walk(choose, flat.shape[-1])[0].reshape(points.shape)

        return sample

    def _stretch(self, x: Array) -> tuple[Array, Array]:
        """One over the density, with a sign for each reversed side; and whether x is inside."""

        def clipped(index: int, side: Box) -> Array:
            """A bound need not be a number for points outside."""
            low, high = side._support()
            return jnp.where(x[index] < low, low, jnp.where(x[index] > high, high, x[index]))

        inside, sides = self._walk(clipped, x.shape[-1])
        places = jnp.stack([_place(side, row) for side, row in zip(sides, inside, strict=True)])
        stretch = jnp.exp(-self.warp._density()(places))
        for side, row in zip(sides, inside, strict=True):
            stretch *= jnp.where(side.lower > side.upper, -1, 1) * side._stretch(row)
        return stretch, sum_entries((inside != x).astype(x.dtype)) == 0

    def _integration_factor(self, draws: Array) -> Array:
        return self._stretch(draws)[0]

    def _density(self) -> BatchFunction:
        def log_density(x: Array) -> Array:
            stretch, is_inside = self._stretch(x)
            is_inside &= stretch != 0
            return jnp.where(is_inside, -jnp.log(jnp.where(is_inside, abs(stretch), 1)), -jnp.inf)

        return log_density

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return False

    def _integral_of(self, constant: float) -> float:
        return math.inf  # The volume is not known.

    def _users_maps(self) -> list[tuple[Traced, Distribution]]:
        return [(bound, self) for bound in traced_in(self)]

    @property
    def _has_hard_end(self) -> bool:
        return True

    def _coarseness(self) -> Array:
        sides = self._walk(lambda _, side: side._quantile(jnp.full(1, 0.4)), 1)[1]
        return jnp.max(jnp.array([_COARSENESS * limits().eps, *(coarseness_of(x) for x in sides)]))


def _is_surely_finite(end: Array | Traced) -> bool:
    """A function is, unless it holds an infinity."""
    if not isinstance(end, Traced):
        return not is_traced(end) and bool(np.isfinite(end))
    numbers = (*end.constants, *inner_constants(end.program.jaxpr))
    return not any(np.isinf(x).any() for x in numbers if not (is_traced(x) or is_key(x)))


def _is_list(bounds: Any) -> bool:
    return isinstance(bounds, list | tuple) or np.ndim(bounds) == 1


def _as_bounds(bounds: Any, name: str, size: int) -> tuple[Array | Traced, ...]:
    if callable(bounds) or (_is_list(bounds) and len(bounds) != size) or not size:
        raise ValueError(
            "With a function among them, `lower` and `upper` must each be one number or a list "
            f"with a bound for each coordinate, as in [1, lambda x: 1 - x[0]]; got {bounds!r}."
        )
    ends = bounds if _is_list(bounds) else [bounds] * size
    return tuple(_as_bound(end, f"{name}[{index}]", index, size) for index, end in enumerate(ends))


def _as_bound(end: Any, name: str, index: int, size: int) -> Array | Traced:
    if not callable(end):
        number = as_real(end, name)
        if number.ndim or (not is_traced(number) and np.isnan(number)):
            raise ValueError(f"`{name}` must be one number or a function; got {end!r}.")
        with jax.ensure_compile_time_eval():
            return jnp.asarray(number)
    if not _takes_one_argument(end):
        raise TypeError(
            f"`{name}` must take one argument, the array of the earlier coordinates, as in "
            "lambda x: 1 - x[0] - x[1]."
        )
    # JAX would take the last entry for one that lies past it, and NumPy refuses.
    try:
        with np.errstate(all="ignore"):
            end(np.full(index, 0.25))
    except IndexError as error:
        raise ValueError(
            f"`{name}` reads a coordinate that does not come before its own. It gets only the "
            f"{index} earlier ones, so put the coordinates in the order in which they are bounded."
        ) from error
    except Exception:  # The trace below says what is wrong, if anything is.
        pass

    def bound(x: Array) -> Array:
        return end(x[:index])

    bound.__name__ = getattr(end, "__name__", "")
    return trace_scalar(bound, name, Form((Entry((size,)),)))


def _takes_one_argument(function: Callable) -> bool:
    try:
        inspect.signature(function).bind(0)
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True


def _at(end: Array | Traced, x: Array, inner: Array) -> Array:
    if not isinstance(end, Traced):
        return end
    return end(jnp.where(jnp.isnan(lax.stop_gradient(end(x))), inner, x))[0]


def _is_bounded(side: Box) -> Array:
    return jnp.isfinite(side.lower) & jnp.isfinite(side.upper)


def _ends(side: Box) -> tuple[Array, Array]:
    """Its bounds; or 0 and 1 in place of those of an infinite side."""
    is_bounded = side.finite or _is_bounded(side)
    return jnp.where(is_bounded, side.lower, 0), jnp.where(is_bounded, side.upper, 1)


def _along(side: Box, place: Array) -> Array:
    lower, upper = _ends(side)
    x = lower + place * (upper - lower)
    return jnp.where((x - upper) * (upper - lower) > 0, upper, x)


def _place(side: Box, x: Array) -> Array:
    """The reverse of `_along`."""
    lower, upper = _ends(side)
    place = (x - lower) / jnp.where(upper == lower, 1, upper - lower)
    return jnp.clip(place, limits().eps, 1 - limits().eps)


@jax.jit
def _warp_for(box: NestedBox) -> Beta:
    """From the power with which the volume of the later sides vanishes at each end of each side."""
    size, distances = len(box.lower), np.array(_DISTANCES)
    # The axes are: the coordinate, the side that is tried, its end, the distance, and the place.
    near_ends = np.stack([distances, 1 - distances])[..., None]
    places = np.where(np.eye(size, dtype=bool)[..., None, None, None], near_ends, _PLACES)
    flat = jnp.asarray(places.reshape(size, -1), float)

    def choose(index: int, side: Box) -> Array:
        return jnp.where(
            _is_bounded(side), _along(side, flat[index]), side._quantile(0.4 + 0 * flat[0])
        )

    sides = box._walk(choose, flat.shape[1])[1]
    widths = jnp.stack([abs(jnp.subtract(*_ends(side))) for side in sides]).reshape(places.shape)
    is_later = np.tri(size, k=-1, dtype=bool)[..., None, None]
    slopes = jnp.log(widths[..., 0, :] / widths[..., 1, :]) / np.log(distances[0] / distances[1])
    powers = jnp.where(is_later, jnp.nan_to_num(slopes, posinf=0, neginf=0), 0).sum(axis=0).min(-1)
    is_bounded = jnp.stack([_is_bounded(side).all() for side in sides])[:, None]
    first, second = (1 + _POWER_SHARE * is_bounded * jnp.maximum(jnp.round(2 * powers) / 2, 0)).T
    return assemble(Beta, concentration1=first, concentration0=second)


Box._nested = NestedBox
