"""Gmsh files: each format against meshio, which writes them, and each kind of damage."""

import gzip
import random
from pathlib import Path

import numpy as np
import pytest

from mpi_tests.formats.samples import GMSH
from thevopt import InputError, InputWarning
from thevopt.formats.gmsh import read_mesh

RING = Path(__file__).parents[2] / "meshes" / "annulus.msh"
#: A second-order triangle in two regions. Its edge has parametric nodes, with a huge number.
MODERN = """\
$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
1 7 "près de"
2 8 "sheet"
$EndPhysicalNames
$Entities
0 2 1 0
1 0 0 0 1 0 0 1 -7 0
2 0 0 0 0 1 0 0 0
1 0 0 0 1 1 0 2 8 9 2 1 -2
$EndEntities
$Nodes
2 6 1 9000000000
1 1 1 2
9000000000
2
0 0 0 0
1 0 0 1
2 1 0 4
3
4
5
6
0 1 0
0.5 0 0
0.5 0.5 0
0 0.5 0
$EndNodes
$Elements
3 3 1 3
1 1 1 1
1 9000000000 2
1 2 1 1
2 3 9000000000
2 1 9 1
3 9000000000 2 3 4 5 6
$EndElements
"""


def read(tmp_path, data):
    (tmp_path / "a.msh").write_bytes(data)
    return read_mesh(tmp_path / "a.msh")


def written_by_meshio(tmp_path, version, binary):
    meshio = pytest.importorskip("meshio")
    mesh = meshio.gmsh.read(RING)
    if version == "4.1":
        # The inner edges, the outer ones and the triangles become one entity each.
        (edges, triangles), tags = mesh.cells, mesh.cell_data["gmsh:physical"]
        cells = [("line", edges.data[tags[0] == tag]) for tag in (1, 2)] + [triangles]
        tags = [np.full(len(cells[k][1]), k + 1) for k in (0, 1)] + [tags[1]]
        entities = np.tile([2, 3], (len(mesh.points), 1))
        entities[cells[0][1]], entities[cells[1][1]] = (1, 1), (1, 2)
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        mesh = meshio.Mesh(mesh.points, cells, {"gmsh:dim_tags": entities}, data, mesh.field_data)
    meshio.gmsh.write(tmp_path / "ring.msh", mesh, version, binary=binary)
    return mesh, (tmp_path / "ring.msh").read_bytes()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_what_meshio_writes_is_read_and_its_mutations_are_survived(tmp_path, version, binary):
    expected, data = written_by_meshio(tmp_path, version, binary)
    mesh = read(tmp_path, gzip.compress(data))
    (cells,) = mesh.cells
    assert mesh.points[cells.corners] == pytest.approx(expected.points[expected.cells[-1].data])
    assert len(cells.regions["ring"]) == len(cells.corners)
    for name, radius in (("inner", 1.0), ("outer", 2.0)):
        on_circle = np.isclose(np.linalg.norm(mesh.points, axis=1), radius)
        assert mesh.boundaries[name].tolist() == np.flatnonzero(on_circle).tolist()
    rng, refused = random.Random(0), 0
    heads = [data.index(name) for name in (b"$MeshFormat", b"$EndPhysicalNames", b"$Elements")]
    for _ in range(100):
        changed = bytearray(data)
        changed[rng.choice(heads) + rng.randrange(300)] = rng.choice(b"\0\1\x7f\xff 09-\n")
        try:
            read(tmp_path, changed)
        except InputError:
            refused += 1
    assert refused > 20


def test_entities_parametric_nodes_and_sparse_numbers(tmp_path):
    with pytest.warns(InputWarning, match="only their corners"):
        mesh = read(tmp_path, MODERN.encode())
    (cells,) = mesh.cells
    assert mesh.points[cells.corners].tolist() == [[[0, 0, 0], [1, 0, 0], [0, 1, 0]]]
    assert {name: list(each) for name, each in cells.regions.items()} == {"sheet": [0], "9": [0]}
    assert {name: list(each) for name, each in mesh.boundaries.items()} == {"près de": [0, 1]}


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (GMSH, "$EndElements\n", "", r":17: \$Elements has no .* cut short"),
        (GMSH, "2 2.5 0 0", "2 2,5 0 0", ":13: '2,5' is not a number"),
        (GMSH, "2 2.5 0 0", "2 nan 0 0", ":13: 'nan' is not a number"),
        (GMSH, "2 2.5 0 0", "2 2.5 0", ":13: expected a node's number and three"),
        (GMSH, "2 2.5 0 0", "1 2.5 0 0", "node 1 is defined twice"),
        (GMSH, "$Nodes\n4", "$Nodes\n3", r":15: \$Nodes holds more"),
        (GMSH, "$Elements\n4", "$Elements\n3", ":18: .* declares 3 elements and has 4"),
        (GMSH, "3 3 1 3 4", "3 3 1 4", ":22: this triangle needs 3 nodes"),
        (GMSH, "3 3 1 3 4", "3 3 0 3 4", "element 4 has the node 0, which is not defined"),
        (GMSH, "4 2 2 3 3", "4 7 2 3 3", ":22: pyramids are not supported"),
        (GMSH, "2.2 0 8", "4 0 8", "the format '4'; save it with"),
        (MODERN, "2 1 9 1", "2 1 9 99999999999", r":38: \$Elements holds less"),
        (MODERN, "2 1 9 1", "2 5 9 1", ":38: entity 5 is not in"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_name_their_line(tmp_path, text, old, new, message):
    assert old in text
    with pytest.raises(InputError, match=message):
        read(tmp_path, text.replace(old, new).encode())
