"""The files of a block folder: `index.json`, and NumPy archives of blocks with one pattern."""

from __future__ import annotations

import io
import json
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from thevopt.arrays import Integers
from thevopt.errors import InputError
from thevopt.formats.archive import read_archive
from thevopt.formats.text import atomic_writer, read_text
from thevopt.problem.batch import Batch, Entries, Values

FORMAT, VERSION = "thevopt blocks", 1
INDEX = "index.json"
_FILE_NAME = re.compile(r"blocks-[0-9]+-[0-9]+\.npz")
_VECTORS = ("cost", "lower", "upper", "row_lower", "row_upper", "constant")
_MATRICES = ("matrix", "hessian")
_PORTS = ("port_variables", "port_constraints")
_FAULTS = (ValueError, TypeError, KeyError, IndexError, OverflowError, RecursionError, EOFError)


@dataclass(frozen=True)
class File:
    """What the index says of one archive."""

    name: str
    checksum: int
    paths: Integers
    variables: int
    constraints: int
    #: The size of one block, by which blocks are dealt.
    work: int


@dataclass(frozen=True)
class Index:
    name: str
    maximize: bool
    files: Sequence[File]

    @cached_property
    def homes(self) -> dict[tuple[int, ...], File]:
        """The file of each block."""
        return {tuple(path): file for file in self.files for path in file.paths.tolist()}


def is_own(name: str) -> bool:
    """Tell whether a block folder has files of this name."""
    return name == INDEX or bool(_FILE_NAME.fullmatch(name))


def vectors(batch: Batch) -> dict[str, Values]:
    own = {name: getattr(batch, name) for name in _VECTORS}
    return own | {name: getattr(batch, name).values for name in _MATRICES}


