"""One level: a run of its own, on its own stream."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ..._backend.arguments import as_amount
from ..._backend.arrays import HostArray, using_numpy
from ..._backend.precision import as_float64
from ..._backend.pytrees import PyTree
from ..._backend.xla.compiling import is_eager
from ..._engine.build_problem import build_problem
from ..._engine.problem import Problem
from ..._io.archive import PathLike
from ..._points.base import Points
from ..._streams.labels import Label
from ..._streams.stream import derive, stream_of
from ..checkpoint import Checkpoint, RunState
from ..run import RunToTargets
from ..schedule import make_schedule
from ..stopping import FEW_DEGREES, flat_values

# A level's first look costs about as much as this many draws of the first level.
_FIRST_DRAWS = 2**12
_FEWEST_DRAWS = 64  # A first look has at least this many draws.
_FEWEST_IN_A_REPLICATE = 4  # Each of its replicates has at least this many.


class Settings(NamedTuple):
    """What all the levels share."""

    level: Callable[[int], Any]
    cost: Callable[[int], Any] | None
    args: PyTree
    points: Points
    key_data: np.ndarray
    mesh: Mesh | None
    checkpoint: PathLike | None
    max_n: int


class Level:
    """Making one starts to compile it. `stored` is its record in a checkpoint, with the version."""

    def __init__(
        self, settings: Settings, earlier: list["Level"], stored: tuple[dict, int] | None = None
    ) -> None:
        number = len(earlier)
        self.problem = problem = _problem_of(settings, number)
        if earlier:
            _check_same_values(problem, earlier[0].problem, number)
        self.cost = _cost_of(settings, problem, earlier)
        with using_numpy():
            key_data: Any = derive(stream_of(settings.key_data), Label.LEVEL, number)

        path = settings.checkpoint
        self.file = None if path is None else Checkpoint(path, problem, key_data, False)
        if self.file and stored:
            state, self.target = self.file.restored(*stored), int(stored[0]["target"])
        else:
            draws = int(_FIRST_DRAWS * (earlier[0].cost / self.cost if earlier else 1))
            fewest = _FEWEST_IN_A_REPLICATE * problem.sampler.error_model.replicates
            draws = min(max(draws, _FEWEST_DRAWS, fewest), _FIRST_DRAWS)
            state, self.target = RunState(make_schedule(problem, settings.max_n, None, draws)), 1
        self.run = RunToTargets(problem, key_data, settings.mesh, state, settings.max_n)
        if self.file and self.file.needs_replay and state.done and not self.run.repeats_its_start():
            self.file.refuse_another()

    @property
    def is_behind(self) -> bool:
        return self.run.state.done < self.target

    def record(self) -> dict[str, Any]:
        assert self.file is not None
        return self.file.record(self.run.state) | {"target": self.target}

    def stderr(self) -> HostArray:
        """Draws go where the error seems largest, so one that is low by chance would stay so."""
        estimate = self.run.estimate_with_latest()
        errors, history = flat_values(estimate.stderr), estimate.history
        if estimate._degrees_of_freedom >= FEW_DEGREES or history is None or len(history.n) < 2:
            return errors
        before = flat_values(jax.tree.map(lambda x: x[-2], history.stderr))
        return np.maximum(errors, before * float(history.n[-2]) / estimate.n)

    def variance(self) -> HostArray:
        """That of a single draw, for each value."""
        assert self.run.state.sums is not None
        moments = as_float64(self.run.state.sums.columns)
        squares = np.square(moments.scale) * (moments.products + moments.products_error)[..., 0, :]
        squares = squares.reshape(-1, squares.shape[-1]).sum(axis=0) / self.run.n
        return flat_values(self.problem.integrand.layout.leaves(squares, operator.add))


def _problem_of(settings: Settings, number: int) -> Problem:
    found = settings.level(number)
    if not (isinstance(found, tuple | list) and len(found) == 2):
        raise TypeError(f"`level` must return a pair (f, dist); level({number}) gave {found!r}.")
    problem = build_problem(found[0], found[1], settings.args, points=settings.points)
    if not is_eager(problem):
        raise TypeError(NOT_UNDER_A_TRACE)
    if not problem.sampler.can_draw_target:
        raise TypeError("`multilevel` needs normalised laws, whose means add up.")
    return problem


NOT_UNDER_A_TRACE = (
    "`multilevel` cannot run under jit, vmap or grad. For a derivative, let each level's f return "
    "it; for several parameters, let it return an array."
)


def _check_same_values(problem: Problem, first: Problem, number: int) -> None:
    def shapes(problem: Problem) -> Any:
        layout = problem.integrand.layout
        return layout.structure, [(slot.shape, slot.kind == "c") for slot in layout.slots]

    if shapes(problem) != shapes(first):
        raise ValueError(
            f"The f of level {number} returns values of another shape or structure than that of "
            "level 0. Each must give a correction to the same quantities."
        )


def _cost_of(settings: Settings, problem: Problem, earlier: list[Level]) -> float:
    """Unless it is given: the random numbers in a draw if they grow, or else twice the last."""
    if settings.cost is not None:
        cost = as_amount(settings.cost(len(earlier)), f"cost({len(earlier)})", 0)
        if not 0 < cost < np.inf:
            raise ValueError(f"`cost({len(earlier)})` must be positive and finite; got {cost}.")
        return cost
    size = problem.sampler.target._score_dimension
    if not earlier or size > earlier[-1].problem.sampler.target._score_dimension:
        return float(size)
    return 2 * earlier[-1].cost
