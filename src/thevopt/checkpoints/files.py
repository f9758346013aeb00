"""The files of a checkpoint folder.

`checkpoint.json` names a subfolder with one NumPy archive per rank, and holds their checksums
and its own. Replacing that one file is what makes a new checkpoint count.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import re
import shutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from thevopt.errors import InputError
from thevopt.formats.text import atomic_writer, reason

MANIFEST = "checkpoint.json"
FORMAT = "thevopt checkpoint"
VERSION = 1
_GENERATION = re.compile(r"iterate-\d+-[0-9a-f]{8}")
_LEFT_OVER = re.compile(rf"\.{MANIFEST}\.[0-9a-f]+\.part")


def new_generation(folder: Path, iteration: int) -> Path:
    """Make the subfolder of a new checkpoint."""
    generation = folder / f"iterate-{iteration}-{os.urandom(4).hex()}"
    try:
        generation.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"cannot be written: {reason(error)}", folder) from None
    return generation


def remove_stale(folder: Path, current: str | None) -> None:
    """Delete earlier and unfinished checkpoints, and nothing else that the folder holds."""
    with suppress(OSError):
        for path in folder.iterdir():
            if _GENERATION.fullmatch(path.name) and path.name != current:
                shutil.rmtree(path, ignore_errors=True)
            elif _LEFT_OVER.fullmatch(path.name):
                path.unlink()


def shard_path(generation: Path, rank: int) -> Path:
    return generation / f"rank-{rank}.npz"


def write_shard(path: Path, arrays: Mapping[str, Any]) -> str:
    """Write arrays through to the disk, and return the file's checksum."""
    try:
        # Written straight to a full disk, the archive would complain again when it is collected.
        np.savez(archive := io.BytesIO(), **arrays)
        with path.open("xb") as stream:
            stream.write(archive.getbuffer())
            stream.flush()
            os.fsync(stream.fileno())
        _sync(path.parent)
        return hashlib.sha256(archive.getbuffer()).hexdigest()
    except OSError as error:
        raise InputError(f"cannot be written: {reason(error)}", path.parent.parent) from None


def read_shard(path: Path, checksum: str) -> dict[str, np.ndarray]:
    try:
        if _checksum(path) != checksum:
            raise damaged(path, "its checksum is wrong")
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except OSError as error:
        raise damaged(path, reason(error)) from None
    except zipfile.BadZipFile:
        raise damaged(path, "it is not a NumPy archive") from None


def write_manifest(folder: Path, contents: Mapping[str, Any]) -> None:
    whole = {"format": FORMAT, "version": VERSION, **contents}
    with atomic_writer(folder / MANIFEST) as stream:
        stream.write(json.dumps({**whole, "checksum": _digest(whole)}) + "\n")
    _sync(folder)


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """Return what a folder's checkpoint says of itself, or None if there is none."""
    path = folder / MANIFEST
    try:
        whole = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except NotADirectoryError:
        raise InputError("is a file, but checkpoints are kept in a folder", folder) from None
    except OSError as error:
        raise InputError(f"cannot be read: {reason(error)}", path) from None
    except (ValueError, RecursionError):
        raise damaged(path, "it is not JSON") from None
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        raise InputError("is not a checkpoint of thevopt", path)
    if whole.get("version") != VERSION:
        cause = f"has version {whole.get('version')!r}, and this thevopt reads version {VERSION}"
        raise InputError(cause, path)
    if whole.pop("checksum", None) != _digest(whole):
        raise damaged(path, "its checksum is wrong")
    return whole


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"the checkpoint is damaged ({cause}); start afresh in another folder", path)


def _digest(contents: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()


def _checksum(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as stream:
        while piece := stream.read(1 << 20):
            digest.update(piece)
    return digest.hexdigest()


def _sync(folder: Path) -> None:
    """Make a folder's new names survive a power cut. Some file systems cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
