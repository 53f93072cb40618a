"""The state of a run to a tolerance, in a file that says which run it belongs to."""

import os
from typing import Any, NamedTuple

import jax
from jax import Array

from .._engine.normalisation import Shifts
from .._engine.problem import Problem
from .._engine.sums import Sums
from .._io import archive
from .._io.archive import PathLike
from .._io.codec import decode, encode
from .._results.estimate import Estimate
from .._results.tuned import Tuned
from .identity import CODE, difference, host_fingerprint, identity_of_run, incomparable_parts
from .schedule import Schedule


class Tuning(NamedTuple):
    """What a run with `method="auto"` has done besides the draws in its sums."""

    tuned: Tuned | None = None
    """None until it has tuned."""
    evaluations: int = 0
    """Those of tuning, and of any plain draws that were then given up."""
    is_used: bool = False
    """Whether the sums are of draws from the tuned proposal."""


class RunState(NamedTuple):
    schedule: Schedule
    done: int = 0
    """How many of the schedule's units are in the sums."""
    sums: Sums | None = None
    shifts: Shifts | None = None
    estimate: Estimate | None = None
    tuning: Tuning | None = None


class Checkpoint:
    def __init__(
        self, path: PathLike, problem: Problem, key_data: Array, is_automatic: bool
    ) -> None:
        self.path = path
        self.is_automatic = is_automatic
        self.problem = problem
        self.identity = identity_of_run(problem, key_data)
        self.needs_replay = False
        """After `read`: whether only the run's values can show that it is the same."""

    def read(self) -> RunState | None:
        """The stored state, or None if there is no file. It raises for another run's file."""
        found = read_checkpoint(self.path, "converge")
        return found and self.restored(*found)

    def restored(self, stored: dict[str, Any], version: int) -> RunState:
        """The reverse of `record`."""
        with archive.reading(self.path):
            ours, theirs = self.identity, stored["identity"]
            skipped = incomparable_parts(self.problem, ours, theirs, version)
            other = difference(ours, theirs, skipped)
            schedule = Schedule(*map(int, stored["schedule"]))
            state = RunState(
                schedule, int(stored["done"]), stored["sums"], stored["frame"], stored["estimate"]
            )
            if "tuning" in stored:
                state = state._replace(tuning=Tuning(**stored["tuning"]))
        if (state.tuning is not None) != self.is_automatic:
            self.refuse_another("`method`")
        if other:
            self.refuse_another(other)
        self.needs_replay = "host" in skipped or any(ours[n] != theirs.get(n) for n in skipped)
        return jax.device_get(state)

    def record(self, state: RunState) -> dict[str, Any]:
        # What changes as a host function runs, such as a count of its calls, is no part of it.
        host, now = self.identity["host"], host_fingerprint(self.problem)
        self.identity["host"] = {path: part for path, part in host.items() if now.get(path) == part}
        stored = {
            "schedule": (state.schedule.unit, state.schedule.ratio),
            "done": state.done,
            "sums": state.sums,
            "frame": state.shifts,
            "estimate": state.estimate,
            "identity": self.identity,
        }
        if state.tuning is not None:
            stored["tuning"] = state.tuning._asdict()
        return stored

    def refuse_another(self, part: str = CODE) -> None:
        _refuse(self.path, f"is the checkpoint of a run with another {part}")


def read_checkpoint(path: PathLike, call: str) -> tuple[dict[str, Any], int] | None:
    """What that public call stored, and the version of its format; None if there is no file."""
    if not os.path.exists(path):
        return None
    if os.path.isdir(path):
        raise IsADirectoryError(f"`checkpoint` must name a file, and {path} is a folder.")
    file = archive.read(path)
    if file.kind != "checkpoint":
        _refuse(path, "was written by `save`, and is no checkpoint")
    with archive.reading(path):
        stored = decode(file, {})
        writer = "multilevel" if "levels" in stored else "converge"
    if writer != call:
        _refuse(path, f"is a checkpoint of `{writer}`")
    return stored, file.version


def write_checkpoint(path: PathLike, stored: dict[str, Any]) -> None:
    archive.write(path, "checkpoint", *encode(stored))


def _refuse(path: PathLike, reason: str) -> None:
    raise ValueError(
        f"{os.fspath(path)} {reason}, and was left as it is. Repeat the first call to go on from "
        "it, or give `checkpoint` another path."
    )
