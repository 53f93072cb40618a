"""Checks that the methods of a user's subclass of `Distribution` describe one and the same law."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.precision import in_working_precision, limits
from ..abilities.float_limits import coarseness_of
from .parameters import Requirement

UserDistribution: TypeAlias = Any
"""The class in `user_defined.py`, which is built on these checks."""
# The methods are checked against each other on this many draws.
_CHECKED_DRAWS = 64
# The two log densities may differ by this much, and by the rounding of a large one.
_ABSOLUTE_SLACK = 2e-3
_RELATIVE_SLACK = 1e-4
# Rounding may spoil a few draws near a kink or an end.
_MOST_DISAGREEING_SHARE = 0.1
# A larger Jacobian would take longer than most runs.
_LARGEST_JACOBIAN = 128
# A draw may pass an end of the support by this many roundings. A Jacobian is singular within them.
_ROUNDINGS = 16
_INTEGRATION_POINTS = 4096  # The density is integrated on this many points.
_MOST_INTEGRATED_ENTRIES = 8  # In more dimensions, those points would miss its mass.
# A term of that integral is capped, so that its error bar holds. The cap can only lower it.
_LARGEST_TERM = 30
# The integral is too large if it passes 1 by this many of its standard errors.
_ERRORS = 5
# A box around the bulk leaves out this many of the checked draws at each end of each entry.
_OUTSIDE_THE_BOX = 2


def requirements_of(law: UserDistribution) -> Iterator[Requirement]:
    draws_fit, density_is_finite, density_agrees, has_unit_mass, is_large_enough = _checks(law)
    wording = "finite and inside the support for every u between 0 and 1 (check the parameters)"
    yield Requirement("from_uniform", wording, draws_fit)
    yield Requirement(
        "log_density", "finite at the draws (check the parameters)", density_is_finite
    )
    wording = (
        "the normalised density of the draws, with all its constants; and `from_uniform` must be "
        "one to one, or take more uniforms than a draw has entries"
    )
    yield Requirement("log_density", wording, density_agrees)
    wording = (
        "normalised, and -inf where the law has no draws, but its integral is above 1. Define "
        "`support`, use jnp.where(inside, ..., -jnp.inf), or add the missing constant"
    )
    yield Requirement("log_density", wording, has_unit_mass)
    wording = (
        "normalised, but it is too small for the draws. Add the missing constant, such as log(2) "
        "where two uniforms give one draw"
    )
    yield Requirement("log_density", wording, is_large_enough)


def checked_uniforms(dim: int, count: int = _CHECKED_DRAWS) -> Array:
    """A fixed Latin hypercube, of shape (dim, count). It is a constant, and costs no compiling."""
    levels = np.tile((np.arange(count) + 0.5) / count, (dim, 1))
    return jnp.asarray(np.random.default_rng(0).permuted(levels, axis=1), float)


def is_sound(law: UserDistribution) -> Array:
    """The cheap checks, which find parameters that are out of range."""
    return _draws_fit(law) & _has_finite_density(law)


@jax.jit
def _checks(law: UserDistribution) -> tuple[Array, ...]:
    law = lax.stop_gradient(in_working_precision(law))
    agrees = has_unit_mass = is_large_enough = jnp.array(True)
    if law._methods.log_density is not None:
        log_volumes = _log_jacobians(law)
        agrees = _density_agrees(law, log_volumes)
        # Draws that lie on a surface have a density there, which no integral over space can test.
        is_solid = law._form.has("discrete") or math.prod(law.event_shape) == 1
        is_testable = is_solid | jnp.isfinite(log_volumes).any()
        if math.prod(law.event_shape) <= _MOST_INTEGRATED_ENTRIES:
            has_unit_mass = ~(is_testable & _has_excess_mass(law))
            is_large_enough = ~(is_testable & _lacks_mass(law))
    return _draws_fit(law), _has_finite_density(law), agrees, has_unit_mass, is_large_enough


def _draws_fit(law: UserDistribution) -> Array:
    """Whether ordinary draws are finite, and they and two extreme ones are in the support."""
    ordinary = checked_uniforms(law._point_dimension)
    extremes = jnp.tile(jnp.array([limits().eps, 1 - limits().eps], float), (len(ordinary), 1))
    x = law._draws_at(jnp.concatenate([ordinary, extremes], axis=1))
    low, high = (jnp.asarray(end)[..., None] for end in law._support())
    slack = _ROUNDINGS * limits().eps * abs(x[..., :-2]).max(axis=-1, keepdims=True)
    return jnp.isfinite(x[..., :-2]).all() & ~jnp.any((x < low - slack) | (x > high + slack))


def _has_finite_density(law: UserDistribution) -> Array:
    if law._methods.log_density is None:
        return jnp.array(True)
    logs = law._log_density_at(law._draws_at(checked_uniforms(law._point_dimension)))
    return jnp.mean(~jnp.isfinite(logs)) <= _MOST_DISAGREEING_SHARE


def _log_jacobians(law: UserDistribution) -> Array:
    """The log of the Jacobian of `from_uniform` at each checked draw; NaN where it says nothing."""
    dim, unknown = law._point_dimension, jnp.full(_CHECKED_DRAWS, jnp.nan)
    if law._form.has("discrete") or not dim == math.prod(law.event_shape) <= _LARGEST_JACOBIAN:
        return unknown
    jacobian = jax.jacfwd(lambda u: law._draws_at(u[:, None]).ravel())
    try:
        matrices = jax.vmap(jacobian, -1)(checked_uniforms(dim))
    except (TypeError, ValueError, NotImplementedError):  # The method has no derivative.
        return unknown
    if dim == 1:
        return jnp.log(abs(matrices[:, 0, 0]))
    sizes = abs(matrices).max(axis=2, keepdims=True)
    stretches = jnp.linalg.svdvals(jnp.nan_to_num(matrices / sizes))
    is_regular = stretches[:, -1] > _ROUNDINGS * limits().eps * stretches[:, 0]
    return jnp.where(is_regular, jnp.log(stretches * sizes[..., 0]).sum(axis=1), jnp.nan)


def _density_agrees(law: UserDistribution, log_jacobians: Array) -> Array:
    """A one-to-one map of uniforms gives draws whose density is one over its Jacobian."""
    dim = law._point_dimension
    logs = law._log_density_at(law._draws_at(checked_uniforms(dim)))
    slack = _ABSOLUTE_SLACK + _RELATIVE_SLACK * abs(logs) + dim * coarseness_of(law)
    excess = logs + log_jacobians
    # A map such as abs gives each number from two places. The integral then checks the density.
    is_folded = (dim == 1) & (abs(excess - math.log(2)) <= slack)
    disagrees = jnp.isfinite(log_jacobians) & (abs(excess) > slack) & ~is_folded
    return jnp.mean(disagrees) <= _MOST_DISAGREEING_SHARE


def _has_excess_mass(law: UserDistribution) -> Array:
    """Whether the density's integral around the draws, by importance sampling, is above 1."""
    size = math.prod(law.event_shape)
    draws = law._draws_at(checked_uniforms(law._point_dimension)).reshape(size, -1)
    centre = draws.mean(axis=1, keepdims=True)
    scale = abs(draws - centre).mean(axis=1, keepdims=True)
    scale = jnp.maximum(scale, 0.5) if law._form.has("discrete") else scale
    # The points follow a logistic law, whose density is u (1 - u) / scale.
    u = checked_uniforms(size, _INTEGRATION_POINTS)
    x = centre + scale * jnp.log(u / (1 - u))
    x = jnp.round(x) if law._form.has("discrete") else x
    logs = law._density()(x.reshape(*law.event_shape, -1))
    return _passes_one(law, jnp.exp(logs - jnp.log(u * (1 - u) / scale).sum(axis=0)))


