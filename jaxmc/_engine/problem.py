"""What is to be estimated, and the terms that a batch of draws gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.autodiff import held_if, refuse_derivative
from .._backend.pytrees import pytree, static
from .._backend.xla.fusion import fusion_barrier
from .._backend.xla.reductions import sum_entries, sum_first
from .._controls.base import TracedControl
from .._distributions.base.distribution import Distribution
from .._distributions.targets.box import Box
from .._points.base import Points
from .._proposals.normal_scores import NormalScoreTarget
from .._streams.normals import normal_point, standard_normal
from .._tracing.traced import Traced, traced_in

_NO_SCORE = 'This law has no density for the score form. Try gradient="pathwise".'


class Terms(NamedTuple):
    """What a batch of draws adds to the sums. The batch axis is last."""

    columns: Array
    """Weighted values: those of f, less the controls with given coefficients; then those
    controls; then the controls whose coefficients are to be fitted; then, where the weights are
    normalised by their sum, 1."""
    root_weights: Any
    """Square roots of the weights; None without a proposal."""
    log_density: Array | None
    """That of the law drawn from, where the derivative takes the score form."""


class Shifts(NamedTuple):
    """Origins that keep self-normalised sums in range, and from cancelling."""

    log_weight: Array
    columns: Array


class ChunkPosition(NamedTuple):
    """Where a chunk's draws come from."""

    stream: Array
    position: Array
    replicate: Any = 0


