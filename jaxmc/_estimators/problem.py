"""What is to be estimated, checked and traced, and the terms that a batch of draws gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._distributions.base import Distribution, check_distribution
from .._distributions.box import Box
from .._numerics.arrays import in_working_precision
from .._numerics.pytrees import pytree, static
from .._numerics.xla import own_kernel, sum_entries
from .._points.stream import independent_points
from .._tracing.traced import Traced, trace
from .controls import TracedControl, as_controls, takes_args, trace_control

_GRADIENTS = ("auto", "pathwise", "score")


class Terms(NamedTuple):
    """What a batch of draws adds to the sums. The batch axis is last."""

    columns: Array
    """Weighted values: those of f, less the controls with given coefficients; then those
    controls; then the controls whose coefficients are to be fitted."""
    root_weights: Any
    """Square roots of the weights; None without a proposal."""
    log_density: Array | None
    """That of the law drawn from, where the derivative takes the score form."""


@pytree
class Problem:
    f: Traced
    dist: Distribution
    proposal: Distribution | None
    controls: tuple[TracedControl, ...]
    gradient: str = static()

    @property
    def source(self) -> Distribution:
        """The law that draws come from."""
        return self.dist if self.proposal is None else self.proposal

    @property
    def is_integral(self) -> bool:
        return isinstance(self.dist, Box)

    @property
    def given(self) -> list[TracedControl]:
        return [control for control in self.controls if control.coefficient is not None]

    @property
    def fitted(self) -> list[TracedControl]:
        return [control for control in self.controls if control.coefficient is None]

    @property
    def outputs(self) -> int:
        return self.f.layout.columns

    @property
    def regressors(self) -> int:
        return sum(control.mean.size for control in self.fitted)

    @property
    def columns(self) -> int:
        return self.outputs + sum(control.mean.size for control in self.controls)

    @property
    def uses_score(self) -> bool:
        """Whether derivatives hold the draws fixed, which is right also where f jumps."""
        if self.proposal is not None or self.gradient == "score":
            return True
        jumps = self.dist._jumps or bool(self.f.layout.mark("bi").any())
        return self.gradient == "auto" and jumps

    @property
    def footprint(self) -> int:
        """About how many numbers one draw keeps in memory at once."""
        functions = [self.f, *(control.fn for control in self.controls)]
        return max(self.source._footprint, self.columns, *(fn.footprint for fn in functions))

    @property
    def stores_draws(self) -> bool:
        """Whether several kernels read each draw, and would each compute it again."""
        return bool(self.source.event_shape) or self.proposal is not None or self.columns > 1

    def is_valid(self) -> Array:
        return self.dist._is_valid() & self.source._is_valid()

    def evaluate(self, draws: Array) -> Array:
        """`Terms.columns` before weighting."""
        outputs = self.f(draws)
        given = [control.fn(draws) for control in self.given]
        for control, values in zip(self.given, given, strict=True):
            # The known mean is added at the end, so that the variance does not depend on it.
            outputs = outputs - control.times(values)
        columns = jnp.concatenate([outputs, *given, *(c.fn(draws) for c in self.fitted)])
        if self.source._failure:
            # f might turn a failed draw into an ordinary number.
            columns = jnp.where(jnp.isnan(sum_entries(0 * draws)), jnp.nan, columns)
        return columns * self.dist._volume(draws) if isinstance(self.dist, Box) else columns

    def term_function(self, differentiable: bool = False) -> Callable[[Array], Terms]:
        """The map from a batch of draws to their terms, after any set-up.

        In the differentiable form, the proposal reaches the terms only through `log_density`.
        """
        if self.proposal is None:
            score = self.dist._density() if differentiable and self.uses_score else None
            return lambda draws: Terms(self.evaluate(draws), None, score(draws) if score else None)

        target = self.dist._density()
        source = self.proposal._map_bounds(lax.stop_gradient)._density()

        def terms(draws: Array) -> Terms:
            root = own_kernel(
                lambda: root_weights(target(draws) - lax.stop_gradient(source(draws)))
            )
            if not differentiable:
                return Terms(weigh(self.evaluate(draws), root), root[None], None)
            # f may be NaN where the weight is 0, and NaN times 0 would spoil a derivative.
            # So it sees the heaviest draw there, and is held constant if that weighs nothing too.
            heaviest = jnp.argmax(root)
            safe = jnp.where(root == 0, jnp.take(draws, heaviest[None], axis=-1), draws)
            guarded = jax.tree.map(lambda leaf: _held_if(root[heaviest] == 0, leaf), self)
            return Terms(weigh(guarded.evaluate(safe), root), root[None], source(draws))

        return terms

    def draw_function(self, stream: Array, count: int) -> Callable[[Array, int], Array]:
        """The map from a position in the stream and a number of pairs to a block of draws.

        `count` is how many draws there will be in all.
        """
        source = lax.stop_gradient(self.source) if self.uses_score else self.source
        sampler = source._sampler(count)

        def draw(position: Array, pairs: int) -> Array:
            def block() -> Array:
                return sampler(independent_points(stream, position, source._width, pairs))

            return own_kernel(block) if self.stores_draws else block()

        return draw


def root_weights(log_weights: Array) -> Array:
    """Square roots of the weights, which stay in range where a huge f meets a tiny weight."""
    return jnp.exp(log_weights / 2)


def weigh(values: Array, root: Array) -> Array:
    """Values times weights. A draw of weight 0 gives 0, whatever its value."""
    return jnp.where(root == 0, 0, values) * root * root


def _held_if(condition: Array, leaf: Any) -> Any:
    if not jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact):
        return leaf
    return jnp.where(condition, lax.stop_gradient(leaf), leaf)


def pose(
    f: Callable, dist: Any, args: Any, proposal: Any, controls: Any, gradient: str = "auto"
) -> Problem:
    """Check the arguments that the public calls share, and trace the functions among them."""
    check_distribution(dist, "dist")
    if proposal is not None:
        check_distribution(proposal, "proposal")
        ours, theirs = proposal._form, dist._form
        if not ours.agrees(theirs, "shape"):
            raise ValueError(
                f"`proposal` gives draws of shape {ours.describe('shape')}, but the target's have "
                f"shape {theirs.describe('shape')}. Give the proposal the target's shape."
            )
        if not ours.agrees(theirs, "measure"):
            raise ValueError(
                f"`proposal` is {ours.describe('measure')} and the target is "
                f"{theirs.describe('measure')}, so their densities cannot be compared. Use a "
                "proposal of the target's kind."
            )
    if gradient not in _GRADIENTS:
        raise ValueError(f"`gradient` must be one of {_GRADIENTS}; got {gradient!r}.")
    args = args if isinstance(args, tuple) else (args,)
    traced = trace(f, "f", dist._form, args)
    traced_controls = tuple(
        trace_control(
            control,
            f"controls[{index}]",
            dist._form,
            args if takes_args(control.fn, f) else (),
            traced.layout,
        )
        for index, control in enumerate(as_controls(controls))
    )
    dist, proposal = in_working_precision((dist, proposal))
    return Problem(traced, dist, proposal, traced_controls, gradient)
