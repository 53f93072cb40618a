"""What must be the same for a checkpoint's sums to be continued.

The parts and their names are stored in the file, so they are part of its format.
"""

import functools
import hashlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.precision import float_dtype
from .._backend.pytrees import PyTree, static_fields
from .._controls.base import TracedControl
from .._controls.stein import SteinTerms
from .._distributions.abilities.optional import optional
from .._distributions.base.distribution import Distribution
from .._distributions.combinators.compound import Compound
from .._distributions.combinators.transformed import Transformed
from .._distributions.custom.adaptive_rejection import AdaptiveRejection
from .._distributions.custom.from_cdf import FromCDF
from .._distributions.custom.from_quantile import FromQuantile
from .._distributions.custom.rejection import Rejection
from .._distributions.interop.foreign import Foreign
from .._distributions.interop.numpyro_model import TracedModelPrior
from .._distributions.paths.brownian_motion import BrownianMotion
from .._distributions.targets.nested_box import NestedBox
from .._distributions.targets.posterior import PosteriorOnItsDraws, TracedPosterior
from .._distributions.targets.unnormalized import TracedUnnormalized
from .._engine.problem import Problem
from .._engine.sampler import ChunkPosition, Sampler
from .._engine.step import evaluation_of, step_function
from .._io.migrations import has_changed_since
from .._io.schema import STORED, STORED_NAMES, ByFields
from .._points.antithetic import SymmetricPairs
from .._points.base import Points
from .._streams.stream import start, stream_of
from .._tracing.closure import Closure
from .._tracing.fingerprint import changed_part, fingerprint
from .._tracing.traced import Traced, traced_in

Identity = dict[str, Any]
CODE = "function or distribution"
_NUMBERS = "set of parameters or `args`"
# An error names the first of these parts that differs.
_NAMED_PARTS = "key", "precision", "point set", "set of options or controls", _NUMBERS
# The probe is the first few pairs of draws of a long run.
_PROBE_PAIRS = 4
_PROBE_RUN = 2**20
# Another CPU may round the probe differently, but not by this share of its size.
_PROBE_TOLERANCE = 1e-3

# Numbers are hashed in the order of the fields in `schema.py`. These classes are not stored by
# their fields, so their order is fixed here.
HASHED_FIELDS: dict[type, tuple[str, ...]] = {
    AdaptiveRejection: (
        "acceptance_rate",
        "log_normalizer",
        "history",
        "_target",
        "_hull",
        "_envelope",
        "_log_envelope_mass",
        "_bounds",
        "_checks",
    ),
    # Its rotation follows from the times, and another CPU may round that differently.
    BrownianMotion: ("times", "cov"),
    Compound: ("prior", "conditional"),
    Foreign: ("arrays",),
    FromCDF: ("_cdf", "low", "high"),
    FromQuantile: ("_icdf", "_isf"),
    NestedBox: ("lower", "upper", "warp"),
    PosteriorOnItsDraws: ("prior", "log_likelihood"),
    Rejection: ("proposal", "log_bound", "acceptance_rate", "_target", "_squeeze", "_survey"),
    SteinTerms: ("target", "centre", "spread"),
    SymmetricPairs: ("partner",),
    TracedControl: ("fn", "mean", "coefficient"),
    TracedModelPrior: ("draw", "log_density", "log_score_density"),
    TracedPosterior: ("prior", "log_likelihood"),
    TracedUnnormalized: ("log_density", "low", "high"),
    Transformed: ("dist", "forward", "inverse"),
}


@optional("_closures")
def _closures_of(law: Distribution) -> list[Closure]:
    """The user's methods that are part of a law's structure, and so are no leaves."""
    return []


def identity_of_run(problem: Problem, key_data: Array) -> Identity:
    """The problem's point set must not have been laid out yet."""
    sampler, integrand = problem.sampler, problem.integrand
    parts = integrand.f, sampler.target, sampler.proposal, integrand.controls, sampler.points
    nodes = list(_in_stored_order(parts))
    functions = [node for node in nodes if isinstance(node, Traced)]
    methods = [closure for law in _laws_in(sampler) for closure in _closures_of(law)]
    points = sampler.points._compilable(_PROBE_RUN, sampler.point_dimension)
    methods += points._closures
    options = problem.covariance, problem.diagnostics, problem.columns, integrand.regressors
    return {
        "key": _digest(key_data),
        "precision": str(float_dtype()),
        "point set": _describe(sampler.points),
        "set of options or controls": str(options),
        _NUMBERS: _digest([node.arguments if isinstance(node, Traced) else node for node in nodes]),
        "jax": jax.__version__,
        "jaxmc": _own_source(),
        "python": "{}.{}".format(*sys.version_info),
        "code": _code_digest(functions),
        "methods": _code_digest(methods) if methods else None,
        # This comes before the probe, which may already change what a host function counts.
        "host": host_fingerprint(problem),
        "probe": np.asarray(_probe(problem.with_sampler(points=points), key_data)),
    }


