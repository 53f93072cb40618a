"""Integration by counting the points under a graph."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arguments import as_real, is_traced
from .._backend.autodiff import refuse_derivative
from .._backend.pytrees import PyTree
from .._distributions.abilities.targets import is_empty_region
from .._distributions.base.parameters import Parameter
from .._distributions.targets.box import Box
from .._engine.build_problem import build_problem
from .._engine.solve import report_on, solve
from .._points.base import Points
from .._points.iid import IID
from .._results.builder import revised
from .._results.estimate import Estimate
from .._results.status import Status
from .._tracing.public import public
from .._tracing.traced import trace


@public
def hit_or_miss(
    key: Array,
    f: Callable[..., Any],
    lower: Parameter,
    upper: Parameter,
    n: int | float,
    *,
    bound: Parameter,
    args: PyTree = (),
    points: Points = IID(),
) -> Estimate:
    """Estimate the integral of a scalar `f` over a finite box from the share of points under it.

    It is here for teaching and comparison: `integrate` never has more variance.

    Args:
        key: A JAX PRNG key.
        f: A function of one point, with one real value.
        lower: The lower bounds, which must be finite.
        upper: The upper bounds, which must be finite.
        n: The number of points.
        bound: A number M with 0 <= f <= M, or a pair (m, M) with m <= f <= M.
        args: A tuple of further arguments for `f`.
        points: The point set, as for `estimate`.

    Returns:
        An `Estimate` of the integral. It has the flag `OUT_OF_BOUND` if a value of `f` lay outside
        `bound`.

    Example:
        >>> import jax, jaxmc as mc
        >>> est = mc.hit_or_miss(jax.random.key(0), lambda x: 1 / (1 + x), 0, 1, 1e6, bound=1)
        >>> print(f"{est.value:.2f} {est.variance:.2f}")
        0.69 0.21
    """
    box, ends = Box(lower, upper), as_real(bound, "bound")
    if not isinstance(box, Box) or not (box.finite or is_traced(box)):
        raise ValueError(
            "`lower` and `upper` must be finite numbers for hit or miss. Use jaxmc.integrate."
        )
    floor, ceiling = ends if ends.shape == (2,) else (0 * ends, ends)
    if np.ndim(floor) or not (is_traced(ends) or -np.inf < floor < ceiling < np.inf):
        raise ValueError(
            f"`bound` must be a positive number, or an increasing pair of them; got {bound!r}."
        )
    traced = trace(f, "f", box._form, args if isinstance(args, tuple) else (args,))
    if traced.layout.columns != 1:
        raise TypeError("`f` must return one real number for hit or miss. Use jaxmc.integrate.")

    def count(point: Array, floor: Array, ceiling: Array) -> tuple[Array, Array]:
        height = traced(point[:-1].reshape(*box.event_shape, 1))[0, 0]
        outside = jnp.where(jnp.isnan(height), jnp.nan, (height < floor) | (height > ceiling))
        return point[-1] < height, outside

    sides = [jnp.broadcast_to(side, box.event_shape).ravel() for side in (box.lower, box.upper)]
    room = Box(jnp.append(sides[0], floor), jnp.append(sides[1], ceiling))
    # The second value is 0 on every draw when all is well, so the run's flags do not apply.
    problem = build_problem(count, room, (floor, ceiling), points=points)
    both = solve(key, problem, n)
    base = floor * jnp.prod(sides[1] - sides[0])
    low, high = (limits[0] for limits in both._limits or ())
    status = both.status & int(Status.NONFINITE | Status.INVALID_PARAMETER | Status.FIXED_KEY)
    status |= (abs(both.value[1]) > 0) * int(Status.OUT_OF_BOUND)
    status |= ((both.stderr[0] == 0) & ~is_empty_region(room)) * int(Status.NOTHING_SEEN)
    value = jnp.where(both.n_nonfinite > 0, jnp.nan, both.value[0] + base)
    result = revised(
        both,
        value=refuse_derivative(value, (traced, box), "A count of hits has no derivative."),
        stderr=both.stderr[0],
        pareto_k=both.pareto_k[0],
        status=status,
        _own_flags=None,
        _limits=(low + base, high + base),
    )
    return report_on(problem, result)
