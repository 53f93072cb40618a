"""The part of a derivative that comes from mass crossing the boundaries at which f jumps.

Take a line z + t u in normal scores. Where it crosses a boundary g(z, a) = 0, the mean's derivative
by a gains density(t) x (f after - f before) x (dg/da) / (dg/dt) (Lee, Yu and Yang 2018). The lines
pass through Sobol points of their own. A first batch only finds good directions for the rest.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.autodiff import safe_divide
from ..._backend.devices import device_count, on_each_device
from ..._backend.precision import limits, matmul
from ..._backend.pytrees import choose
from ..._backend.xla.chunks import draws_at_once
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.groups import in_groups
from ..._numerics.bisection import bisect, grid_cells
from ..._numerics.moments import Moments
from ..._points.iid import IID
from ..._points.sobol import MOST_DIMENSIONS, Sobol
from ..._streams.labels import Label
from ..._streams.normals import standard_normal
from ..._streams.stream import (
    derive,
    in_order,
    mix,
    position_of,
    split_stream,
    unfold,
)
from ..plan import RunSettings
from ..problem import Problem
from .crossings import Crossings, Scales, examine
from .directions import BLOCKS, Directions, directions_for
from .moving import MovingDecisions, from_scores, terms_of_program
from .weighted_lines import REACH, has_weighted_lines, line_weights

# A run has a line for this many draws, which makes the two parts of a derivative about as noisy.
_DRAWS_FOR_A_LINE = 32
# A short run still has this many lines.
_FEWEST_LINES = 1024
# The values of f share the lines, so there are at least this many for each.
_LINES_FOR_A_VALUE = 64
# A batch has at least this many lines, so that each block has some,
_SMALLEST_BATCH = 64
# and at most this many, so that the chances in `bisect` keep their digits.
_LARGEST_BATCH = 2**16
# There are at least this many batches after the first, so that it is a small part of the work.
_FEWEST_BATCHES = 2
# A line is first cut into this many cells.
_CELLS = 8
# This many cells are followed for each line: a crossing on every other one, and some to spare.
_ROOM = 5 / 8
# If the lines have more jumps than this, some lines are left out, which adds less noise than
# leaving out some jumps of each,
_JUMPS_ON_A_LINE = 0.54
# but at least this many stay in each block.
_FEWEST_IN_A_BLOCK = 4
# A line reaches this many standard deviations past the most extreme of a run's draws.
_BEYOND_THE_RUN = 1.5
# A cell is halved until it is this many roundings of a normal score wide, or this often.
_ROUNDINGS_IN_A_CELL, _MOST_ROUNDS = 256, 26
# Two decisions may change in one cell by chance, so this share of the jumps' mass may be in doubt.
_DOUBTFUL_SHARE = 2**-6
# So may any share, if the doubts are fewer than this and than a quarter of the jumps.
_FEW_DOUBTS = 8


class BoundaryTerm(NamedTuple):
    jacobians: dict[int, Array]
    """By a leaf of the problem. The rows are the mean and then those of `Moments.products`."""
    has_jump: Array
    """For each of the program's values, whether it jumps."""
    is_lost: Array
    """For each of them, whether some of its jumps could not be followed."""


class _Tally(NamedTuple):
    """Sums over batches. The last two have the mass and the count of each value's jumps."""

    jacobians: dict[int, Array]
    jumps: Array
    doubts: Array


class _Lesson(NamedTuple):
    """What a batch teaches the next."""

    normals: Array
    weights: Array
    """How much each of those matters."""
    jumps_on_a_line: Array
    is_harmless: Array
    """Whether it had many crossings, and no jump."""


class _Progress(NamedTuple):
    batch: Array
    last: Array
    directions: Directions
    is_aimed: Array
    used: Array
    """The share of each block's lines that the next batch uses."""
    total: _Tally


