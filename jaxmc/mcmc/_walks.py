"""Gaussian steps, blind or along the gradient, and the adaptation of their size and shape."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from .._backend.arguments import as_real, is_traced
from .._backend.precision import limits, matmul
from .._backend.pytrees import PyTree, choose, pytree, static
from .._distributions.abilities.float_limits import coarseness
from .._distributions.base.parameters import Parameter
from .._results.status import Status
from ._kernel import (
    Info,
    Kernel,
    Noise,
    State,
    Stepper,
    check_function,
    close_scalar,
    decide,
    either,
)

# Past this many dimensions, a warm-up cannot learn correlations, and only variances adapt.
_LARGEST_DENSE = 100
# In the first half of warm-up, step t has a weight of t^5, which forgets the way in.
_FORGETTING = 6
# Steps are mostly rounded away if floats lie further apart than this share of one.
_COARSEST_STEP = 0.1
# The best acceptance rates, from Roberts, Gelman and Gilks, and from Roberts and Rosenthal.
_BEST_WALK_RATE = 0.234
_EXTRA_IN_ONE_DIMENSION = 0.206
_BEST_LANGEVIN_RATE = 0.574


class Shape(NamedTuple):
    log_scale: Array
    root: Array
    """A triangular factor of the steps' covariance, or its diagonal, with determinant 1."""
    means: Array
    """Each chain's own, so that chains in different modes do not stretch the steps."""
    covariance: Array


@pytree
class Walker(Stepper):
    log_density: Any
    scale: Array
    size: int = static()
    follows_gradient: bool = static()
    adapts: bool = static()

    @property
    def normals(self) -> int:
        return self.size

    def start(self, position: PyTree) -> State:
        if not self.follows_gradient:
            return State(position, self.log_density(position))
        value, gradient = jax.value_and_grad(self.log_density)(position)
        slope = ravel_pytree(gradient)[0]
        usable = jnp.isfinite(slope).all() | (value == -jnp.inf)
        return State(position, jnp.where(usable, value, jnp.nan), slope)

    def move(self, noise: Noise, state: State, tuning: Shape) -> tuple[State, Info]:
        x, unravel = ravel_pytree(state.position)
        root = jnp.exp(tuning.log_scale) * tuning.root
        if not self.follows_gradient:
            return decide(noise, state, self.start(unravel(x + _times(root, noise.normals))))
        push = noise.normals + _times(root.T, state.memory) / 2
        new = self.start(unravel(x + _times(root, push)))
        back = push + _times(root.T, new.memory) / 2
        return decide(noise, state, new, jnp.sum(noise.normals**2 - back**2) / 2)

    def flags(self, chains: State, tuning: Shape, steps: Any) -> dict[Status, Any]:
        """Steps of a float or two are mostly rounded away, even along a ridge that is long."""
        root = jnp.exp(tuning.log_scale) * tuning.root
        if root.ndim == 2:
            # The size of a step in one entry, given the steps in all the others.
            inverse = solve_triangular(root, jnp.eye(self.size), lower=True)
            root = 1 / jnp.linalg.norm(inverse, axis=0)
        is_coarse = coarseness(abs(_flat(chains.position)) / root) > _COARSEST_STEP
        return either(super().flags(chains, tuning, steps), {Status.COARSE_DRAWS: is_coarse})

    def first_tuning(self, positions: PyTree) -> Shape:
        scales = jnp.broadcast_to(self.scale, (self.size,))
        log_scale = jnp.log(scales).mean()
        root = scales / jnp.exp(log_scale)
        expand: Callable = jnp.diag if self.size <= _LARGEST_DENSE else lambda x: x
        return Shape(log_scale, expand(root), _flat(positions), expand(jnp.zeros(self.size)))

    def adapted(
        self, tuning: Shape, positions: PyTree, rates: PyTree, step: Array, steps: Array
    ) -> Shape:
        if not self.adapts:
            return tuning
        target = _BEST_WALK_RATE + _EXTRA_IN_ONE_DIMENSION / self.size
        target = _BEST_LANGEVIN_RATE if self.follows_gradient else target
        late = jnp.maximum(step - steps / 2, 0)
        memory = (step - late + 2 * _FORGETTING) / _FORGETTING + late
        pace = 2 / jnp.sqrt(1 + step) * jnp.minimum(1, 0.1 + 4 * (1 - step / steps))
        log_scale = tuning.log_scale + pace * (rates.mean() - target) / np.sqrt(target)

        gaps = _flat(positions) - tuning.means
        dense = tuning.root.ndim == 2
        seen = (matmul(gaps.T, gaps) if dense else jnp.sum(gaps * gaps, axis=0)) / len(gaps)
        covariance = tuning.covariance + (seen - tuning.covariance) / memory
        # While few moves are in it, the estimate leans on the shape that made them.
        present = matmul(tuning.root, tuning.root.T) if dense else tuning.root**2
        variances = covariance.diagonal() if dense else covariance
        level = jnp.exp(jnp.log(variances / (present.diagonal() if dense else present)).mean())
        trust = jnp.minimum(len(gaps) * memory / (20.0 * self.size**2), 1) / jnp.sqrt(memory)
        blend = (1 - trust) * present + trust * covariance / level
        if dense:
            root = lax.linalg.cholesky(blend + jnp.diag(blend.diagonal() * 16 * limits().eps))
        else:
            root = jnp.sqrt(blend)
        root = root / jnp.exp(jnp.log(root.diagonal() if dense else root).mean())
        root = choose(jnp.isfinite(root).all(), root, tuning.root)
        return Shape(log_scale, root, tuning.means + gaps / memory, covariance)


