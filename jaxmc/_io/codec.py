"""Objects as JSON and arrays, and back. Only the classes in `schema.py` are ever built."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.arguments import is_traced
from .._backend.pytrees import assemble
from .._distributions.base.distribution import Distribution
from .._distributions.base.parameters import raise_if_invalid
from .._tracing.traced import Traced
from .archive import DEEPEST, Archive, MissingFunctions
from .migrations import migrated
from .schema import STORED, STORED_NAMES, ByArguments


def encode(root: Any) -> tuple[Any, list[np.ndarray]]:
    """The JSON content for an object, and the arrays that the content refers to by number."""
    arrays: list[np.ndarray] = []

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
        if name := STORED_NAMES.get(kind):
            fields = STORED[name].read_from(node).items()
            return {
                "class": name,
                "fields": {field: visit(x, f"{path}.{field}", depth + 1) for field, x in fields},
            }
        if callable(node):
            label = node.program.name if isinstance(node, Traced) else getattr(node, "__name__", "")
            return {"function": label, "place": path.lstrip(".")}
        raise TypeError(
            f"`save` cannot store the {kind.__name__} at {path.lstrip('.') or 'the top'}. It "
            "stores jaxmc's distributions, Tuned and Estimate, and dicts, lists and tuples of them "
            "and of arrays. For a class of your own, save a dict of its parameters, and save "
            "another library's object with that library."
        )

    return visit(root, "", 0), arrays


def decode(file: Archive, functions: Mapping[str, Callable]) -> Any:
    """The object in a file, with the user's `functions` in place of the stored names."""
    wanted = list(_functions_in(file.content, 0))
    names = [name for name, _ in wanted]
    # Two lambdas share a name, and a module has none, so only their places tell them apart.
    is_shared = {name: not name.isidentifier() and names.count(name) > 1 for name in names}
    is_shared[""] = names.count("") > 1 or "" not in functions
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
            array = file.arrays[node["array"]]
            # NumPy keeps the digits that JAX would drop without x64.
            return (
                jnp.asarray(array)
                if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
                else array
            )
        if "function" in node:
            return functions[keys[node["place"]]]
        if "class" in node:
            fields = {field: visit(value) for field, value in node["fields"].items()}
            return _built(*migrated(node["class"], fields, file.version))
        if "dict" in node:
            return {key: visit(value) for key, value in node["dict"]}
        return (
            tuple(map(visit, node["tuple"])) if "tuple" in node else list(map(visit, node["list"]))
        )

    return visit(file.content)


def _functions_in(node: Any, depth: int) -> Iterator[tuple[str, str]]:
    """The name and place of each stored function. It checks the depth before anything is built."""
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


def _check(law: Distribution) -> None:
    law._check_shapes()
    if not is_traced(law):
        raise_if_invalid(law)


def _for_each_member(build: Callable[[Any], Any], tree: Any) -> Any:
    """`build(tree)`; or, if that fails for what came out of a `vmap`, its `vmap`."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.Array | np.ndarray)}
    try:
        return build(tree)
    except (TypeError, ValueError):
        if len(sizes := {x.shape[:1] for x in arrays.values()}) != 1 or () in sizes:
            raise

    def member(own: dict[int, Any]) -> Any:
        filled = [own.get(*pair) for pair in enumerate(leaves)]
        return _for_each_member(build, jax.tree.unflatten(structure, filled))

    return jax.vmap(member, axis_size=sizes.pop()[0])(arrays)


def _built(name: str, fields: dict[str, Any]) -> Any:
    entry = STORED[name]
    if isinstance(entry, ByArguments):
        try:
            return _for_each_member(lambda fields: entry.cls(**fields), fields)
        except (TypeError, ValueError) as error:
            raise MissingFunctions(f"The functions do not fit the saved {name}: {error}") from error
    if set(fields) != set(entry.fields):
        raise ValueError(f"a {name} has the wrong fields")
    if issubclass(entry.cls, tuple):
        return entry.cls(**fields)
    built: Any = assemble(entry.cls, **fields)
    if isinstance(built, Distribution):
        _for_each_member(_check, built)
    return built