def _lacks_mass(law: UserDistribution) -> Array:
    """Whether the draws in a box, each weighted by one over its density, outweigh its volume."""
    size, dim = math.prod(law.event_shape), law._point_dimension
    ordered = jnp.sort(law._draws_at(checked_uniforms(dim)).reshape(size, -1), axis=1)
    low, high = ordered[:, _OUTSIDE_THE_BOX, None], ordered[:, -1 - _OUTSIDE_THE_BOX, None]
    draws = law._draws_at(checked_uniforms(dim, _INTEGRATION_POINTS))
    is_inside = ((low <= draws.reshape(size, -1)) & (draws.reshape(size, -1) <= high)).all(axis=0)
    log_volume = jnp.log(high - low + law._form.has("discrete")).sum()
    terms = jnp.where(is_inside, jnp.exp(-log_volume - law._density()(draws)), 0)
    return (log_volume > -jnp.inf) & _passes_one(law, terms)


def _passes_one(law: UserDistribution, terms: Array) -> Array:
    terms = jnp.minimum(terms, _LARGEST_TERM)
    allowed = _ERRORS * terms.std() / math.sqrt(_INTEGRATION_POINTS) + _ABSOLUTE_SLACK
    return terms.mean() > 1 + allowed + math.prod(law.event_shape) * coarseness_of(law)
