"""The state of a run to a tolerance, in a file that says which run it belongs to."""

import functools
import hashlib
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.precision import float_dtype
from .._distributions.base.distribution import Distribution
from .._distributions.combinators.affine import Affine
from .._distributions.interop.foreign import Foreign
from .._engine.problem import ChunkPosition, Problem, Shifts
from .._engine.sums import Sums
from .._io import archive
from .._io.archive import PathLike
from .._io.codec import decode, encode
from .._results.estimate import Estimate
from .._streams.stream import start, stream_of
from .._tracing.traced import Traced, traced_in
from .fingerprint import fingerprint
from .schedule import Schedule

_PROBE_PAIRS = 4
_CODE, _NUMBERS = "function or distribution", "set of parameters or `args`"


class State(NamedTuple):
    schedule: Schedule
    done: int
    """Units."""
    sums: Sums | None
    frame: Shifts | None
    estimate: Estimate | None


class Checkpoint:
    def __init__(self, path: PathLike, problem: Problem, key_data: Array) -> None:
        functions = traced_in(problem)
        self.path, self.callbacks = path, [c for f in functions for c in f.program.callbacks]
        # This comes before the probe, which may already change what a host function counts.
        host = fingerprint(self.callbacks)
        self.identity: dict[str, Any] = _identity(problem, key_data) | {"host": host}
        self.holds_our_code = any(f.program.calls_jaxmc for f in functions)
        self.was_stored_otherwise = any(map(_was_stored_otherwise, _laws_in(problem)))
        self.needs_replay = False
        """After `read`: whether only the run's values can show that it is the same."""

    def read(self) -> State | None:
        if not os.path.exists(self.path):
            return None
        file = archive.read(self.path)
        if file.kind != "checkpoint":
            self._refuse("was written by `save`, and is no checkpoint")
        with archive.reading(self.path):
            stored = decode(file, {})
            difference = self._difference(stored["identity"])
            schedule = Schedule(*map(int, stored["schedule"]))
            state = State(
                schedule, int(stored["done"]), *(stored[name] for name in State._fields[2:])
            )
        if difference:
            self.refuse_another(difference)
        return jax.device_get(state)

    def write(self, state: State) -> None:
        # What changes as a host function runs, such as a count of its calls, is no part of it.
        host, now = self.identity["host"], fingerprint(self.callbacks)
        self.identity["host"] = {path: part for path, part in host.items() if now.get(path) == part}
        stored = state._asdict() | {"schedule": tuple(state.schedule), "identity": self.identity}
        archive.write(self.path, "checkpoint", *encode(stored))

    def refuse_another(self, difference: str = _CODE) -> None:
        self._refuse(f"is the checkpoint of a run with another {difference}")

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"{os.fspath(self.path)} {reason}, and was left as it is. Repeat the first call to go "
            "on from it, or give `checkpoint` another path."
        )

    def _difference(self, theirs: dict[str, Any]) -> str:
        ours, skipped = self.identity, self._incomparable(theirs)
        self.needs_replay = "host" in skipped or any(ours[n] != theirs.get(n) for n in skipped)
        for name in ("key", "precision", "point set", "set of options or controls", _NUMBERS):
            if name not in skipped and ours[name] != theirs[name]:
                return name
        if any(name not in skipped and ours[name] != theirs[name] for name in ("code", "methods")):
            return _CODE
        if "host" not in skipped:
            for path, part in theirs.get("host", {}).items():
                if ours["host"].get(path) != part:
                    return f"{_CODE} (on the host, {path} differs)"
        old, new = np.asarray(theirs["probe"]), ours["probe"]
        sizes = np.max(abs(np.nan_to_num(new)), axis=1, keepdims=True)
        is_close = old.shape == new.shape and np.allclose(old, new, 0, 1e-3 * sizes, True)
        return "" if is_close else _CODE

    def _incomparable(self, theirs: dict[str, Any]) -> set[str]:
        """The parts that may differ for one and the same call, between two installations."""
        ours, is_version_1 = self.identity, "python" not in theirs
        found = set()
        if ours["jax"] != theirs["jax"]:
            found.add("code")
        if any(ours[name] != theirs.get(name) for name in ("jax", "jaxmc")):
            found.add("methods")
        if (self.holds_our_code or self.callbacks) and ours["jaxmc"] != theirs.get("jaxmc"):
            found.add("code")
        if self.callbacks and ours["python"] != theirs.get("python"):
            found.add("host")
        if is_version_1 and (self.callbacks or self.was_stored_otherwise):
            found |= {"code", _NUMBERS}
        return found


def _laws_in(problem: Problem) -> list[Distribution]:
    def with_parts(law: Distribution) -> list[Distribution]:
        return [law, *(inner for part in law._parts() for inner in with_parts(part))]

    return with_parts(problem.dist) + (with_parts(problem.proposal) if problem.proposal else [])


def _was_stored_otherwise(law: Distribution) -> bool:
    """Whether it held other numbers when format version 1 was written."""
    return isinstance(law, Affine) or getattr(law, "_excess", None) is not None


@functools.cache
def _own_source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _identity(problem: Problem, key_data: Array) -> dict[str, Any]:
    """What must be the same for sums to be continued. An error names the part that is not."""
    nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Traced))
    numbers = [node.arguments if isinstance(node, Traced) else node for node in nodes]
    options = problem.covariance, problem.diagnostics, problem.columns, problem.regressors
    points, strata = problem.points, getattr(problem.points, "strata", None)
    methods = [f for law in _laws_in(problem) if isinstance(law, Foreign) for f in law.closures]
    return {
        "key": _digest(key_data),
        "precision": str(float_dtype()),
        "point set": str((type(points).__name__, points._replicates, strata)),
        "set of options or controls": str(options),
        _NUMBERS: _digest(numbers),
        "jax": jax.__version__,
        "jaxmc": _own_source(),
        "python": "{}.{}".format(*sys.version_info),
        "code": _code_digest(traced_in(problem)),
        "methods": _code_digest(methods) if methods else None,
        "probe": np.asarray(_probe(problem, key_data)),
    }


@jax.jit
def _probe(problem: Problem, key_data: Array) -> Array:
    """The first few draws, with their values and log weights."""
    draw = problem.draw_function(2**20, _PROBE_PAIRS)
    x = draw(ChunkPosition(stream_of(key_data), start()), _PROBE_PAIRS).reshape(
        *problem.source.event_shape, -1
    )
    weights = [problem.weight_function()(x)[0][None]] if problem.is_weighted else []
    columns = problem.evaluate(x)
    if problem.is_weighted:
        columns = problem.with_baselines(columns, x, problem.dist._density()(x))
    return jnp.concatenate([x.reshape(-1, x.shape[-1]), columns, *weights])


def _code_digest(functions: list[Any]) -> str:
    return _digest([(np.frombuffer(f.program.digest(), np.uint8), f.constants) for f in functions])


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        array = array.astype(float_dtype()) if array.dtype.kind == "f" else array
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()
