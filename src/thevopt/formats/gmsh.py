"""Reading Gmsh meshes of the formats 2.2 and 4.1."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError, InputWarning
from thevopt.formats.gmsh_sections import INT, REAL, SIZE, File, Section, TextSection
from thevopt.formats.text import quoted

#: Each shape's dimension, its element types from the first order up, and its nodes at an order.
_SHAPES: dict[str, tuple[int, Sequence[int], Callable[[int], int]]] = {
    "vertex": (0, [15], lambda _: 1),
    "line": (1, [1, 8, 26, 27, 28, *range(62, 67)], lambda p: p + 1),
    "triangle": (2, [2, 9, 21, 23, 25, *range(42, 47)], lambda p: math.comb(p + 2, 2)),
    "quad": (2, [3, 10, 36, 37, 38, *range(47, 52)], lambda p: (p + 1) ** 2),
    "tetra": (3, [4, 11, 29, 30, 31, *range(71, 76)], lambda p: math.comb(p + 3, 3)),
    "wedge": (3, [6, 13, 90, 91, *range(106, 111)], lambda p: (p + 1) * math.comb(p + 2, 2)),
    "hexahedron": (3, [5, 12, *range(92, 99)], lambda p: (p + 1) ** 3),
}
#: Each element type's shape and nodes. The last three have no nodes inside their faces.
_TYPES = {
    kind: (shape, nodes(order))
    for shape, (_, kinds, nodes) in _SHAPES.items()
    for order, kind in enumerate(kinds, 1)
} | {16: ("quad", 8), 17: ("hexahedron", 20), 18: ("wedge", 15)}
_PYRAMIDS = (7, 14, 19)
_NAME = re.compile(r"(\d)\s+(\d{1,18})\s+(.+)")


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


@dataclass(frozen=True)
class _Elements:
    """Elements of one type, as the file numbers them."""

    shape: str
    numbers: Integers
    nodes: Integers
    #: The elements in each physical group.
    groups: Mapping[int, Integers]


def read_mesh(path: Path) -> Mesh:
    file = File(path)
    if file.version.partition(".")[0] == "2":
        (numbers, points), blocks = _nodes_2(file), list(_elements_2(file))
    elif file.version == "4.1":
        (numbers, points), blocks = _nodes_4(file), list(_elements_4(file))
    else:
        cause = f"has the format {quoted(file.version)}; save it with gmsh -format msh41 or msh22"
        raise InputError(cause, path)
    top = max((_SHAPES[block.shape][0] for block in blocks), default=0)
    if top == 0:
        raise InputError("has no elements", path)
    if not np.isfinite(points).all():
        raise InputError("has a coordinate that is not a finite number", path)
    if any(block.nodes.shape[1] > _SHAPES[block.shape][2](1) for block in blocks):
        cause = "has elements of higher order; only their corners are used"
        warnings.warn(InputWarning(cause, path), stacklevel=2)
    names, cells, boundaries = _names(file), [], dict[str, list[Integers]]()
    for block, corners in zip(blocks, _corners(blocks, numbers, path), strict=True):
        dimension, named = _SHAPES[block.shape][0], dict[str, Integers]()
        for tag, members in block.groups.items():
            name = names.get((dimension, tag), str(tag))
            named[name] = np.union1d(named[name], members) if name in named else members
        if dimension == top:
            cells.append(Cells(block.shape, corners, named))
            continue
        for name in sorted(named):
            boundaries.setdefault(name, []).append(corners[named[name]].ravel())
    merged = {name: np.unique(np.concatenate(parts)) for name, parts in boundaries.items()}
    return Mesh(points, cells, merged)


def _corners(blocks: Sequence[_Elements], numbers: Integers, path: Path) -> Iterator[Integers]:
    """Yield each block's corners as places among the nodes."""
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    if not len(ordered):
        raise InputError("has no nodes", path)
    if (twice := np.diff(ordered) == 0).any():
        raise InputError(f"node {ordered[twice.argmax()]} is defined twice", path)
    for block in blocks:
        corners = block.nodes[:, : _SHAPES[block.shape][2](1)]
        places = np.minimum(np.searchsorted(ordered, corners), len(ordered) - 1)
        for row, column in np.argwhere(ordered[places] != corners)[:1]:
            cause = f"element {block.numbers[row]} has the node {corners[row, column]}"
            raise InputError(f"{cause}, which is not defined", path)
        yield order[places]


def _names(file: File) -> dict[tuple[int, int], str]:
    """Return the physical groups' names by their dimension and tag."""
    names = {}
    for line, text in list(file.lines("PhysicalNames"))[1:]:
        match = _NAME.fullmatch(text)
        if match is None:
            raise InputError('expected DIMENSION TAG "NAME"', file.path, line)
        names[int(match[1]), int(match[2])] = match[3].strip("\"'")
    return names


def _unsupported(kind: int) -> str:
    return f"{'pyramids' if kind in _PYRAMIDS else f'elements of type {kind}'} are not supported"


def _type(kind: int, section: Section) -> tuple[str, int]:
    if kind not in _TYPES:
        raise section.error(_unsupported(kind))
    return _TYPES[kind]


def _nodes_2(file: File) -> tuple[Integers, Floats]:
    section = file.section("Nodes")
    nodes = section.numbered_points(section.count())
    section.finish()
    return nodes


