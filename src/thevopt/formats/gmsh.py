"""Reading Gmsh meshes, through meshio."""

from __future__ import annotations

import contextlib
import importlib
import io
import re
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError, InputWarning
from thevopt.formats.text import parse_number, quoted, read_text

#: Each shape's dimension and corners.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
#: meshio makes a table as long as the largest node number, however few the nodes are.
_LARGEST_NODE = 100_000_000
_BINARY = re.compile(rb"\s*\$MeshFormat\s+\S+\s+1\s")


@dataclass(frozen=True)
class Cells:
    """Elements of one shape."""

    shape: str
    #: (elements, corners)
    corners: Integers
    #: The elements in each named region.
    regions: Mapping[str, Integers]


@dataclass(frozen=True)
class Mesh:
    points: Floats
    #: The elements of the highest dimension.
    cells: Sequence[Cells]
    #: The points of each physical group of a lower dimension, by its name or else its number.
    boundaries: Mapping[str, Integers]


def read_mesh(path: Path) -> Mesh:
    raw = _parsed(path)
    shapes = [block.type.rstrip("0123456789") for block in raw.cells]
    if unknown := sorted(set(shapes) - SHAPES.keys()):
        raise InputError(f"has {unknown[0]} elements, which are not supported", path)
    top = max((SHAPES[shape][0] for shape in shapes), default=0)
    if top == 0:
        raise InputError("has no elements", path)
    if not np.isfinite(raw.points).all():
        raise InputError("has a coordinate that is not a finite number", path)
    if shapes != [block.type for block in raw.cells]:
        cause = "has elements of higher order; only their corners are used"
        warnings.warn(InputWarning(cause, path), stacklevel=2)
    cells, boundaries = [], dict[str, list[Integers]]()
    for index, (shape, block) in enumerate(zip(shapes, raw.cells, strict=True)):
        dimension, count = SHAPES[shape]
        corners = np.asarray(block.data[:, :count], np.int64)
        if corners.size and not 0 <= corners.min() <= corners.max() < len(raw.points):
            raise InputError("has an element with a node that is not defined", path)
        named = _groups(raw, index, dimension)
        if dimension == top:
            cells.append(Cells(shape, corners, named))
            continue
        for name, members in named.items():
            boundaries.setdefault(name, []).append(corners[members].ravel())
    merged = {name: np.unique(np.concatenate(parts)) for name, parts in boundaries.items()}
    return Mesh(np.asarray(raw.points, np.float64), cells, merged)


def _groups(raw: Any, index: int, dimension: int) -> dict[str, Integers]:
    """Return the physical groups in one block of elements. From format 4.1 on they may overlap."""
    names = {int(tag): name for name, (tag, dim) in raw.field_data.items() if dim == dimension}
    physical = raw.cell_data.get("gmsh:physical", [])
    tags = physical[index] if len(physical) == len(raw.cells) else np.zeros(0, np.int64)
    found = {names.get(t, str(t)): np.flatnonzero(tags == t) for t in np.unique(tags).tolist() if t}
    for name in set(names.values()) & raw.cell_sets.keys():
        members = raw.cell_sets[name][index]
        if members is not None and len(members):
            found[name] = np.asarray(members, np.int64)
    return dict(sorted(found.items()))


def _parsed(path: Path) -> Any:
    """Give meshio a binary file as it is, and a text file decompressed and decoded."""
    try:
        gmsh = importlib.import_module("meshio.gmsh")
    except ImportError:
        raise InputError("reading a Gmsh mesh needs meshio: pip install meshio", path) from None
    with tempfile.TemporaryDirectory() as folder:
        source = path
        if not _is_binary(path):
            lines = [line for line in map(str.strip, read_text(path).split("\n")) if line]
            _check_sections(lines, path)
            _check_node_numbers(lines, path)
            source = Path(folder, "mesh.msh")
            source.write_text("\n".join([*lines, ""]), "utf-8")
        try:
            # meshio prints its complaints, and NumPy warns of text that is not a number.
            with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return gmsh.read(source)
        except Exception as error:  # meshio fails on a damaged file in many ways.
            reason = str(error).split("\n")[0][:100] or type(error).__name__
            raise InputError(f"is damaged, or not a Gmsh mesh (meshio: {reason})", path) from None


def _is_binary(path: Path) -> bool:
    if not path.is_file():
        return False
    with contextlib.suppress(OSError), path.open("rb") as stream:
        return bool(_BINARY.match(stream.read(64)))
    return False


def _check_node_numbers(lines: Sequence[str], path: Path) -> None:
    """Look at the count, and at the numbers: alone on a line, or before three coordinates."""
    apart = any(line.startswith("4.1 ") for line in lines[:5])
    for line in lines[lines.index("$Nodes") + 1 : lines.index("$EndNodes")]:
        words = line.split()
        number = words[0] if len(words) == 1 or (len(words) == 4 and not apart) else ""
        if len(number) > 2 and parse_number(number, path) > _LARGEST_NODE:
            raise InputError(f"the node number {quoted(number)} is above {_LARGEST_NODE:,}", path)


def _check_sections(lines: Sequence[str], path: Path) -> None:
    marks = [line for line in lines if line[0] == "$"]
    for section in ("MeshFormat", "Nodes", "Elements"):
        if f"${section}" not in marks or f"$End{section}" not in marks:
            raise InputError(f"has no complete ${section} section; it may be cut short", path)