def boundary_term(
    problem: Problem,
    moving: MovingDecisions,
    stream: Array,
    holds_draws: Array,
    about: Moments,
    settings: RunSettings,
) -> BoundaryTerm:
    """`about` are the moments of the run's draws. Nothing in the result has a derivative."""
    leaves = jax.tree.leaves(problem)
    sizes = sum(jnp.size(leaves[index]) for index in moving.of_functions)
    rows = about.products.size + about.mean.size
    footprint = max(problem.footprint, (sizes + rows) // _CELLS)
    fewest = max(_FEWEST_LINES, _LINES_FOR_A_VALUE * problem.integrand.outputs)
    lines = max(settings.n // _DRAWS_FOR_A_LINE, fewest) // device_count(settings.mesh)
    others = problem.memory(keeps_steps=True)
    room = (settings.chunk_size or draws_at_once(footprint, others)) // _CELLS
    size = max(min(lines // _FEWEST_BATCHES, room, _LARGEST_BATCH), _SMALLEST_BATCH)
    size = 2 ** (size.bit_length() - 1)
    draws = max(settings.n, _DRAWS_FOR_A_LINE * _FEWEST_LINES)
    reach, batches = math.sqrt(2 * math.log(draws)) + _BEYOND_THE_RUN, -(-lines // size)

    def share(device: Array, problem: Problem, stream: Array, *inputs: Any) -> _Tally:
        stream = derive(stream, Label.BOUNDARIES, device)
        return _Search(problem, moving, stream, *inputs, size=size, reach=reach).tally(batches)

    def whole(*inputs: Any) -> BoundaryTerm:
        parts = on_each_device(settings.mesh, share, *inputs)
        jumps, doubts = parts.jumps.sum(axis=0), parts.doubts.sum(axis=0)
        are_many = doubts[1] >= jnp.clip(jumps[1] / 4, 2, _FEW_DOUBTS)
        is_lost = are_many & (doubts[0] >= _DOUBTFUL_SHARE * jumps[0])
        jacobians = {index: x.mean(axis=0) for index, x in parts.jacobians.items()}
        # A steep value may seem to jump at the boundary of another.
        may_jump = moving.decisions.flow.decided_entries()
        return BoundaryTerm(jacobians, may_jump & (jumps[1] > 0), may_jump & is_lost)

    inputs = lax.stop_gradient((problem, stream, holds_draws, about))
    return in_groups(lambda _: (whole, max(room // size, 1)), *inputs)


class _Search:
    def __init__(
        self,
        problem: Problem,
        moving: MovingDecisions,
        stream: Array,
        holds_draws: Array,
        about: Moments,
        *,
        size: int,
        reach: float,
    ) -> None:
        self.problem, self.moving, self.stream = problem, moving, stream
        self.holds_draws, self.about, self.size = holds_draws, about, size
        self.leaves, self.structure = jax.tree.flatten(problem)
        self.keys, self.is_weighted = (
            problem.sampler.target._key_dimension,
            has_weighted_lines(problem),
        )
        self.dimension = problem.sampler.point_dimension - self.keys
        if self.is_weighted:
            self.dimension, reach = problem.sampler.target._score_dimension, REACH
        self.width = 2 * reach / (_CELLS - 1)
        rounds = math.log2(self.width / (_ROUNDINGS_IN_A_CELL * limits().eps))
        self.rounds = min(math.ceil(rounds), _MOST_ROUNDS)
        self.to_arguments = self._argument_function(problem)

    def _argument_function(self, problem: Problem) -> Any:
        to_draws = from_scores(problem, self.holds_draws)
        arguments = problem.sampler.argument_function(problem.uses_likelihood_ratio)
        return lambda z: arguments(to_draws(z))[0]

    def tally(self, batches: int) -> _Tally:
        """With the mean of the Jacobians over the batches after the first."""

        def step(state: _Progress) -> _Progress:
            own, lesson = batch(state.batch, state.directions, state.used)
            is_first, is_found = state.batch == 0, lesson.weights.sum() > 0
            own = choose(is_first, own._replace(jacobians=state.total.jacobians), own)
            aims, inputs = is_found & ~state.is_aimed, (lesson.normals, lesson.weights)
            used = 2 ** jnp.floor(jnp.log2(_JUMPS_ON_A_LINE / lesson.jumps_on_a_line))
            return _Progress(
                state.batch + 1,
                # If f is continuous at many crossings, one more batch is enough to avoid a bias.
                jnp.where(is_first & lesson.is_harmless, 1, state.last),
                lax.cond(aims, directions_for, lambda *_: state.directions, *inputs),
                state.is_aimed | is_found,
                jnp.clip(used, _FEWEST_IN_A_BLOCK * BLOCKS / self.size, 1),
                jax.tree.map(jnp.add, state.total, own),
            )

        # Until a boundary is found, all directions are random.
        even = jnp.full(self.dimension, self.dimension**-0.5)
        signs = jnp.sign(self._noise(0, self.dimension, BLOCKS, 1))[:, 1:]
        first, batch = Directions(even[:, None] * signs, even), jax.jit(self._batch)
        index, used = jnp.int32(0), jnp.ones(())
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, index, first, used)[0])
        start = _Progress(index, jnp.int32(batches), first, jnp.array(False), used, zeros)
        end = lax.while_loop(lambda state: state.batch <= state.last, step, start)
        return end.total._replace(
            jacobians=jax.tree.map(lambda x: x / end.last, end.total.jacobians)
        )

    def _noise(self, batch: Any, rows: int, columns: int, use: int) -> Array:
        """Uniform numbers about 0. They only pick signs and cells, so a cheap hash will do."""
        counter = jnp.arange(rows * columns, dtype=jnp.uint32).reshape(rows, columns)
        words = mix(
            mix(counter + self.stream[0]) + mix(self.stream[1] + jnp.uint32(4 * batch + use))
        )
        return ((words >> 10).astype(float) + 0.5) * 2.0**-22 - 0.5

    def _lines(self, index: Array, directions: Directions) -> tuple[Array, ...]:
        """Each line's point nearest to 0, its direction, a uniform number, and its weight."""
        sampler, pairs = self.problem.sampler, self.size // 2
        count, law = sampler.point_dimension, sampler.sampling_distribution
        rule = Sobol() if count < MOST_DIMENSIONS else IID()
        position = position_of(jnp.maximum(index - 1, 0), pairs)
        stream = split_stream(self.stream, jnp.minimum(index, 1))
        points = in_order(rule._generator(self.size, count + 1, pairs)(stream, position, pairs)).T
        own, keys, shift = jnp.split(points, [count - self.keys, count])
        z = (
            law._sampler(self.size)(own[:, None])[:, 0]
            if self.is_weighted
            else standard_normal(own)
        )
        signs = jnp.sign(self._noise(index, self.dimension, self.size // BLOCKS, 2))
        u = directions.of_lines(signs)
        drawn = jnp.sum(z * u, axis=0)
        base, weights = z - u * drawn, jnp.ones(self.size)
        if self.is_weighted:
            weights = line_weights(law._density(), base, u, drawn)
        else:
            # In many dimensions a line is short across any one boundary, so the first are longer.
            u *= jnp.where(index == 0, self.dimension**0.5, 1)
        return jnp.concatenate([base, keys]), jnp.concatenate([u, 0 * keys]), unfold(shift), weights

    def _batch(self, index: Array, directions: Directions, used: Array) -> tuple[_Tally, _Lesson]:
        base, u, shift, weights = fusion_barrier(lambda: self._lines(index, directions))
        nodes = self.width * (jnp.arange(_CELLS + 1.0)[:, None] - (_CELLS + 1) / 2 + shift)
        x = self.to_arguments((base[:, None] + nodes * u[:, None]).reshape(len(u), -1))
        x, looks = jax.tree.map(
            lambda a: a.reshape(*a.shape[:-1], *nodes.shape), (x, self.moving.look(self.leaves, x))
        )
        is_real = self.problem.sampler.target._form.continuous_numbers
        scales = Scales(_usual_change(looks.values), _usual_change(x) * is_real)

        rows = fusion_barrier(lambda: jnp.concatenate([base, u]).T)

        def on_lines(line: Array, place: Array) -> tuple[Array, Array]:
            """The scores and the directions. Whole rows are far quicker to gather than columns."""
            own = fusion_barrier(lambda: rows.at[line].get(mode="promise_in_bounds"))
            base, u = jnp.split(own.T, 2)
            return fusion_barrier(lambda: base + place * u), u

        def look(line: Array, place: Array) -> Any:
            return self.moving.look(self.leaves, self.to_arguments(on_lines(line, place)[0]))

        def worth(low: Array, high: Array) -> Array:
            """Like the density, but flat in the tails, where a wide cell would misjudge it."""
            nearest = jnp.clip(0, low, high) * (not self.is_weighted)
            return (1 + nearest**2 / 4) ** -3

        dice = self._noise(index, 1, self.rounds + 1, 3)[0] + 0.5
        block = self.size // BLOCKS
        cells = grid_cells(nodes, looks, (jnp.arange(self.size) % block < used * block) / used)
        cells = bisect(look, cells, self.width, worth, scales.values, dice, int(_ROOM * self.size))
        width = self.width / 2**self.rounds
        place = cells.low + width / 2
        scores, u = on_lines(cells.line, place)
        found = examine(
            self.moving, self.leaves, self.to_arguments, cells, width, scores, u, scales
        )

        mass = cells.weight * weights[cells.line] * _density(place) / self.size
        normals, rise = found.by_scores[: self.dimension], jnp.sum(found.by_scores * u, axis=0)
        changes = self._changes(scores, found)
        factors = changes * safe_divide(mass * rise, directions.mean_square(normals))
        sizes = mass * found.size
        jacobians = self._jacobians(scores, found, factors)
        tally = _Tally(
            jacobians, _mass_and_count(sizes), _mass_and_count(sizes * found.is_doubtful)
        )
        return tally, self._lesson(found, cells.weight, mass * abs(changes[: len(self.about.mean)]))

    def _lesson(self, found: Crossings, weights: Array, changes: Array) -> _Lesson:
        # Each value and each parameter has an equal say in the directions.
        speeds = [abs(x).reshape(-1, len(weights)) for x in found.by_leaves]
        speeds += [jnp.ones((1, len(weights)))] * bool(self.moving.of_draws)
        says = _shares(_shares(changes) * jnp.concatenate(speeds))
        # This is the effective number of jumps, in which small ones count for little.
        jumps = _shares(weights * found.size)
        count = safe_divide(jumps.sum() ** 2, safe_divide(jumps**2, weights).sum()) / self.size
        is_harmless = (jnp.sum(weights > 0) > self.size // BLOCKS) & (count == 0)
        return _Lesson(found.by_scores[: self.dimension], says, count, is_harmless)

    def _changes(self, scores: Array, found: Crossings) -> Array:
        """The jump of each term, and then of each product of the centred and scaled terms."""
        draws, about = from_scores(self.problem, self.holds_draws)(scores), self.about
        centre = (about.mean + about.mean_error)[:, None]
        scale = jnp.where(about.scale > limits().tiny, about.scale, 1)[:, None]

        def moments(values: Array) -> Array:
            terms = terms_of_program(self.problem, draws, values)
            centred = (terms - centre) / scale
            crossed = centred[len(centred) + 1 - len(about.products) :, None] * centred
            return jnp.concatenate([terms, centred * centred, crossed.reshape(-1, terms.shape[1])])

        before, after = jax.vmap(moments)(jnp.stack([found.before, found.after]))
        changes = after - before
        if self.is_weighted:
            # The line's weight has taken the place of the terms' own.
            log_target, log_sampling = self.problem.sampler.density_function()(draws)
            changes *= jnp.exp(log_sampling - log_target)
        # A run whose terms are all alike has no scale, and its products may leave a float's range.
        return jnp.nan_to_num(changes, posinf=0, neginf=0)

    def _jacobians(self, scores: Array, found: Crossings, factors: Array) -> dict[int, Array]:
        """The sums over the crossings of each row of `factors` times the margin's gradient."""

        def flat(x: Array) -> Array:
            return x.reshape(-1, x.shape[-1])

        jacobians = {
            index: matmul(factors, flat(x).T).reshape(-1, *x.shape[:-1])
            for index, x in zip(self.moving.of_functions, found.by_leaves, strict=True)
        }
        # A crossing that does not count may lie where the law has no finite derivative.
        heaviest = scores[:, jnp.argmax(abs(factors).sum(axis=0)), None]
        scores = jnp.where(found.by_scores.any(axis=0), scores, heaviest)

        def sums(moved: dict[int, Array]) -> Array:
            leaves = [moved.get(*pair) for pair in enumerate(self.leaves)]
            x = self._argument_function(jax.tree.unflatten(self.structure, leaves))(scores)
            return matmul(factors, jnp.sum(flat(x * found.by_argument), axis=0))

        if not self.moving.of_draws:
            return jacobians
        return jacobians | jax.jacrev(sums)({i: self.leaves[i] for i in self.moving.of_draws})


def _mass_and_count(sizes: Array) -> Array:
    return jnp.stack([sizes.sum(axis=1), jnp.sum(sizes > 0, axis=1, dtype=sizes.dtype)])


def _shares(rows: Array) -> Array:
    """Each column's shares of the rows, added up."""
    return safe_divide(rows, rows.sum(axis=1, keepdims=True)).sum(axis=0)


def _density(t: Array) -> Array:
    return jnp.exp(-t * t / 2) / math.sqrt(2 * math.pi)


def _usual_change(grid: Array) -> Array:
    """From one node to the next, about the middle of the lines, or further out if there is none."""
    changes = jnp.nan_to_num(abs(jnp.diff(grid, axis=-2)), posinf=0).mean(axis=-1)
    usual = changes[..., _CELLS // 2 - 1 : _CELLS // 2 + 1].mean(axis=-1)
    return jnp.where(usual > 0, usual, changes.mean(axis=-1))
