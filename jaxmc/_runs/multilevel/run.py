"""The levels together, as one run that `driver.py` advances.

Every decision rests on the levels' sums and never on the clock, so the run resumes exactly.
"""

import math
from typing import Any

import jax
import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.precision import as_working_numpy
from ..._results.builder import build_estimate
from ..._results.estimate import Estimate
from ..._results.fields import NORMAL_DEGREES
from ..._results.levels import Levels
from ..._results.status import Status
from ..checkpoint import read_checkpoint
from ..stopping import FATAL, UNRELIABLE, Tolerance, flat_values
from . import planning
from .level import Level, Settings
from .planning import Table

# This many new levels compile side by side, if the bias plainly needs them.
_MOST_NEW_LEVELS = 3
# No level is added whose draws would hold more numbers than this.
_LARGEST_DRAW = 2**21
# The first level goes on to this many draws while few of them carry it.
_PATIENT_DRAWS = 2**22
# That few draws carry a correction matters only from this share of the squared error on.
_TELLING_SHARE = 0.25
# A run that has met its tolerance goes on if the rough estimate of the bias takes more of it.
_TOLERATED_BIAS = 0.6


class MultilevelRun:
    def __init__(
        self, settings: Settings, tolerance: Tolerance, level_range: tuple[int, int]
    ) -> None:
        self.settings, self.tolerance, (least, self.max_level) = settings, tolerance, level_range
        self.levels: list[Level] = []
        self.stopped = ""
        path = settings.checkpoint
        if path is not None and (found := read_checkpoint(path, "multilevel")):
            content, version = found
            for stored in content["levels"]:
                self.levels.append(Level(settings, self.levels, (stored, version)))
        self._add_levels(least + 1 - len(self.levels))
        self._plan()

    @property
    def n(self) -> int:
        return sum(level.run.n for level in self.levels)

    def reason_to_stop(self, tolerance: Tolerance) -> str:
        return self.stopped

    def advance(self, seconds: float) -> None:
        """New levels all get their first look, so that there is always a whole table."""
        behind = [level for level in self.levels if level.is_behind]
        for level in [level for level in behind if not level.run.n] or behind[:1]:
            level.run.advance_to(level.target, seconds)
        self._plan()

    def record(self) -> dict[str, Any]:
        return {"levels": [level.record() for level in self.levels], "estimate": self.estimate}

    def _add_levels(self, count: int) -> None:
        for _ in range(count):
            self.levels.append(Level(self.settings, self.levels))

    @property
    def _started(self) -> list[Level]:
        return [level for level in self.levels if level.run.n]

    def _table(self) -> Table:
        levels = self._started
        rows = (
            (
                float(level.run.n),
                level.cost,
                flat_values(level.run.estimate.value),
                level.stderr(),
                level.variance(),
                bool(level.run.estimate.status & UNRELIABLE),
            )
            for level in levels
        )
        return planning.with_floors(Table(*map(np.array, zip(*rows, strict=True))))

    def _plan(self) -> None:
        """Once every level has reached its target: new targets, new levels, or a reason to stop."""
        if any(level.run.estimate.status & FATAL for level in self._started):
            self.stopped = "failure"
        elif not any(level.is_behind for level in self.levels):
            self.stopped = self._next_round(self._table())

    def _next_round(self, table: Table) -> str:
        allowed, bias = (
            self.tolerance.allowed(table.mean.sum(axis=0)),
            planning.remaining_bias(table),
        )
        for_bias = planning.bias_share(table, bias.decay) * allowed
        if (cause := planning.why_no_convergence(table)) == "variances":
            return "no coupling"
        if cause and (bias.size > for_bias).any():
            return "no convergence"

        first = self.levels[0]
        if table.is_unreliable[0] and table.n[0] < _PATIENT_DRAWS and not table.variance[1:].any():
            return self._aim_at([4 * first.target, *(level.target for level in self.levels[1:])])
        is_known = allowed >= self.tolerance.allowed(
            np.sqrt(np.square(table.stderr).sum(axis=0)) * 4
        )
        if self._room and (is_known & (bias.least > for_bias)).any():
            return self._deepen(bias.least / np.maximum(for_bias, 1e-300), bias.decay)

        # Past the last level, an error far below the bias would be wasted.
        left = np.sqrt(np.square(allowed) - np.square(np.minimum(bias.size, for_bias)))
        left = left if self._room else np.maximum(left, bias.least)
        units = np.array([level.target for level in self.levels])
        targets = planning.next_units(table, units, left, self.settings.points._is_binary)
        if (targets > units).any():
            return self._aim_at(targets.tolist())
        if (_errors(table, bias.size) <= allowed).all() and (
            bias.size <= _TOLERATED_BIAS * allowed
        ).all():
            return "tolerance"
        return self._deepen(np.ones(1), bias.decay) if self._room else "max_level"

    def _aim_at(self, targets: list[int]) -> str:
        """Or at as much of the way there as `max_n` allows."""
        pairs = list(zip(self.levels, targets, strict=True))
        wanted = sum((target - level.target) * level.run.unit_draws for level, target in pairs)
        share = min(max(self.settings.max_n - self.n, 0) / wanted, 1)
        for level, target in pairs:
            more = int(share * (target - level.target))
            level.target = max(min(level.target + more, level.run.most), level.target)
        return "" if any(level.is_behind for level in self.levels) else "max_n"

    def _deepen(self, excess: HostArray, decay: HostArray) -> str:
        """Add the levels that a bias of `excess` times its share is forecast to need."""
        if self.n + self.levels[-1].run.unit_draws > self.settings.max_n:
            return "max_n"
        needed = float(np.max(np.log(np.maximum(excess, 1)) / np.log(np.maximum(decay, 2))))
        self._add_levels(min(max(math.ceil(needed), 1), _MOST_NEW_LEVELS, self._room))
        return ""

    @property
    def _room(self) -> int:
        """How many more levels there may be."""
        room = max(self.max_level + 1 - len(self.levels), 0)
        before, last = (level.problem for level in self.levels[-2:])
        sizes = (
            (before.footprint, last.footprint, _LARGEST_DRAW),
            (
                *(p.sampler.point_dimension for p in (before, last)),
                last.sampler.points._most_dimensions,
            ),
        )
        for old, new, most in sizes:
            if new > old and most < math.inf:
                room = min(room, max(int(math.log(most / new) / math.log(new / old)), 0))
        return room

    @property
    def estimate(self) -> Estimate:
        table, estimates = self._table(), [level.run.estimate for level in self._started]
        bias = planning.remaining_bias(table).size
        errors = _errors(table, bias)
        shares = np.square(table.stderr / np.where(errors > 0, errors, 1))
        freedoms = np.array([[estimate._degrees_of_freedom] for estimate in estimates])
        # Welch and Satterthwaite's formula.
        freedom = 1 / max(np.nan_to_num(np.square(shares) / freedoms).sum(axis=0).max(), 1e-300)

        def shaped(columns: HostArray, is_size: bool = True) -> Any:
            return _shaped(columns, estimates[0].stderr if is_size else estimates[0].value)

        levels = Levels(
            table.n.astype(np.int64),
            shaped(table.mean, is_size=False),
            shaped(table.stderr),
            shaped(table.variance),
            table.cost,
            shaped(bias),
        )
        pareto_k = max(estimates, key=lambda x: np.nanmax([-1, *flat_values(x.pareto_k)])).pareto_k
        return build_estimate(
            shaped(table.mean.sum(axis=0), is_size=False),
            shaped(errors),
            self.n,
            status=np.int32(_status([int(x.status) for x in estimates], shares.max(axis=1))),
            n_nonfinite=np.int32(min(sum(int(x.n_nonfinite) for x in estimates), 2**31 - 1)),
            pareto_k=pareto_k,
            levels=levels,
            _degrees_of_freedom=int(min(freedom, NORMAL_DEGREES)),
        )


def _errors(table: Table, bias: HostArray) -> HostArray:
    """The root-mean-square error of each value."""
    return np.sqrt(np.square(table.stderr).sum(axis=0) + np.square(bias))


def _status(statuses: list[int], shares: HostArray) -> int:
    """A correction is often 0 or rare, and then its error has a floor from the level before."""
    unseen, status = int(Status.NOTHING_SEEN), statuses[0]
    for own, share in zip(statuses[1:], shares[1:], strict=True):
        status |= own & ~(unseen if share > _TELLING_SHARE else UNRELIABLE)
    return status if all(own & unseen for own in statuses) else status & ~unseen


def _shaped(columns: HostArray, like: Any) -> Any:
    """The reverse of `flat_values`, along the last axis."""
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(columns, np.cumsum([np.size(leaf) for leaf in leaves])[:-1], axis=-1)
    arrays = (
        (piece if np.iscomplexobj(leaf) else piece.real).reshape(piece.shape[:-1] + np.shape(leaf))
        for piece, leaf in zip(pieces, leaves, strict=True)
    )
    return as_working_numpy(jax.tree.unflatten(structure, arrays))
