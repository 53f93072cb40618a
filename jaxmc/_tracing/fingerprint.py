"""What a Python function is made of, as digests that another process can compare.

A checkpoint or a log must tell one host function from another, and their values on a few draws may
all be 0.
"""

import argparse
import contextlib
import datetime
import dis
import enum
import functools
import hashlib
import importlib.util
import inspect
import itertools
import numbers
import os
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from .form import is_key

UNKNOWN = "?"
"""The digest of a part that cannot be read, and so must be taken to have changed."""
# A function can reach a whole program through its objects, so the walk stops at this depth,
_DEEPEST = 12
# and after this many parts.
_MOST_PARTS = 4096
# The items of a longer container share one digest, which keeps a checkpoint small.
_MOST_NAMED = 64
_PLAIN = (type(None), numbers.Number, str, bytes, range, slice, np.dtype, enum.Enum, datetime.date)
# Loggers, locks, pools and scratch folders differ at every start, and hold no part of a model.
_TOOLS = frozenset(
    [
        "logging",
        "_thread",
        "threading",
        "concurrent",
        "queue",
        "_queue",
        "multiprocessing",
        "tempfile",
    ]
)
_NAME_LOADS, _ATTRIBUTE_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF"), ("LOAD_ATTR", "LOAD_METHOD")
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprint(callbacks: list[Any]) -> dict[str, str]:
    """A digest for each part: code, and the arguments, variables and attributes that it reads."""
    parts: dict[str, str] = {}
    for index, callback in enumerate(callbacks):
        for path, content in _parts(callback, f"host[{index}]", ()):
            is_last = len(parts) >= _MOST_PARTS
            is_known = content is not None and not is_last
            parts[path] = hashlib.sha256(content or b"").hexdigest()[:16] if is_known else UNKNOWN
            if is_last:
                return parts
    return parts


def changed_part(old: dict[str, str], new: dict[str, str], ignored: Iterable[str] = ()) -> str:
    """The first part that differs or cannot be compared, outside the `ignored`; or else ""."""
    within = tuple(f"{path}." for path in ignored)
    differing = (path for path, digest in old.items() if digest != new.get(path))
    unknown = (path for path, digest in new.items() if digest == UNKNOWN)
    return next((x for x in (*differing, *unknown) if not f"{x}.".startswith(within)), "")


def _parts(value: Any, path: str, within: tuple[int, ...]) -> Iterator[tuple[str, bytes | None]]:
    """`within` are the objects on the way here, which ends cycles. None is for an unknown part."""
    yield path, _own_content(value)
    if id(value) in within:
        return
    children = _children(value)
    if children is None or (children and len(within) >= _DEEPEST):
        yield f"{path}.contents", None
        return
    inner = (
        part
        for name, child in children.items()
        for part in _parts(child, f"{path}.{name}", (*within, id(value)))
    )
    if isinstance(value, list | tuple | dict) and len(value) > _MOST_NAMED:
        contents: list[Any] = [content for _, content in inner]
        yield f"{path}.items", None if None in contents else b"".join(contents)
    else:
        yield from inner


def _own_content(value: Any) -> bytes:
    if isinstance(value, jax.Array) and is_key(value):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biufcSUM":
        return f"{value.dtype}{value.shape}".encode() + np.asarray(value).tobytes()
    if isinstance(value, _PLAIN) or hasattr(value, "__fspath__"):
        return repr(value).encode()
    if isinstance(value, set | frozenset):
        return b"".join(sorted(map(_own_content, value)))
    if isinstance(value, types.CodeType):
        constants = (_own_content(constant) for constant in _flattened(value.co_consts))
        return value.co_code + repr(value.co_names).encode() + b"\0".join(constants)
    if isinstance(value, types.FunctionType) and not _is_installed(value):
        return _own_content(value.__code__)
    if isinstance(value, list | tuple | dict):
        return str(len(value)).encode()
    name = getattr(value, "__qualname__", getattr(value, "__name__", None))
    return (name if isinstance(name, str) else type(value).__qualname__).encode()


def _flattened(constants: tuple) -> Iterator[Any]:
    for constant in constants:
        yield from _flattened(constant) if isinstance(constant, tuple) else (constant,)


