"""Quantiles that are fitted on NumPy before an eager call, so that no program holds the fit.

`fits_on_host` gives them, the program takes them as an argument, and `using_fits` offers them to
its laws. A fit belongs to the very arrays that are a law's parameters. So a law that is derived
from another, or differentiated, finds none, and fits itself within the program.
"""

import contextlib
import contextvars
from collections.abc import Hashable, Iterator
from typing import Any

import jax

from ..._backend.pytrees import PyTree

# A fit costs as much as solving for about this many draws.
DRAWS_WORTH_A_FIT = 64

Fits = tuple[PyTree, ...]
"""For each law in a pytree that has `_fit_on_host`, in order, its fit or None."""

_offered: contextvars.ContextVar[dict[Hashable, PyTree]] = contextvars.ContextVar("offered_fits")


def fits_on_host(laws: PyTree) -> Fits:
    """`laws` must hold no tracer."""
    return tuple(law._fit_on_host() for law in fitted_laws(laws))


@contextlib.contextmanager
def using_fits(laws: PyTree, fits: Fits) -> Iterator[None]:
    """`fits` may be empty."""
    # This frame keeps `laws` alive, so no other array can take the identity of a parameter.
    token = _offered.set(dict(zip(map(_identity, fitted_laws(laws)), fits, strict=False)))
    try:
        yield
    finally:
        _offered.reset(token)


def offered_fit(law: PyTree) -> PyTree | None:
    return _offered.get({}).get(_identity(law))


def fitted_laws(laws: PyTree) -> list[Any]:
    def is_fitted(node: Any) -> bool:
        return hasattr(type(node), "_fit_on_host")

    return list(filter(is_fitted, jax.tree.leaves(laws, is_leaf=is_fitted)))


def _identity(law: PyTree) -> Hashable:
    return type(law), *map(id, jax.tree.leaves(law))