def write_batch(path: Path, batch: Batch) -> File:
    arrays: dict[str, Any] = {name: getattr(batch, name) for name in ("weights", *_PORTS)}
    for name, values in vectors(batch).items():
        arrays |= {f"{name}.{part}": array for part, array in vars(values).items()}
    for name in _MATRICES:
        entries = getattr(batch, name)
        arrays |= {f"{name}.rows": entries.rows, f"{name}.columns": entries.columns}
    blocks = batch.naming and [batch.block_name(block) for block in range(batch.count)]
    lists = (batch.variable_names, batch.constraint_names, blocks)
    names = [None if given is None else list(map(str, given)) for given in lists]
    arrays["names"] = np.frombuffer(json.dumps(names).encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    with atomic_writer(path, binary=True) as stream:
        stream.write(buffer.getbuffer())
    work = batch.size + len(batch.matrix) + len(batch.hessian)
    checksum = zlib.crc32(buffer.getbuffer())
    return File(path.name, checksum, batch.paths, batch.variables, batch.constraints, work)


def write_index(folder: Path, index: Index) -> None:
    files = [vars(file) | {"paths": file.paths.tolist()} for file in index.files]
    head = {"format": FORMAT, "version": VERSION, "name": index.name, "maximize": index.maximize}
    with atomic_writer(folder / INDEX) as stream:
        stream.write(json.dumps(head | {"files": files}) + "\n")


def read_index(folder: Path) -> Index:
    path = folder / INDEX
    if not path.is_file():
        raise InputError(
            f"is a folder with neither SMPS files nor a block folder's {INDEX}", folder
        )
    text = read_text(path)
    try:
        given = json.loads(text)
        _require(given["format"] == FORMAT, f"its format is not '{FORMAT}'")
        if given["version"] != VERSION:
            raise InputError(
                f"has version {given['version']}, and this thevopt reads version {VERSION}", path
            )
        index = Index(str(given["name"]), bool(given["maximize"]), [*map(_file, given["files"])])
        homes = index.homes
        _require(len(homes) == sum(len(f.paths) for f in index.files), "a block is listed twice")
        _require(() in homes and all(own[:-1] in homes for own in homes), "a block has no parent")
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(
            f"is damaged: {_cause(error)}", path, getattr(error, "lineno", None)
        ) from None
    return index


def _file(given: Mapping[str, Any]) -> File:
    paths = np.array(given["paths"], np.int32)
    _require(bool(_FILE_NAME.fullmatch(given["name"])), "it names a file that is not its own")
    _require(paths.ndim == 2 and bool((paths >= 0).all()), "paths is not a table of indices")
    sizes = (int(given[key]) for key in ("variables", "constraints", "work"))
    return File(given["name"], int(given["checksum"]), paths, *sizes)


def read_batch(folder: Path, file: File, index: Index) -> Batch:
    path = folder / file.name
    try:
        data = path.read_bytes()
        _require(zlib.crc32(data) == file.checksum, f"its checksum is not the one in {INDEX}")
        batch = _batch(read_archive(io.BytesIO(data)), file)
        _check(batch, file, index)
    except OSError as error:
        raise InputError(f"cannot be read: {(error.strerror or '').lower()}", path) from None
    except _FAULTS as error:
        raise InputError(f"is damaged: {_cause(error)}", path) from None
    return batch


def _batch(archive: Mapping[str, Any], file: File) -> Batch:
    def integers(name: str) -> Integers:
        return archive[name].astype(np.int64, casting="safe")

    def values(name: str) -> Values:
        shared, table = (archive[f"{name}.{part}"].astype(float) for part in ("shared", "table"))
        varying = integers(f"{name}.varying")
        return Values(shared, varying, table) if len(varying) else Values(shared)

    variables, constraints, blocks = json.loads(archive["names"].tobytes())
    names = blocks and dict(zip(map(tuple, file.paths.tolist()), blocks, strict=True))
    fields: dict[str, Any] = {name: values(name) for name in _VECTORS}
    fields |= {name: integers(name).reshape(-1, 2) for name in _PORTS}
    for name in _MATRICES:
        fields[name] = Entries(integers(f"{name}.rows"), integers(f"{name}.columns"), values(name))
    return Batch(
        paths=file.paths,
        weights=archive["weights"].astype(float).reshape(len(file.paths)),
        variable_names=variables,
        constraint_names=constraints,
        naming=names.__getitem__ if names else None,
        **fields,
    )


def _check(batch: Batch, file: File, index: Index) -> None:
    """Check every size and index: the kernel trusts them."""
    n, m = file.variables, file.constraints
    lengths = (n, n, n, m, m, 1, len(batch.matrix), len(batch.hessian))
    for (name, values), length in zip(vectors(batch).items(), lengths, strict=True):
        fits = values.shared.shape == (length,) and _within(values.varying, length)
        fits &= not len(values.varying) or values.table.shape == (batch.count, len(values.varying))
        _require(fits, f"{name} has the wrong shape")
        bad = np.isnan if name.endswith(("lower", "upper")) else lambda a: ~np.isfinite(a)
        _require(not (bad(values.shared).any() or bad(values.table).any()), f"{name} is not finite")
    _require(bool((np.isfinite(batch.weights) & (batch.weights >= 0)).all()), "a weight is wrong")
    width, height = n + len(batch.port_variables), m + len(batch.port_constraints)
    for entries, rows in ((batch.matrix, height), (batch.hessian, width)):
        fits = _within(entries.rows, rows) and _within(entries.columns, width)
        _require(fits and len(entries.rows) == len(entries.columns), "an entry is out of range")
    for names, length in ((batch.variable_names, n), (batch.constraint_names, m)):
        _require(names is None or len(names) == length, "the names do not match the sizes")
    for parent in {tuple(path[:-1]) for path in file.paths.tolist()}:
        ancestors = [index.homes[parent[:depth]] for depth in range(batch.depth)]
        for ports, size in zip(_PORTS, ("variables", "constraints"), strict=True):
            depths, places = getattr(batch, ports).T
            sizes = np.array([getattr(ancestor, size) for ancestor in ancestors], np.int64)
            fits = _within(depths, batch.depth) and _within(places, sizes[depths])
            _require(fits, "a port is not in an ancestor")


def _within(indices: Integers, limit: int | Integers) -> bool:
    return indices.ndim == 1 and bool(((indices >= 0) & (indices < limit)).all())


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _cause(error: Exception) -> str:
    return f"{error} is missing" if isinstance(error, KeyError) else str(error)
