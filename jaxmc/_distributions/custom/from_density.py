"""Inversion of a user's unnormalised density, through a table."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.autodiff import on_derivative, refuse_derivative, spoil_derivative
from ..._backend.precision import limits
from ..._backend.pytrees import pytree
from ..._tracing.form import SCALAR
from ..._tracing.jumps import Lines, Motion, find_jumps
from ..._tracing.traced import Traced, trace_scalar
from ..base.parameters import Parameter, Requirement
from .function_law import as_interval
from .piecewise import PiecewiseExponential, search_grid, share_before

# Each round splits the cells that fit worst. These rounds close in on a spike by a factor of 4e9.
_ROUNDS = 32
# This many cells are split in a round, which gives a table of about 14,000.
_SPLITS = 320
# Under a derivative, jumps of the density are looked for along this many lines.
_LINES = 128
# A CDF that may be off by more than this means a density that floats cannot resolve.
_LARGEST_ERROR = 1e-3
# Formulas overflow into NaN far out. Nearer than this, a NaN is the user's mistake.
_FAR = 1e9


@pytree
class FromDensity(PiecewiseExponential):
    """The scalar law whose density is proportional to exp(log_density(x)) between the bounds.

    Its CDF is tabulated once, on about 14,000 cells that are split where the density bends, and is
    then inverted. The methods describe the table, so as a proposal it gives no bias. A spike can be
    missed if the density nowhere hints at it; narrow the bounds if you know of one.

    Args:
        log_density: The log of the density up to a constant, for one number. It may be -inf.
        low: The lower end of the support.
        high: The upper end of the support.

    Attributes:
        error: An estimate of the largest error of the CDF.
        log_normalizer: The log of the integral of exp(log_density).

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.FromDensity(lambda x: -x**4).variance:.4f}")
        0.3380
    """

    error: Array
    log_normalizer: Array
    _knots: Array
    _shares: Array
    _tilts: Array

    def __init__(
        self, log_density: Callable, low: Parameter = -math.inf, high: Parameter = math.inf
    ) -> None:
        traced = trace_scalar(log_density, "log_density", SCALAR)
        vars(self).update(_tabulate(traced, *as_interval(low, high, "FromDensity")))
        self._raise_if_invalid()

    def _requirements(self) -> Iterator[Requirement]:
        wording = (
            "a number or -inf everywhere between the bounds, "
            "and not -inf all over (set `low` and `high` around its mass)"
        )
        yield Requirement("log_density", wording, abs(self.log_normalizer) < np.inf)
        wording = "free of jumps that the differentiated parameter moves; smooth them"
        yield Requirement("log_density", wording, self.error != -1)
        wording = "that of a density with a finite integral, which floats can resolve"
        yield Requirement("log_density", wording, self.error < _LARGEST_ERROR)


def _refine(log_density: Callable[[Array], Array], grid: Array) -> Array:
    """Knots: the grid, and the middles of the cells that a straight line fits worst."""
    room = _ROUNDS * _SPLITS

    def urgency(left: Array, right: Array) -> Array:
        first, middle, last = log_density(jnp.stack([left, left / 2 + right / 2, right]))
        top, bend = jnp.maximum(jnp.maximum(first, last), middle), middle - (first + last) / 2
        # A peak much narrower than the cell shows only as the top of a steep parabola.
        hides_peak = (bend > 1) & (bend < jnp.inf) & (abs(last - first) < 6 * bend)
        misfit = jnp.where(
            abs(bend) < 1, abs(bend) + jnp.minimum(jnp.square(last - first), 1) / 64, 1
        )
        score = jnp.where(hides_peak, jnp.inf, top + jnp.log((right - left) * misfit))
        splittable = right - left > 4 * limits().eps * jnp.maximum(abs(left), abs(right))
        return jnp.where(splittable & ~jnp.isnan(score), score, -jnp.inf)

    def split(index: Array, cells: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, right, scores = cells
        chosen = lax.top_k(scores, _SPLITS)[1]
        fresh = len(grid) - 1 + index * _SPLITS + jnp.arange(_SPLITS)
        first, last = left[chosen], right[chosen]
        middle, both = first / 2 + last / 2, jnp.concatenate([chosen, fresh])
        starts, ends = jnp.concatenate([first, middle]), jnp.concatenate([middle, last])
        return (
            left.at[both].set(starts),
            right.at[both].set(ends),
            scores.at[both].set(urgency(starts, ends)),
        )

    left, right = (
        jnp.pad(ends, (0, room), constant_values=grid[0]) for ends in (grid[:-1], grid[1:])
    )
    left, _, _ = lax.fori_loop(0, _ROUNDS, split, (left, right, urgency(left, right)))
    return jnp.append(jnp.sort(left), grid[-1])


@jax.jit
def _tabulate(traced: Traced, low: Array, high: Array) -> dict[str, Array]:
    def log_density(x: Array, traced: Traced = traced) -> Array:
        values = traced.entrywise(x)
        return jnp.where(~(values < jnp.inf) & (abs(x) > _FAR), -jnp.inf, values)

    fixed, grid = lax.stop_gradient((traced, search_grid(*lax.stop_gradient((low, high)))))
    knots = _refine(lambda x: log_density(x, fixed), grid)
    widths = jnp.diff(knots)

    # Gauss-Legendre on each quarter of a cell and, to judge the error, on the whole.
    roots, weights = np.polynomial.legendre.leggauss(3)
    starts, lengths = np.array([0, 0.25, 0.5, 0.75, 0]), np.array([0.25, 0.25, 0.25, 0.25, 1])
    s = jnp.asarray(starts[:, None] + lengths[:, None] * (roots / 2 + 0.5), float)[..., None]
    x = knots[:-1] + s * widths
    # Where the density is 0 its derivative may be NaN, so it is not asked for there.
    seen = log_density(x, fixed) + jnp.log(widths)
    peak = x.ravel()[jnp.nanargmax(seen)]
    logs = jnp.where(
        seen == -jnp.inf,
        -jnp.inf,
        log_density(jnp.where(seen == -jnp.inf, peak, x)) + jnp.log(widths),
    )
    top = jnp.max(seen)
    masses = jnp.sum(
        jnp.exp(logs - top) * jnp.asarray(lengths[:, None] * weights / 2, float)[..., None], axis=1
    )
    total = jnp.sum(masses[:4])
    *quarters, whole = masses / total
    halves = quarters[0] + quarters[1], quarters[2] + quarters[3]
    shares, floor = halves[0] + halves[1], limits().tiny ** 0.5
    tilts = jnp.clip(2 * (jnp.log(halves[1] + floor) - jnp.log(halves[0] + floor)), -30, 30)

    within = jnp.max(abs(shares * share_before(jnp.array(0.25), tilts) - quarters[0]))
    # What lies beyond the table is judged by the density at its ends, times their scale.
    ends = jnp.stack([knots[0], knots[-1]])
    gaps = jnp.minimum(abs(ends - jnp.stack([low, high])), abs(ends))
    beyond = jnp.sum(jnp.exp(log_density(ends, fixed) + jnp.log(gaps) - top)) / total
    error = within + abs(jnp.cumsum(whole - shares)).max() + 2 * beyond + 4 * limits().eps
    table = {"log_normalizer": top + jnp.log(total), "_shares": shares, "_tilts": tilts}
    jumps = on_derivative(_has_moving_jump, np.False_, (traced, knots, lax.stop_gradient(shares)))
    leaves = jax.tree.leaves(traced)
    table = spoil_derivative(table, leaves, dict.fromkeys(table, jumps), np.ones(len(leaves), bool))
    return table | {
        "error": jnp.where(jumps, -1, lax.stop_gradient(error)),
        "_knots": refuse_derivative(
            knots, (low, high), "FromDensity has no derivative by its bounds."
        ),
    }


def _has_moving_jump(inputs: tuple[Traced, Array, Array], orders: tuple) -> Any:
    """A derivative keeps the knots where they are, and misses the mass that crosses a jump."""
    traced, knots, shares = inputs
    leaves, structure = jax.tree.flatten(traced)

    def density(leaves: list, x: Array, offset: Array) -> Array:
        return jnp.exp(jax.tree.unflatten(structure, leaves).as_written(x) - offset)

    def lines() -> Lines:
        start = knots[jnp.searchsorted(jnp.cumsum(shares), (jnp.arange(_LINES) + 0.5) / _LINES) + 1]
        end = jnp.clip(start + 3 * (jnp.roll(start, _LINES // 3) - start), knots[0], knots[-1])
        return Lines(start, end, traced.entrywise(start))

    motions = [Motion(frozenset(np.flatnonzero(order[: len(leaves)]).tolist())) for order in orders]
    found = find_jumps(density, leaves, motions, lines, ())
    return np.False_ if found is None else found.columns[0]
