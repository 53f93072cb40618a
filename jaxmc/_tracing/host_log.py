"""A file of every evaluation of a host function, so that none is made twice.

docs/files.md has the format. The file only ever grows, so a crash can spoil its last line alone.
"""

import hashlib
import json
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .fingerprint import fingerprint

FORMAT, VERSION = "jaxmc-log", 1
_START = json.dumps({"format": FORMAT})[:-1].encode()
_THIS_PROCESS = -1


class Record(NamedTuple):
    value: np.ndarray
    source: int
    """The line of the header that describes the function which gave it."""


class EvaluationLog:
    def __init__(self, path: Any, fn: Callable, shape: tuple[int, ...], kind: np.dtype) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"on_host: `log` must be the path of a file; got {path!r}.")
        self.path, self._kind = os.path.abspath(path), kind
        self._parts = fingerprint([fn], skips_empty=True)
        self._header: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "shape": list(shape),
            "dtype": kind.name,
            "function": self._parts,
        }
        self._records: dict[str, Record] = {}
        self.trusted = {_THIS_PROCESS}
        """The sources that are known to be the present function."""
        self._lock, self._size_after_writing = threading.Lock(), -1
        # Opening it to append shows now, and not after hours of work, that it can be written.
        with open(self.path, "a+b") as file:
            file.seek(0)
            self._read(file.read())

    def find(self, inputs: str) -> Record | None:
        return self._records.get(inputs)

    def add(self, inputs: Sequence[str], values: Sequence[np.ndarray]) -> None:
        """They are on the disk when this returns."""
        lines = [
            f'{text[:-1]}, "value": {json.dumps(self._as_list(value))}}}\n'
            for text, value in zip(inputs, values, strict=True)
        ]
        with self._lock, open(self.path, "a+b") as file:
            # Unless the last lines are this object's own, they may be another function's, or cut.
            if (size := file.seek(0, os.SEEK_END)) != self._size_after_writing:
                file.seek(max(size - 1, 0))
                is_cut = file.read(1) not in (b"", b"\n")
                lines.insert(0, "\n" * is_cut + json.dumps(self._header) + "\n")
            file.write("".join(lines).encode())
            file.flush()
            os.fsync(file.fileno())
            self._size_after_writing = file.tell()
            for text, value in zip(inputs, values, strict=True):
                self._records[text] = Record(value, _THIS_PROCESS)

    def _read(self, content: bytes) -> None:
        lines = content.split(b"\n")
        if content and not (lines[0] and _START.startswith(lines[0][: len(_START)])):
            raise ValueError(f"{self.path} is not a log of jaxmc.on_host. Give another path.")
        source = 0
        for number, line in enumerate(lines):
            try:
                entry = json.loads(line)
                if "format" not in entry:
                    value = self._as_array(entry.pop("value"))
                    self._records[json.dumps(entry)] = Record(value, source)
                    continue
            except (ValueError, KeyError, TypeError, AttributeError):
                # The line was cut off. If it was a header, what follows has an unknown source.
                source = number
                continue
            self._check(entry)
            source = number
            if entry["function"].items() <= self._parts.items():
                self.trusted.add(source)

    def _check(self, header: dict[str, Any]) -> None:
        if header["version"] > VERSION:
            raise ValueError(
                f"{self.path} is a log of version {header['version']}, and this jaxmc reads up to "
                f"{VERSION}. Upgrade jaxmc."
            )
        if any(header[name] != self._header[name] for name in ("shape", "dtype")):
            raise ValueError(
                f"{self.path} holds values of {header['dtype']} and shape "
                f"{tuple(header['shape'])}, so it is another function's log. Give another path."
            )

    def _as_list(self, value: np.ndarray) -> Any:
        is_complex = self._kind.kind == "c"
        return (np.stack([value.real, value.imag], axis=-1) if is_complex else value).tolist()

    def _as_array(self, value: Any) -> np.ndarray:
        if self._kind.kind == "c":
            value = np.array(value, float).view(complex)[..., 0]
        return np.array(value, self._kind).reshape(self._header["shape"])


def describe_inputs(x: Any, args: tuple) -> list[str]:
    """For each draw of a batch, the JSON by which the log knows it."""
    leaves, structure = jax.tree.flatten(x)
    shared = {}
    if args:
        parts = json.dumps(fingerprint([args])).encode()
        shared["args"] = hashlib.sha256(parts).hexdigest()[:16]
    draws = zip(*(leaf.tolist() for leaf in leaves), strict=True)
    return [json.dumps({"x": _as_json(structure, draw)} | shared) for draw in draws]


def _as_json(structure: Any, leaves: Sequence[Any]) -> Any:
    """The draw as JSON reads it back. Where JSON has no form for its pytree, a flat list."""
    try:
        return json.loads(json.dumps(jax.tree.unflatten(structure, leaves)))
    except TypeError:
        return json.loads(json.dumps(leaves, default=repr))
