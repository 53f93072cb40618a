"""The state of a run to a tolerance, in a file that says which run it belongs to."""

import hashlib
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._estimators.problem import Frame, Place, Problem
from .._estimators.result import Estimate
from .._estimators.sums import Sums
from .._numerics.arrays import float_dtype
from .._points.stream import start, stream_of
from .._tracing.traced import Traced
from . import archive
from .archive import PathLike
from .codec import decode, encode
from .schedule import Schedule

_PROBE_PAIRS = 4


class State(NamedTuple):
    schedule: Schedule
    done: int
    """Units."""
    sums: Sums | None
    frame: Frame | None
    estimate: Estimate | None


class Checkpoint:
    def __init__(self, path: PathLike, problem: Problem, words: Array) -> None:
        self.path, self.identity = path, _identity(problem, words)

    def read(self) -> State | None:
        if not os.path.exists(self.path):
            return None
        kind, content, arrays = archive.read(self.path)
        if kind != "checkpoint":
            self._refuse("was written by `save`, and is no checkpoint")
        with archive.reading(self.path):
            stored = decode(content, arrays, {})
            difference = _difference(self.identity, stored["identity"])
            schedule = Schedule(*map(int, stored["schedule"]))
            state = State(
                schedule, int(stored["done"]), *(stored[name] for name in State._fields[2:])
            )
        if difference:
            self._refuse(f"is the checkpoint of a run with another {difference}")
        return jax.device_get(state)

    def write(self, state: State) -> None:
        stored = state._asdict() | {"schedule": tuple(state.schedule), "identity": self.identity}
        archive.write(self.path, "checkpoint", *encode(stored))

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"{os.fspath(self.path)} {reason}, and was left as it is. Repeat the first call to go "
            "on from it, or give `checkpoint` another path."
        )


def _identity(problem: Problem, words: Array) -> dict[str, Any]:
    """What must be the same for sums to be continued. `_difference` names the parts."""
    nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Traced))
    functions = [node for node in nodes if isinstance(node, Traced)]
    numbers = [node.arguments if isinstance(node, Traced) else node for node in nodes]
    options = problem.covariance, problem.diagnostics, problem.columns, problem.regressors
    points, strata = problem.points, getattr(problem.points, "strata", None)
    return {
        "key": _digest(words),
        "precision": str(float_dtype()),
        "point set": str((type(points).__name__, points._replicates, strata)),
        "set of options or controls": str(options),
        "set of parameters or `args`": _digest(numbers),
        "jax": jax.__version__,
        "code": _digest(
            [(np.frombuffer(f.program.digest(), np.uint8), f.constants) for f in functions]
        ),
        "probe": np.asarray(_probe(problem, words)),
    }


def _difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    for name in [name for name in ours if name not in ("jax", "code", "probe")]:
        if ours[name] != theirs[name]:
            return name
    # Another JAX traces a function differently, and then only its values can be compared.
    same_code = ours["code"] == theirs["code"] or ours["jax"] != theirs["jax"]
    old, new = np.asarray(theirs["probe"]), ours["probe"]
    if same_code and old.shape == new.shape:
        sizes = np.max(abs(np.nan_to_num(new)), axis=1, keepdims=True)
        if np.isclose(old, new, rtol=0, atol=1e-3 * sizes, equal_nan=True).all():
            return ""
    return "function or distribution"


@jax.jit
def _probe(problem: Problem, words: Array) -> Array:
    """The first few draws, with their values and log weights."""
    draw = problem.draw_function(2**20, _PROBE_PAIRS)
    x = draw(Place(stream_of(words), start()), _PROBE_PAIRS).reshape(
        *problem.source.event_shape, -1
    )
    weights = [problem.weight_function()(x)[0][None]] if problem.is_weighted else []
    columns = problem.evaluate(x)
    if problem.is_weighted:
        columns = problem.with_baselines(columns, x, problem.dist._density()(x))
    return jnp.concatenate([x.reshape(-1, x.shape[-1]), columns, *weights])


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        array = array.astype(float_dtype()) if array.dtype.kind == "f" else array
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()
