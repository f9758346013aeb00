"""Conduction on Gmsh meshes, against closed forms."""

from pathlib import Path

import numpy as np
import pytest

import thevopt
from mpi_tests.models.annulus import annulus, gmsh_text
from mpi_tests.models.ngspice import written

RING = Path(__file__).parents[2] / "meshes" / "annulus.msh"


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("quads", [False, True])
def test_the_annulus_converges_at_second_order(comm, shared_path, quads):
    exact, errors = 2 * np.pi / np.log(2), []
    for rings in (3, 6, 12):
        path = written(annulus(rings, quads), shared_path / f"ring{rings}.msh", comm)
        result = thevopt.solve(thevopt.read(path, terminals={"inner": 1, "outer": 0}))
        conductance = thevopt.read(path).equivalent(["inner:outer"]).conductance.item()
        assert result.details["terminals"]["inner"]["current"] == pytest.approx(conductance)
        errors.append(abs(conductance / exact - 1))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.1)
    assert errors[-1] < 1e-3
    assert result.voltages[f"n{6 * 96 + 1}"] == pytest.approx(1 - np.log2(1.5), abs=1e-4)


@pytest.mark.ranks(1, 2)
def test_the_shared_meshes(comm, data):
    for name, port, ohms, tolerance in [
        ("square", "left:right", 1, 1e-9),
        ("box", "front:back", 1, 1e-9),
        ("annulus", "inter:exter", np.log(5) / (2 * np.pi), 0.03),
    ]:
        mesh = thevopt.read(data / f"mesh/{name}.msh", conductivity=["all=4"])
        assert mesh.equivalent([port]).resistance.item() == pytest.approx(ohms / 4, rel=tolerance)
        high, low = port.split(":")
        held = thevopt.read(data / f"mesh/{name}.msh", terminals={high: 3, low: 1}, blocks=4)
        assert thevopt.solve(held).details["power"] == pytest.approx(4 / ohms, rel=tolerance)


@pytest.mark.parametrize(
    ("kind", "first"),
    [(5, [range(8)]), (6, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]])],
    ids=["hexahedra", "wedges"],
)
def test_two_materials_in_series(tmp_path, kind, first):
    points = [(x, y, z) for z in (0, 1, 4) for x, y in [(0, 0), (2, 0), (3, 1), (0, 1)]]
    ends = [("near", 2, 3, [range(4)]), ("far", 2, 3, [range(8, 12)])]
    solids = [("copper", 3, kind, first), ("iron", 3, kind, np.array(first) + 4)]
    (tmp_path / "bar.msh").write_text(gmsh_text(points, ends + solids))
    bar = thevopt.read(tmp_path / "bar.msh", conductivity=["2", "copper=10"])
    assert bar.equivalent(["near:far"]).resistance.item() == pytest.approx((1 / 10 + 3 / 2) / 2.5)


def test_the_default_terminals_are_announced():
    with pytest.warns(thevopt.InputWarning, match="'inner' is at 1 V and 'outer' at 0 V"):
        assert thevopt.solve(thevopt.read(RING)).voltages["inner"] == 1


def test_mistakes(tmp_path):
    for options, message in [
        ({"terminals": ["iner=1"]}, "did you mean 'inner'"),
        ({"terminals": ["inner"]}, "NAME=VOLTS"),
        ({"conductivity": {"ring": -1}}, "must be positive"),
    ]:
        with pytest.raises(thevopt.InputError, match=message):
            thevopt.read(RING, **options)
    corners, edges = (
        [(0, 0, 0), (1, 0, 0), (0, 1, 0)],
        [("a", 1, 1, [[0, 1]]), ("b", 1, 1, [[1, 2]])],
    )
    for text, message in [
        (gmsh_text(corners, [*edges, ("all", 2, 2, [[0, 1, 2]])]), "'a' and 'b' touch"),
        (gmsh_text(corners, [*edges, ("all", 2, 2, [[0, 1, 1]])]), "n1 n2 n2 is flat"),
    ]:
        (tmp_path / "bad.msh").write_text(text)
        with pytest.raises(thevopt.InputError, match=message):
            thevopt.read(tmp_path / "bad.msh").equivalent(["a:b"])
