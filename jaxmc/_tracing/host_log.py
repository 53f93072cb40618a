"""A file of every evaluation of a host function, so that none is made twice.

docs/files.md has the format. The file only ever grows, so a crash can spoil its last line alone.
"""

import contextlib
import hashlib
import json
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .fingerprint import UNKNOWN, changed_part, fingerprint
from .host_errors import remembered

FORMAT, VERSION = "jaxmc-log", 2
_START = json.dumps({"format": FORMAT})[:-1]


class Record(NamedTuple):
    value: np.ndarray
    source: dict[str, str]
    """The fingerprint of the function that gave it."""


class EvaluationLog:
    def __init__(
        self, path: Any, fn: Callable, shape: tuple[int, ...], kind: np.dtype, version: Any = None
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"on_host: `log` must be the path of a file; got {path!r}.")
        self.path, self._fn, self._kind = os.path.abspath(path), fn, kind
        self._is_vouched_for = version is not None
        self._header: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "shape": list(shape),
            "dtype": kind.name,
            "function_version": "0" if version is None else str(version),
            "function": {},
            "own_state": [],
        }
        self._records: dict[str, Record] = {}
        self._lock, self._written = threading.Lock(), (-1, "")
        self.begin_call()
        # Opening it to append shows now, and not after hours of work, that it can be written.
        with open(self.path, "a+", encoding="utf-8-sig", errors="replace") as file:
            file.seek(0)
            self._read(file.read())

    def begin_call(self) -> None:
        self.confirmed: set[bytes] = set()
        """The values that the function has given in the present call of an estimator."""

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """What the function changes during a batch, such as a count of calls, is no part of it."""
        before = self._header["function"] = fingerprint([self._fn])
        try:
            yield
        finally:
            after = fingerprint([self._fn])
            changed = {path for path, _ in before.items() ^ after.items()}
            known = self._header["own_state"]
            outermost = {x for x in changed if x.rpartition(".")[0] not in changed} - set(known)
            if outermost := {x for x in outermost if changed_part({x: ""}, {}, known)}:
                known += sorted(outermost)
                self.add([], [])

    def find(self, inputs: Sequence[str]) -> list[np.ndarray | None]:
        """The logged values. A NaN may come from an outage, so it counts as missing."""
        records = [self._records.get(text) for text in inputs]
        usable = [x if x and not np.isnan(x.value).any() else None for x in records]
        sources = {id(record.source): record.source for record in usable if record}
        for source in () if self._is_vouched_for else sources.values():
            if part := changed_part(source, self._header["function"], self._header["own_state"]):
                name = part.replace("host[0]", "fn")
                message = (
                    f"on_host: {self.path} may be the log of another function, since {name} "
                    "differs or cannot be compared. If its values still hold, give on_host "
                    "version=0. To start afresh in the same file, give a version that is new to it."
                )
                raise remembered(ValueError(message))
        return [record and record.value for record in usable]

    def add(self, inputs: Sequence[str], values: Sequence[np.ndarray]) -> None:
        """They are on the disk when this returns."""
        lines = [
            f'{text[:-1]}, "value": {json.dumps(self._as_list(value))}}}\n'
            for text, value in zip(inputs, values, strict=True)
        ]
        with self._lock, open(self.path, "a+b") as file:
            # Unless the last lines are this object's own, they may be another function's, or cut.
            size, header = file.seek(0, os.SEEK_END), json.dumps(self._header)
            if (size, header) != self._written:
                file.seek(max(size - 1, 0))
                is_cut = file.read(1) not in (b"", b"\n")
                lines.insert(0, "\n" * is_cut + header + "\n")
            file.write("".join(lines).encode())
            file.flush()
            os.fsync(file.fileno())
            self._written = file.tell(), header
            for text, value in zip(inputs, values, strict=True):
                self._records[text] = Record(value, self._header["function"])

    def _read(self, content: str) -> None:
        lines = content.split("\n")
        if content and not (lines[0] and _START.startswith(lines[0][: len(_START)])):
            raise ValueError(
                f"{self.path} is not a log of jaxmc.on_host, or is not in UTF-8. Give another path."
            )
        header: dict[str, Any] = {}
        for line in lines:
            try:
                entry = json.loads(line)
                if "format" not in entry:
                    record = Record(self._as_array(entry.pop("value")), header["function"])
                    if header.get("function_version", "0") == self._header["function_version"]:
                        self._records[json.dumps(entry)] = record
                    continue
            except (ValueError, KeyError, TypeError, AttributeError):
                # The line was cut off. Whoever wrote next began with a header.
                continue
            self._check(header := entry)
            known = self._header["own_state"]
            known += [path for path in header.get("own_state", ()) if path not in known]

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
        parts = fingerprint([args])
        # Arguments that cannot be compared never match a record.
        text = json.dumps(parts).encode() + os.urandom(16 * (UNKNOWN in parts.values()))
        shared["args"] = hashlib.sha256(text).hexdigest()[:16]
    draws = zip(*(leaf.tolist() for leaf in leaves), strict=True)
    return [json.dumps({"x": _as_json(structure, draw)} | shared) for draw in draws]


def _as_json(structure: Any, leaves: Sequence[Any]) -> Any:
    """The draw as JSON reads it back. Where JSON has no form for its pytree, a flat list."""
    try:
        return json.loads(json.dumps(jax.tree.unflatten(structure, leaves)))
    except TypeError:
        return json.loads(json.dumps(leaves, default=repr))
