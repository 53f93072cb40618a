"""The file format: an uncompressed zip of one JSON document and NumPy arrays. See docs/files.md."""

import contextlib
import io
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

VERSION = 7
# A damaged file must not exhaust the memory or the stack. docs/files.md states these limits.
MOST_BYTES = 2**30
MOST_JSON_BYTES = 2**24
DEEPEST = 64
_MANIFEST = "jaxmc.json"

PathLike = str | os.PathLike[str]


class Archive(NamedTuple):
    """What a file holds."""

    kind: str
    """Either "object" or "checkpoint"."""
    version: int
    content: Any
    arrays: list[np.ndarray]


def write(path: PathLike, kind: str, content: Any, arrays: list[np.ndarray]) -> None:
    """Replace the file in one step, so that a crash or a full disk leaves the earlier one whole."""
    manifest = json.dumps({"format": "jaxmc", "version": VERSION, "kind": kind, "content": content})
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
        for index, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
    if buffer.tell() > MOST_BYTES or len(manifest) > MOST_JSON_BYTES:
        raise ValueError(f"A jaxmc file holds at most {MOST_BYTES:,} bytes. Save this in parts.")

    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            os.chmod(draft, target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        message = f"{error.strerror}. Nothing was saved, and any earlier file is as it was"
        raise OSError(error.errno, message, os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def remove_drafts(path: PathLike) -> None:
    """Delete the temporary files that a killed writer left beside this one."""
    target = Path(os.path.realpath(path))
    for other in target.parent.glob(".*.????????.tmp"):
        if other.name[1:-13] == target.name:
            other.unlink(missing_ok=True)


def read(path: PathLike) -> Archive:
    name = os.fspath(path)
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MOST_BYTES:
            raise ValueError(f"{name} is larger than a jaxmc file can be, {MOST_BYTES:,} bytes.")
        data = file.read(MOST_BYTES)
    # The manifest comes first, so its name follows the zip's first header.
    if not data.startswith(b"PK") or data[30:40] != _MANIFEST.encode()[: max(len(data) - 30, 0)]:
        raise ValueError(f"{name} is not a jaxmc file, or is empty. Check the path.")
    with reading(path), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        stated_size = sum(member.file_size for member in members)
        if any(member.compress_type for member in members) or stated_size > len(data):
            raise ValueError("its members are compressed or overlap")
        if archive.getinfo(_MANIFEST).file_size > MOST_JSON_BYTES:
            raise ValueError(f"its JSON is over the limit of {MOST_JSON_BYTES:,} bytes")
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] != "jaxmc":
            raise ValueError("it names another format")
        if manifest["version"] <= VERSION:
            arrays = [_as_array(archive.read(f"{index}.npy")) for index in range(len(members) - 1)]
            return Archive(manifest["kind"], manifest["version"], manifest["content"], arrays)
    raise ValueError(
        f"{name} has format version {manifest['version']}, and this jaxmc reads up to {VERSION}. "
        "Upgrade jaxmc."
    )


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a bad file causes into one error."""
    try:
        yield
    except MissingFunctions:
        raise
    except Exception as error:
        cause = (
            f"it nests deeper than {DEEPEST} levels" if isinstance(error, RecursionError) else error
        )
        raise ValueError(
            f"{os.fspath(path)} is cut off, damaged or past a limit ({cause}). Restore it from a "
            "copy, or make it again."
        ) from error


class MissingFunctions(ValueError):
    """The file is sound, but the user's functions were not given or do not fit."""


def _as_array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biufc" or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("an array is not of plain numbers, or not of its stated size")
    array = np.frombuffer(data, dtype, offset=stream.tell()).reshape(
        shape, order="F" if is_fortran else "C"
    )
    return array.astype(dtype.newbyteorder("="))
