"""The warm-up of a named family on normal scores: explore, then match what was found."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._auto.explore import explore
from .._auto.gaussians import marginal_scales
from .._auto.pool import BATCH_UNIT
from .._backend.precision import limits, matmul
from .._backend.pytrees import replace
from .._backend.xla.reductions import sum_first
from .._distributions.base.distribution import Distribution
from .._engine.problem import Problem
from .._proposals.warped_mixture import Gaussian
from .parameters import Frozen
from .warm_up import WarmUp

# As many rounds of exploration as `auto` takes on a large budget.
ROUNDS = 20
# A family with one component is matched to up to so many modes together.
_MOST_COMPONENTS = 4


def batch_of(pairs: int) -> int:
    return max(2 * pairs // BATCH_UNIT, 2) * BATCH_UNIT


def cold_start(problem: Problem, family: str, stream: Array, pairs: int, frozen: Frozen) -> WarmUp:
    start: Any = problem.sampler.proposal
    components = len(start.components) if family == "mixture" else _MOST_COMPONENTS
    modes = explore(problem, stream, ROUNDS, batch_of(pairs), components)[1]
    shares = modes.shares(0.05)
    if family == "mixture":
        matched = _mixture(start, modes.gaussians, shares)
    else:
        matched = _single(start, family, modes.gaussians, shares)
    leaves = zip(jax.tree.leaves(start), jax.tree.leaves(matched), frozen, strict=True)
    fitted = jax.tree.unflatten(
        jax.tree.structure(start), [old if fixed else new for old, new, fixed in leaves]
    )
    squares = jnp.mean(modes.gaussians.loc**2, axis=1)
    return WarmUp(fitted, jnp.sqrt(1 + jnp.max(squares, where=modes.active, initial=0)))


def _covariance(gaussian: Gaussian) -> Array:
    root = gaussian.colour(jnp.eye(len(gaussian.loc))) - gaussian.loc[:, None]
    cov = matmul(root, root.T)
    return cov + jnp.diag(cov.diagonal()) * 64 * limits().eps


def _single(start: Any, family: str, gaussians: Gaussian, shares: Array) -> Distribution:
    """One law with the moments of all the modes together, so that it leaves none out."""
    loc = matmul(shares, gaussians.loc)
    gaps = gaussians.loc - loc
    scale = jnp.sqrt(matmul(shares, jax.vmap(marginal_scales)(gaussians) ** 2 + gaps**2))

    def covariance() -> Array:
        within = sum_first(shares[:, None, None] * jax.vmap(_covariance)(gaussians))
        return within + matmul(gaps.T * shares, gaps)

    def normal(law: Any) -> Any:
        return replace(
            law, loc=loc, **({"cov": covariance()} if hasattr(law, "cov") else {"scale": scale})
        )

    if family == "shift":
        return replace(start, loc=loc)
    if family == "low_rank":
        variances, axes = jnp.linalg.eigh(covariance() / jnp.outer(scale, scale))
        variances = jnp.maximum(variances, limits().eps)
        unusual = jnp.argsort(-abs(jnp.log(variances)))[: len(start.stretches)]
        return replace(
            normal(start), directions=axes[:, unusual], stretches=jnp.sqrt(variances[unusual])
        )
    return replace(start, base=normal(start.base)) if hasattr(start, "base") else normal(start)


def _mixture(start: Any, gaussians: Gaussian, shares: Array) -> Distribution:
    """Spare components share the heaviest mode, a little apart so that descent can part them."""
    count, is_spare = len(shares), shares == 0
    owners = jnp.where(is_spare, jnp.argmax(shares), jnp.arange(count))
    weights = shares[owners] / jnp.sum(owners == owners[:, None], axis=1)
    components = []
    for index, component in enumerate(start.components):
        own = jax.tree.map(lambda x, index=index: x[owners[index]], gaussians)
        nudge = 0.5 * is_spare[index] * jnp.cos(2.4 * index * jnp.arange(1, len(own.loc) + 1))
        loc = own.colour(nudge[:, None] / len(own.loc) ** 0.25)[:, 0]
        components.append(replace(component, loc=loc, cov=_covariance(own)))
    return replace(start, components=tuple(components), weights=weights)
