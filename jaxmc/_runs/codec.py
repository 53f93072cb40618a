"""Objects as JSON and arrays, and back. Only the classes listed here are ever built."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._distributions.base import Distribution, raise_if_invalid
from .._distributions.warped import Component, Gaussian
from .._estimators.controls import BaseControl
from .._estimators.problem import Frame
from .._estimators.quantiles import QuantileEstimate
from .._estimators.result import Estimate, History
from .._estimators.sums import Sums
from .._numerics.extremes import Extremes
from .._numerics.moments import Moments
from .._numerics.pytrees import assemble
from .._points.base import Points
from .._tracing.traced import Traced
from .._tuning.tuned import Tuned
from .archive import DEEPEST, MissingFunctions

_RECORDS = (
    Estimate,
    QuantileEstimate,
    Tuned,
    History,
    Gaussian,
    Component,
    Sums,
    Moments,
    Extremes,
    Frame,
)
_NEVER_STORED = ("Target", "Scores", "Record", "Foreign")
_NEW_IN_VERSION_2 = ("_excess",)
"""Fields that are None in the objects of older files."""
# Laws that hold functions are stored as the arguments of their constructors.
_ARGUMENTS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "Transformed": lambda d: {"dist": d.dist, "forward": d.forward, "inverse": d.inverse},
    "Compound": lambda d: {"prior": d.prior, "conditional": d.conditional},
    "FromQuantile": lambda d: {"icdf": d._icdf, "isf": d._isf},
    "FromCDF": lambda d: {"cdf": d._cdf, "low": d.low, "high": d.high},
    "Rejection": lambda d: {
        "log_density": d._target,
        "proposal": d.proposal,
        "log_bound": d.log_bound,
        "log_squeeze": d._squeeze,
    },
    "Unnormalized": lambda d: {
        "log_density": d.log_density,
        "low": d._named.present(d.low) if d._named else d.low,
        "high": d._named.present(d.high) if d._named else d.high,
        "shape": d._named.describe("shape") if d._named else d.shape,
    },
    "AdaptiveRejection": lambda d: {
        "log_density": d._target,
        "low": d._bounds[0],
        "high": d._bounds[1],
    },
}


def _classes() -> dict[str, Any]:
    def descendants(base: Any) -> Iterator[Any]:
        for child in base.__subclasses__():
            yield from (child, *descendants(child))

    found = (cls for base in (Distribution, BaseControl, Points) for cls in descendants(base))
    own: list[Any] = [
        cls
        for cls in found
        if cls.__module__.startswith("jaxmc.") and dataclasses.is_dataclass(cls)
    ]
    return {cls.__name__: cls for cls in (*own, *_RECORDS) if cls.__name__ not in _NEVER_STORED}


def _field_names(cls: Any) -> tuple[str, ...]:
    return cls._fields if issubclass(cls, tuple) else tuple(f.name for f in dataclasses.fields(cls))


def encode(root: Any) -> tuple[Any, list[np.ndarray]]:
    arrays: list[np.ndarray] = []
    classes = _classes()

    def visit(node: Any, path: str, depth: int) -> Any:
        if depth > DEEPEST:
            raise ValueError(f"A jaxmc file nests at most {DEEPEST} levels. Flatten this object.")
        if isinstance(node, jax.core.Tracer):
            raise TypeError("`save` writes a file, so it cannot run under jit, vmap or grad.")
        if isinstance(node, jax.Array | np.ndarray | np.generic) and node.dtype.kind in "biufc":
            arrays.append(np.asarray(node))
            return {"array": len(arrays) - 1}
        kind = type(node)
        if node is None or kind in (bool, int, str) or (kind is float and math.isfinite(node)):
            return node
        if kind is float:
            return visit(np.float64(node), path, depth)
        if kind in (list, tuple):
            return {
                kind.__name__: [visit(x, f"{path}[{i}]", depth + 1) for i, x in enumerate(node)]
            }
        if kind is dict and all(type(key) in (str, int) for key in node):
            return {"dict": [[k, visit(x, f"{path}[{k!r}]", depth + 1)] for k, x in node.items()]}
        if classes.get(name := kind.__name__) is kind:
            own = (
                _ARGUMENTS[name](node)
                if name in _ARGUMENTS
                else {n: getattr(node, n) for n in _field_names(kind)}
            )
            return {
                "class": name,
                "fields": {n: visit(x, f"{path}.{n}", depth + 1) for n, x in own.items()},
            }
        if callable(node):
            label = node.program.name if isinstance(node, Traced) else getattr(node, "__name__", "")
            return {"function": label, "place": path.lstrip(".")}
        raise TypeError(
            f"`save` cannot store the {kind.__name__} at {path.lstrip('.') or 'the top'}. It "
            "stores jaxmc's distributions, Tuned and Estimate, and dicts, lists and tuples of them "
            "and of arrays. Save another library's object with that library."
        )

    return visit(root, "", 0), arrays


def decode(root: Any, arrays: list[np.ndarray], functions: Mapping[str, Callable]) -> Any:
    classes, wanted = _classes(), list(_functions_in(root, 0))
    names = [name for name, _ in wanted]
    # Two lambdas share a name, so only their places tell them apart.
    is_shared = {name: not name.isidentifier() and names.count(name) > 1 for name in names}
    keys = {
        place: place if place in functions or is_shared[name] else name for name, place in wanted
    }
    if missing := [key for key in dict.fromkeys(keys.values()) if key not in functions]:
        example = ", ".join(f"{key!r}: ..." for key in missing)
        raise MissingFunctions(f"A file holds no code. Give load the functions={{{example}}}.")

    def visit(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "array" in node:
            array = arrays[node["array"]]
            # NumPy keeps the digits that JAX would drop without x64.
            return (
                jnp.asarray(array)
                if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
                else array
            )
        if "function" in node:
            return functions[keys[node["place"]]]
        if "class" in node:
            return _built(classes[node["class"]], {n: visit(x) for n, x in node["fields"].items()})
        if "dict" in node:
            return {key: visit(value) for key, value in node["dict"]}
        return (
            tuple(map(visit, node["tuple"])) if "tuple" in node else list(map(visit, node["list"]))
        )

    return visit(root)


def _functions_in(node: Any, depth: int) -> Iterator[tuple[str, str]]:
    """Their names and places. It also checks the depth, before anything is built."""
    if depth > DEEPEST:
        raise RecursionError
    if isinstance(node, dict):
        if "function" in node:
            yield node["function"], node["place"]
        children = [*node.get("fields", {}).values(), *(value for _, value in node.get("dict", ()))]
        for child in (*children, *node.get("list", ()), *node.get("tuple", ())):
            yield from _functions_in(child, depth + 1)
    elif isinstance(node, list):
        raise ValueError("a list has no tag")


def _built(cls: Any, fields: dict[str, Any]) -> Any:
    if cls.__name__ in _ARGUMENTS:
        try:
            return cls(**fields)
        except (TypeError, ValueError) as error:
            raise MissingFunctions(
                f"The functions do not fit the saved {cls.__name__}: {error}"
            ) from error
    if issubclass(cls, tuple) or cls in _RECORDS:
        return cls(**fields)
    fields = {name: None for name in _NEW_IN_VERSION_2 if name in _field_names(cls)} | fields
    if set(fields) != set(_field_names(cls)):
        raise ValueError(f"a {cls.__name__} has the wrong fields")
    built = assemble(cls, **fields)
    if isinstance(built, Distribution):
        built._check_shapes()
        raise_if_invalid(built)
    return built