@pytree
class Problem:
    f: Traced
    dist: Distribution
    proposal: Distribution | None
    controls: tuple[TracedControl, ...]
    points: Points
    symmetry: Traced | None
    frame: Shifts | None
    gradient: str = static()
    covariance: bool = static()
    diagnostics: bool = static()

    @property
    def source(self) -> Distribution:
        """The law that draws come from."""
        return self.dist if self.proposal is None else self.proposal

    @property
    def law(self) -> Distribution:
        """The target as f sees it. With a proposal for normal scores, `dist` is that of those."""
        return self.dist.law if isinstance(self.dist, NormalScoreTarget) else self.dist

    @property
    def maker(self) -> Distribution:
        """The law whose sampler gives f its arguments."""
        return self.law if isinstance(self.dist, NormalScoreTarget) else self.source

    @property
    def is_weighted(self) -> bool:
        return self.proposal is not None

    @property
    def is_ratio(self) -> bool:
        """Whether the weights are normalised by their sum."""
        return not self.dist._is_normalised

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
    def values(self) -> int:
        """How many numbers f and the controls give for a draw."""
        return self.outputs + sum(control.mean.size for control in self.controls)

    @property
    def columns(self) -> int:
        return self.values + self.is_ratio

    @property
    def partners(self) -> int:
        """How many of the last columns have their products with every column summed."""
        return self.columns if self.covariance else self.regressors + self.is_ratio

    @property
    def uses_score(self) -> bool:
        """Whether derivatives hold the draws fixed, which is right also where f jumps."""
        jumps = self.dist._jumps or bool(self.f.layout.mark("bi").any())
        return self.gradient == "score" or (self.gradient == "auto" and (jumps or self.is_weighted))

    @property
    def may_hold_draws(self) -> bool:
        """Whether the pathwise form gives way to the score form if a derivative meets a jump."""
        is_free = self.gradient == "auto" and not self.uses_score
        functions = self.f, *(control.fn for control in self.controls), *traced_in(self.dist)
        return is_free and any(fn.has_kinks for fn in functions) and self.dist._has_density

    @property
    def may_jump(self) -> bool:
        """Whether the terms may be discontinuous in the points."""
        cut_off = self.is_weighted and not self.is_ratio
        cut_off = cut_off and self.dist._covers(*self.source._support()) is not True
        by_function = any(function.may_jump for function in (self.f, *traced_in(self)))
        return by_function or self.source._jumps or self.maker._jumps or cut_off

    @property
    def footprint(self) -> int:
        """About how many numbers one draw keeps in memory at once."""
        functions = [self.f, *(control.fn for control in self.controls)]
        laws = [self.source, self.dist]
        return max(self.columns, *(d._footprint for d in laws), *(f.footprint for f in functions))

    @property
    def stores_draws(self) -> bool:
        """Whether several kernels read each draw, and would each compute it again."""
        return bool(self.source.event_shape) or self.is_weighted or self.columns > 1

    @property
    def probes(self) -> bool:
        """Whether more draws can be made, to look for biases."""
        return self.diagnostics

    @property
    def weighed_laws(self) -> list[Distribution]:
        """Those whose densities make the weights."""
        if self.proposal is None:
            return []
        return [self.dist, self.proposal] if self.law is self.dist else [self.proposal]

    def is_empty(self) -> Any:
        """Whether it is an integral over a box of no volume."""
        return self.law._is_empty() if isinstance(self.law, Box) else np.False_

    def is_valid(self) -> Array:
        is_valid = self.dist._is_valid() & self.source._is_valid()
        for law in self.weighed_laws:
            is_valid &= ~law._is_degenerate()
        return is_valid

    def evaluate(self, draws: Array) -> Array:
        """The values of f and the controls, as in `Terms.columns` before weighting."""
        return self.evaluator()(draws)

    def evaluator(self, scored: bool = False) -> Callable[[Array], Array]:
        """`evaluate`, after any set-up. If `scored`, a law behind normal scores has derivatives."""
        if not isinstance(self.dist, NormalScoreTarget):
            return self.columns_at
        law, lift = self.law, (lax.stop_gradient(self.dist) if scored else self.dist).lift()

        def evaluate(scores: Array) -> Array:
            x, share = lift(scores), None
            if scored and not self.is_ratio:
                if law._has_density:
                    log_density = law._density()(x)
                    change = log_density - lax.stop_gradient(log_density)
                    share = jnp.exp(jnp.where(jnp.isfinite(log_density), change, 0))
                else:
                    x = refuse_derivative(x, law, _NO_SCORE)
            return self.columns_at(x, share)

        return evaluate

    def columns_at(self, x: Array, factor: Any = None) -> Array:
        """The columns for a batch of f's arguments. `with_baselines` adds what is 0 here."""
        if isinstance(self.law, Box):
            factor = self.law._volume(x) * (1 if factor is None else factor)

        def scaled(values: Array) -> Array:
            if factor is None:
                return values
            # An integral over nothing is 0, even if f is not defined there.
            return jnp.where((factor == 0) & ~jnp.isfinite(values), 0, values) * factor

        def values_of(control: TracedControl) -> Array:
            return jnp.zeros((1, x.shape[-1])) if control.reads_scores else scaled(control.fn(x))

        outputs, given = scaled(self.f(x)), [values_of(control) for control in self.given]
        for control, values in zip(self.given, given, strict=True):
            # The known mean is added at the end, so that the variance does not depend on it.
            outputs = outputs - control.times(values)
        columns = jnp.concatenate([outputs, *given, *map(values_of, self.fitted)])
        if self.maker._failure:
            # f might turn a failed draw into an ordinary number.
            columns = jnp.where(jnp.isnan(sum_entries(0 * x)), jnp.nan, columns)
        return columns

    def with_baselines(self, columns: Array, scores: Array, log_source: Array) -> Array:
        """Weighted columns, with the controls that weigh their own values."""
        row = self.outputs
        for control in self.given + self.fitted:
            if control.reads_scores:
                values = control.fn.weighted(scores, log_source)
                outputs = columns[: self.outputs]
                if control.coefficient is not None:
                    outputs = outputs - control.times(values)
                between, later = columns[self.outputs : row], columns[row + 1 :]
                columns = jnp.concatenate([outputs, between, values, later])
            row += control.mean.size
        return columns

    def weight_function(self) -> Callable[[Array], tuple[Array, Array]]:
        """The map from a batch of draws to their log weights, and the proposal's log density."""
        target = self.dist._density()
        law = self.source._map_bounds(lax.stop_gradient) if self.uses_score else self.source
        source, origin = law._density(), 0.0 if self.frame is None else self.frame.log_weight

        def log_weights(draws: Array) -> tuple[Array, Array]:
            log_source = source(draws)
            held = lax.stop_gradient(log_source) if self.uses_score else log_source
            return (target(draws) - origin) - held, log_source

        return log_weights

    def term_function(
        self, differentiable: bool = False, holds_draws: Array | None = None
    ) -> Callable[[Array], Terms]:
        """The map from a batch of draws to their terms, after any set-up.

        In the score form, the proposal reaches the terms only through `log_density`. The bool
        `holds_draws` chooses that form as the program runs.
        """
        if holds_draws is not None:
            density = held_if(~holds_draws, self.dist)._density()
            return lambda draws: Terms(
                self.evaluate(held_if(holds_draws, draws)),
                None,
                jnp.where(holds_draws, density(lax.stop_gradient(draws)), 0),
            )
        scored = differentiable and self.uses_score
        if not self.is_weighted:
            score = self.dist._density() if scored else None
            return lambda draws: Terms(self.evaluate(draws), None, score(draws) if score else None)

        log_weights, evaluate = self.weight_function(), self.evaluator()
        has_baseline = any(control.reads_scores for control in self.controls)

        def terms(draws: Array) -> Terms:
            def roots_and_density() -> tuple[Array, Any]:
                logs, log_source = log_weights(draws)
                return root_weights(logs), log_source if has_baseline else None

            root, log_source = fusion_barrier(roots_and_density)
            if not differentiable:
                columns = weigh(self._framed(evaluate(draws)), root)
                return Terms(self.with_baselines(columns, draws, log_source), root[None], None)
            # f may be NaN where the weight is 0, and NaN times 0 would spoil a derivative.
            # So it sees the heaviest draw there, and is held constant if that weighs nothing too.
            heaviest = jnp.argmax(root)
            safe = jnp.where(root == 0, jnp.take(draws, heaviest[None], axis=-1), draws)
            guarded, safe = held_if(root[heaviest] == 0, (self, safe))
            columns = weigh(guarded._framed(guarded.evaluator(scored)(safe)), root)
            held = lax.stop_gradient(log_source) if scored else log_source
            columns = self.with_baselines(columns, draws, held)
            return Terms(columns, root[None], log_weights(draws)[1] if scored else None)

        return terms

    def _framed(self, columns: Array) -> Array:
        if self.frame is None:
            return columns
        return jnp.concatenate([columns - self.frame.columns[:, None], jnp.ones_like(columns[:1])])

    def draw_function(self, size: int, lanes: int = 1) -> Callable[[ChunkPosition, int], Array]:
        """The map from a place and a number of pairs to a block of draws.

        `size` is how many draws one replicate has.
        """
        source, symmetry, direction = self.source, self.symmetry, self.points._direction
        if self.uses_score:
            source, symmetry = lax.stop_gradient((source, symmetry))
        sampler = source._sampler(size * self.points._replicates)
        generate = self.points._generator(size, source._point_dimension, lanes)
        if direction is not None:
            direction = lax.stop_gradient(source._normal_score_direction(direction))

        def draw(place: ChunkPosition, pairs: int) -> Array:
            def block() -> Array:
                points = generate(place.stream, place.position, pairs)
                if not self.points._is_independent:
                    points = fusion_barrier(lambda: points)
                if direction is not None:
                    points = _turned(points, direction)
                if symmetry is None:
                    return sampler(points)
                first = fusion_barrier(sampler, points[:, :1])[..., 0, :]
                return jnp.stack([first, symmetry(first).reshape(first.shape)], axis=-2)

            return fusion_barrier(block) if self.stores_draws else block()

        return draw


def root_weights(log_weights: Array) -> Array:
    """Square roots of the weights, which stay in range where a huge f meets a tiny weight."""
    return jnp.exp(log_weights / 2)


def weigh(values: Array, root: Array) -> Array:
    """Values times weights. A draw of weight 0 gives 0, whatever its value."""
    return jnp.where(root == 0, 0, values) * root * root


def _turned(points: Array, direction: Array) -> Array:
    """Reflect the points' normal scores, so that the first one lies along `direction`."""
    unit = direction / abs(direction).max()
    unit = unit / jnp.linalg.norm(unit)
    mirror = unit + jnp.where(unit[0] < 0, -1, 1) * np.eye(1, len(unit))[0]
    mirror = (mirror * (np.sqrt(2) / jnp.linalg.norm(mirror)))[:, None, None]
    scores = fusion_barrier(standard_normal, points)
    along = fusion_barrier(lambda: sum_first(mirror * scores))
    return fusion_barrier(lambda: normal_point(scores - mirror * along))