def _elements_2(file: File) -> Iterator[_Elements]:
    """An element's first tag is its physical group, or 0 if it is in none."""
    section = file.section("Elements")
    runs = _text_runs(section) if isinstance(section, TextSection) else _binary_runs(section)
    for kind, numbers, tags, nodes in runs:
        order = np.argsort(tags, kind="stable")
        distinct, starts = np.unique(tags[order], return_index=True)
        groups = zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)
        yield _Elements(_TYPES[kind][0], numbers, nodes, {tag: each for tag, each in groups if tag})
    section.finish()


_Runs = Iterator[tuple[int, Integers, Integers, Integers]]


def _text_runs(section: TextSection) -> _Runs:
    """Read lines of a number, a type, a count of tags, the tags and the nodes."""
    count, start = section.count(), section.position
    edges = np.unique(np.append(start, section.firsts[section.firsts > start]))
    if count != len(edges) - 1:
        raise section.error(f"$Elements declares {count:,} elements and has {len(edges) - 1:,}")
    values = section.take(INT, len(section.values) - start)
    firsts, lengths = edges[:-1] - start, np.diff(edges)
    if (lengths < 4).any():
        raise section.error(
            "expected an element's number, type, tags and nodes", edges[lengths.argmin()]
        )
    kinds, tags = values[firsts + 1], values[firsts + 2]
    for first in np.sort(np.unique(kinds, return_index=True)[1]):
        kind = int(kinds[first])
        if kind not in _TYPES:
            raise section.error(_unsupported(kind), edges[first])
        (shape, nodes), rows = _TYPES[kind], np.flatnonzero(kinds == kind)
        for row in rows[(tags[rows] < 0) | (lengths[rows] != 3 + tags[rows] + nodes)][:1]:
            raise section.error(f"this {shape} needs {nodes} nodes after its tags", edges[row])
        places = (firsts + 3 + tags)[rows, None] + np.arange(nodes)
        physical = np.where(tags[rows] > 0, values[firsts[rows] + 3], 0)
        yield kind, values[firsts[rows]], physical, values[places]


def _binary_runs(section: Section) -> _Runs:
    """Read headers of a type, a count and a count of tags, each followed by its elements."""
    left, runs = section.count(), dict[tuple[int, int], list[Integers]]()
    while left > 0:
        kind, count, tags = section.take(INT, 3).tolist()
        if not 0 <= count <= left or tags < 0:
            raise section.error("$Elements is damaged")
        width = 1 + tags + _type(kind, section)[1]
        runs.setdefault((kind, tags), []).append(section.take(INT, count * width))
        left -= count
    for (kind, tags), parts in runs.items():
        rows = np.concatenate(parts).reshape(-1, 1 + tags + _TYPES[kind][1])
        yield kind, rows[:, 0], rows[:, 1] * (tags > 0), rows[:, 1 + tags :]


def _blocks_4(section: Section) -> Iterator[tuple[int, int, int, int]]:
    """Yield each block's dimension, entity, variant and size. The caller reads its content."""
    for _ in range(section.take(SIZE, 4)[0]):
        dimension, entity, variant = section.take(INT, 3).tolist()
        if not 0 <= dimension <= 3:
            raise section.error(f"{dimension} is not a dimension")
        yield dimension, entity, variant, int(section.take(SIZE, 1)[0])
    section.finish()


def _nodes_4(file: File) -> tuple[Integers, Floats]:
    section, numbers, points = file.section("Nodes"), [np.zeros(0, SIZE)], [np.zeros((0, 3))]
    for dimension, _, parametric, count in _blocks_4(section):
        width = 3 + dimension * bool(parametric)
        numbers.append(section.take(SIZE, count))
        points.append(section.take(REAL, count * width).reshape(count, width)[:, :3])
    return np.concatenate(numbers), np.vstack(points)


def _elements_4(file: File) -> Iterator[_Elements]:
    """An element is in all physical groups of its entity."""
    physical, section = dict(_entities(file)), file.section("Elements")
    for dimension, entity, kind, count in _blocks_4(section):
        shape, nodes = _type(kind, section)
        if physical and (dimension, entity) not in physical:
            hint = "; save the mesh without partitions" * file.has("PartitionedEntities")
            raise section.error(f"entity {entity} is not in $Entities{hint}")
        rows = section.take(SIZE, count * (1 + nodes)).reshape(count, 1 + nodes)
        groups = dict.fromkeys(physical.get((dimension, entity), ()), np.arange(count))
        if count:
            yield _Elements(shape, rows[:, 0], rows[:, 1:], groups)


def _entities(file: File) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """Yield each entity's dimension and tag, and its physical groups."""
    if not file.has("Entities"):
        return
    section = file.section("Entities")

    def tags() -> list[int]:
        # A sign gives the orientation.
        return [abs(tag) for tag in section.take(INT, int(section.take(SIZE, 1)[0])).tolist()]

    for dimension, count in enumerate(section.take(SIZE, 4).tolist()):
        for _ in range(count):
            tag = int(section.take(INT, 1)[0])
            section.take(REAL, 6 if dimension else 3)
            yield (dimension, tag), tags()
            if dimension:
                tags()
    section.finish()