def _children(value: Any) -> dict[Any, Any] | None:
    """None if it holds something that cannot be read."""
    if hasattr(type(value), "_fingerprinted_parts"):
        return value._fingerprinted_parts()
    if isinstance(value, functools.partial):
        return {"fn": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.MethodType):
        return {"fn": value.__func__, "self": value.__self__}
    if isinstance(value, types.FunctionType):
        return _read_by(value)
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, dict):
        return {_own_content(key).hex(): item for key, item in value.items()}
    if isinstance(value, property | staticmethod | classmethod):
        return {"fn": value.fget if isinstance(value, property) else value.__func__}
    if isinstance(value, type):
        own = [base for base in reversed(value.__mro__) if not _is_installed(base)]
        members = (item for base in own for item in vars(base).items())
        return {k: v for k, v in members if k == "__call__" or not k.startswith(("__", "_abc"))}
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biufcSUM":
        return {"entries": value.tolist()}
    if isinstance(value, set | frozenset):
        return dict(enumerate(sorted((x for x in value if not isinstance(x, _PLAIN)), key=repr)))
    if inspect.ismodule(value) and not _is_installed(value):
        return {
            k: v for k, v in vars(value).items() if not (k.startswith("__") or inspect.ismodule(v))
        }
    if isinstance(value, (types.ModuleType, jax.Array, np.ndarray, *_PLAIN)):
        return {}
    if hasattr(value, "to_numpy"):
        return {"table": value.to_numpy(), "labels": list(map(list, getattr(value, "axes", ())))}
    return _state_of(value)


def _state_of(value: Any) -> dict[Any, Any] | None:
    """The attributes of an object; or its pickle, if they do not show all that it holds."""
    home = type(value).__module__.partition(".")[0]
    is_namespace = isinstance(value, types.SimpleNamespace | argparse.Namespace)
    is_pythons = home in sys.stdlib_module_names and not is_namespace
    if is_pythons and (home in _TOOLS or hasattr(value, "__fspath__")):
        return {}
    if is_pythons and hasattr(value, "__wrapped__"):
        return {"fn": value.__wrapped__}
    slots = [name for name in getattr(type(value), "__slots__", ()) if hasattr(value, name)]
    attributes = getattr(value, "__dict__", {}) | {name: getattr(value, name) for name in slots}
    parts = {} if is_pythons else {"type": type(value), **attributes}
    # NumPy's other objects hold no model. Each SciPy law has its generator, whose state is random.
    if parts and (slots or hasattr(value, "__dict__") or home == "numpy"):
        return parts
    try:
        return parts | {"pickled": pickle.dumps(value, protocol=5)}
    except Exception:
        return None


def _read_by(function: types.FunctionType) -> dict[str, Any]:
    """Its defaults, and the variables outside it that it names."""
    read: dict[str, Any] = {"defaults": (function.__defaults__, function.__kwdefaults__)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            read[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    if _is_installed(function):
        return read
    steps = list(_instructions(function.__code__))
    names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    read |= {name: function.__globals__[name] for name in sorted(names & set(function.__globals__))}
    read |= {f".{name}": value for name, value in vars(function).items()}
    attributes = {step.argval for step in steps if step.opname in _ATTRIBUTE_LOADS}
    # Of a module that is handed on whole, anything may be read. Of any other, only what is named.
    pairs = itertools.pairwise(steps)
    whole = [
        step.argval
        for step, then in pairs
        if step.opname in _NAME_LOADS and then.opname not in _ATTRIBUTE_LOADS
    ]
    for name, module in list(read.items()):
        if inspect.ismodule(module) and not _is_installed(module) and name not in whole:
            read |= {f"{name}.{a}": vars(module)[a] for a in sorted(attributes & set(vars(module)))}
            read[name] = types.ModuleType(module.__name__)
    for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
        with contextlib.suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec and spec.has_location and not str(spec.origin).startswith(_INSTALLED):
                read[f"import {name}"] = importlib.import_module(name)
    if (names | attributes) & {"environ", "getenv"}:
        texts = (step.argval for step in steps if step.opname == "LOAD_CONST")
        read |= {
            f"${x}": os.environ.get(x) for x in texts if isinstance(x, str) and x.isidentifier()
        }
    return read


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _is_installed(thing: Any) -> bool:
    """Whether it belongs to Python or to a library, and so is known by its name."""
    name = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None)
    file = getattr(sys.modules.get(name or ""), "__file__", None) or ""
    return name in sys.builtin_module_names or (name != "__main__" and file.startswith(_INSTALLED))
