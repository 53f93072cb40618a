"""The integral of a function over a box."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.sharding import Mesh

from .._backend.pytrees import PyTree
from .._controls.base import BaseControl
from .._distributions.base.distribution import Distribution
from .._distributions.base.parameters import Parameter
from .._distributions.targets.box import Box
from .._engine.build_problem import build_problem
from .._engine.solve import report_on, solve
from .._points.base import Points
from .._points.iid import IID
from .._results.estimate import Estimate
from .._tracing.public import public


@public
def integrate(
    key: Array,
    f: Callable[..., Any],
    lower: Parameter,
    upper: Parameter,
    n: int | float,
    *,
    args: PyTree = (),
    proposal: Distribution | None = None,
    controls: BaseControl | Sequence[BaseControl] = (),
    points: Points = IID(),
    gradient: str = "auto",
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    covariance: bool = False,
    diagnostics: bool = True,
) -> Estimate:
    """Estimate the integral of f(x, *args) over the box from `lower` to `upper`.

    The bounds broadcast to the shape of `x`. They may be infinite, equal, or in reverse order,
    which changes the sign. Draws are uniform on a finite side. On an infinite one their density
    falls as 1 / x^2, on a scale of 1 from the finite end or from 0; give a `proposal` if the mass
    of `f` lies far from there. The `mean` of a control is its integral over the box.

    In a list of bounds, one may be a function of the array of the earlier coordinates. So `[0, 0]`
    and `[1, lambda x: 1 - x[0]]` give a triangle.

    Args:
        key: A JAX PRNG key.
        f: A function of one point, as for `estimate`.
        lower: The lower bounds.
        upper: The upper bounds.
        n: The number of draws, at least 2.
        args, proposal, controls, points: As for `estimate`.
        gradient, chunk_size, mesh, covariance, diagnostics: As for `estimate`.

    Returns:
        An `Estimate` of the integral.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> est = mc.integrate(jax.random.key(0), lambda x: jnp.exp(-x**2), -jnp.inf, jnp.inf, 1e6)
        >>> print(f"{est.value:.1f}")
        1.8
    """
    box = Box(lower, upper)
    problem = build_problem(
        f, box, args, proposal, controls, points, gradient, covariance, diagnostics
    )
    return report_on(problem, solve(key, problem, n, chunk_size, mesh), key=key)