def host_fingerprint(problem: Problem) -> dict[str, str]:
    functions = traced_in((problem.integrand, problem.sampler))
    return fingerprint([call for function in functions for call in function.program.callbacks])


def incomparable_parts(
    problem: Problem, ours: Identity, theirs: Identity, version: int
) -> set[str]:
    """The parts that may differ for one and the same call, between two installations."""
    functions = traced_in(problem)
    calls_host = any(function.calls_host for function in functions)
    holds_our_code = any(function.program.depends_on_release for function in functions)
    differs = {name: ours[name] != theirs.get(name) for name in ("jax", "jaxmc", "python")}
    found = set()
    if differs["jax"] or (differs["jaxmc"] and (holds_our_code or calls_host)):
        found.add("code")
    if differs["jax"] or differs["jaxmc"]:
        found.add("methods")
    if differs["python"] and calls_host:
        found.add("host")
    if has_changed_since(version, _laws_in(problem.sampler), calls_host):
        found |= {"code", _NUMBERS}
    return found


def difference(ours: Identity, theirs: Identity, skipped: set[str]) -> str:
    """The name of a part that differs, for an error; empty if none does."""
    for name in _NAMED_PARTS:
        if name not in skipped and ours[name] != theirs[name]:
            return name
    if any(name not in skipped and ours[name] != theirs[name] for name in ("code", "methods")):
        return CODE
    if "host" not in skipped and (path := changed_part(theirs.get("host", {}), ours["host"])):
        remedy = "on_host's `version` can vouch for a function"
        return f"{CODE} (on the host, {path} differs or cannot be compared; {remedy})"
    old, new = np.asarray(theirs["probe"]), ours["probe"]
    allowed = _PROBE_TOLERANCE * np.max(abs(np.nan_to_num(new)), axis=1, keepdims=True)
    return "" if old.shape == new.shape and np.allclose(old, new, 0, allowed, True) else CODE


def _hashed_fields(node: object) -> tuple[str, ...] | None:
    cls = type(node)
    entry = STORED.get(STORED_NAMES.get(cls, ""))
    if not isinstance(entry, ByFields) or issubclass(cls, tuple):
        return HASHED_FIELDS.get(cls)
    return tuple(name for name in entry.fields if name not in static_fields(cls))


def _in_stored_order(tree: PyTree) -> Iterator[Any]:
    """The arrays and the traced functions in a pytree, whatever the order of its fields."""

    def is_known(node: object) -> bool:
        return isinstance(node, Traced) or _hashed_fields(node) is not None

    for node in jax.tree.leaves(tree, is_leaf=is_known):
        if (fields := _hashed_fields(node)) is None:
            yield node
        else:
            yield from _in_stored_order([getattr(node, name) for name in fields])


def _laws_in(sampler: Sampler) -> list[Distribution]:
    def with_parts(law: Distribution) -> list[Distribution]:
        return [law, *(inner for part in law._parts() for inner in with_parts(part))]

    return [part for law in (sampler.target, sampler.proposal) if law for part in with_parts(law)]


def _describe(points: Points) -> str:
    stored = (STORED_NAMES[cls] for cls in type(points).__mro__ if cls in STORED_NAMES)
    name = next(stored, type(points).__name__)
    return str((name, points._error_model.replicates, getattr(points, "strata", None)))


@functools.cache
def _own_source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@jax.jit
def _probe(problem: Problem, key_data: Array) -> Array:
    """The first few draws, with their values and log weights."""
    step = step_function(problem, evaluation_of(problem, keeps_logs=True), _PROBE_RUN, _PROBE_PAIRS)
    batch = step(ChunkPosition(stream_of(key_data), start()), _PROBE_PAIRS).flattened()
    draws = batch.draws.reshape(-1, 2 * _PROBE_PAIRS)
    if batch.log_weights is None:
        return jnp.concatenate([draws, batch.values])
    # With the target's density as its divisor, a mixture control is unweighted like the rest.
    scores = problem.sampler.as_sampled(batch.draws)
    values = problem.integrand.with_tuned_controls(batch.values, scores, batch.log_target)
    return jnp.concatenate([draws, values, batch.log_weights[None]])


def _code_digest(functions: Sequence[Traced | Closure]) -> str:
    return _digest([(np.frombuffer(f.program.digest(), np.uint8), f.constants) for f in functions])


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        array = array.astype(float_dtype()) if array.dtype.kind == "f" else array
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()
