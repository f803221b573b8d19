"""Atomic file writes, and the versioned, pickle-free archive that holds an agent."""

import contextlib
import glob
import io
import json
import os
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from edp_gym.errors import ModelError, describe, shown, warn

PathLike: TypeAlias = str | os.PathLike[str]
AGENT_FORMAT, AGENT_VERSION = "edp-gym agent", 8


class FileInUseError(PermissionError):
    """The content was written beside the file that it should have replaced."""


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace `path` in one step, so that a crash or a full disk leaves the old file intact."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _replace(path, temporary)
    finally:
        temporary.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Those that killed writers of `path` left. A live writer's has changed in the last minute."""
    with contextlib.suppress(OSError):
        for draft in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            if draft.stat().st_mtime < time.time() - 60:
                draft.unlink()


def _replace(path: Path, temporary: Path) -> None:
    """Rename with retries, since Windows cannot replace a file that another program has open."""
    for pause in (0.02, 0.1, 0.4):
        try:
            temporary.replace(path)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    temporary.replace(spare := path.with_stem(f"{path.stem}-new"))
    raise FileInUseError(
        f"{path} cannot be replaced, probably since another program has it open. Close it there. "
        f"The new content is in {spare}"
    )


def write_or_warn(path: PathLike, content: bytes | str) -> None:
    """Write an output that can be made again, and only warn if the file is locked."""
    try:
        write_atomically(path, content)
    except FileInUseError as error:
        warn(f"{error}.")


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def require_format(header: Any, name: str, newest: int, source: object) -> None:
    """Refuse a stored header of another format, or of a version later than `newest`."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise ModelError(f"{source} is not an {name} file.")
    if not isinstance(header.get("version"), int) or header["version"] > newest:
        raise ModelError(
            f"{source} has format version {header.get('version')!r}, and this edp-gym reads up "
            f"to version {newest}. Upgrade edp-gym."
        )


def write_json(path: PathLike, name: str, version: int, content: dict[str, Any]) -> None:
    document = {"format": name, "version": version, **content}
    write_atomically(path, json.dumps(document, indent=1, default=repr) + "\n")


def read_json(path: PathLike, name: str, newest: int) -> dict[str, Any]:
    try:
        document: dict[str, Any] = json.loads(read_bytes(path))
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ModelError(f"{path} is cut off or damaged ({error}).") from None
    require_format(document, name, newest, path)
    return document


def storable(value: Any) -> bool:
    """Whether `pack` can hold the value."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and storable(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(storable, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufU"
    return value is None or isinstance(value, str | int | float)


def pack(content: dict[str, Any]) -> bytes:
    """An .npz with `content` as JSON under "header", and each array in it under its own name."""
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype == object:
            raise ModelError(f"Cannot save {shown(value)}: only numbers, text and arrays are.")
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"$array": name}

    header = {"format": AGENT_FORMAT, "version": AGENT_VERSION, **content}
    text = json.dumps(header, default=set_aside)
    buffer = io.BytesIO()
    # Deflate is slow on large arrays of floats and gains little there.
    small = sum(array.nbytes for array in arrays.values()) < 2**24
    save: Callable[..., None] = np.savez_compressed if small else np.savez
    save(buffer, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)
    return buffer.getvalue()


def unpack(data: bytes, source: object) -> dict[str, Any]:
    try:
        if not data.startswith(b"PK"):
            raise zipfile.BadZipFile("not a zip archive")
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            content: dict[str, Any] = json.loads(
                archive["header"].tobytes(),
                object_hook=lambda item: archive[item["$array"]] if "$array" in item else item,
            )
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
        *(KeyError, ValueError, RuntimeError, AttributeError),
    ) as error:
        raise ModelError(
            f"{source} is cut off, damaged, or not an agent saved by edp-gym "
            f"({describe(error)}). Load a file that agent.save() wrote."
        ) from None
    require_format(content, AGENT_FORMAT, AGENT_VERSION, source)
    return content