def _times(root: Array, vector: Array) -> Array:
    return matmul(root, vector) if root.ndim == 2 else root * vector


def _flat(positions: PyTree) -> Array:
    return jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(positions)])


@dataclasses.dataclass(frozen=True, eq=False)
class Walk(Kernel):
    log_density: Any
    scale: Parameter = 1.0
    adapt: bool = dataclasses.field(default=True, kw_only=True)
    _follows_gradient: ClassVar[bool]

    def __post_init__(self) -> None:
        check_function(self.log_density, type(self).__name__, "log_density")
        scale = as_real(self.scale, "scale")
        if not is_traced(scale) and not np.all((scale > 0) & (scale < np.inf)):
            raise ValueError(f"{type(self).__name__}: `scale` must be positive; got {self.scale}.")

    def _bound(self, position: PyTree) -> tuple[Stepper, Any]:
        position = self._prepared(position)
        log_density = close_scalar(self.log_density, "log_density", position)
        return self._for(log_density, position), position

    def _prepared(self, position: PyTree) -> Any:
        return jax.tree.map(lambda x: x.astype(float), position)

    def _for(self, log_density: Any, position: PyTree) -> Stepper:
        size = sum(leaf.size for leaf in jax.tree.leaves(position))
        scale = jnp.asarray(as_real(self.scale, "scale")).ravel()
        if scale.size not in (1, size):
            raise ValueError(
                f"{type(self).__name__}: `scale` must be one number, or one for each of the "
                f"state's {size}; got {scale.size}."
            )
        return Walker(log_density, scale, size, self._follows_gradient, bool(self.adapt))


class RandomWalk(Walk):
    """Random-walk Metropolis with normal steps, for a real array or a pytree of them.

    Args:
        log_density: The log of the target up to a constant, for one state; or a distribution.
        scale: The first size of the steps: one number, or one for each entry.
        adapt: Whether warm-up tunes the size and the covariance of the steps. All chains share
            them, and they are fixed afterwards. Past 100 dimensions the covariance is diagonal.

    Example:
        >>> import jax, jaxmc as mc
        >>> kernel = mc.mcmc.RandomWalk(lambda x: -((x - 3) ** 2) / 2)
        >>> print(f"{mc.mcmc.sample(jax.random.key(0), kernel, 0.0, 10_000).draws.mean():.1f}")
        3.0
    """

    _follows_gradient = False


class Langevin(Walk):
    """The Metropolis-adjusted Langevin algorithm (MALA): normal steps that drift up the gradient.

    Args:
        log_density: The log of the target up to a constant, which must be differentiable.
        scale, adapt: As for `RandomWalk`.

    Example:
        >>> import jax, jaxmc as mc
        >>> kernel = mc.mcmc.Langevin(lambda x: -((x - 3) ** 2) / 2)
        >>> print(f"{mc.mcmc.sample(jax.random.key(0), kernel, 0.0, 10_000).draws.mean():.1f}")
        3.0
    """

    _follows_gradient = True
