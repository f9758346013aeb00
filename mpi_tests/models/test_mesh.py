"""Grids by their parameters, against ngspice and against their own netlists."""

import numpy as np
import pytest

import thevopt
from mpi_tests.models.ngspice import needs_ngspice, operating_point
from thevopt.models.mesh import Grid
from thevopt.models.mesh_boxes import elimination_order

GRIDS = ["13x9,pitch=4,seed=3", "5x4x6,pitch=3", "8x7,layers=3,pitch=3,supply=1.8", "7x1", "2x2"]


def netlist(spec, folder, comm):
    if comm.rank == 0:
        Grid.parse(spec).write(folder / "grid.sp")
    comm.sum(0)
    return folder / "grid.sp"


@needs_ngspice
@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("spec", GRIDS)
def test_a_grid_matches_ngspice_on_its_netlist(comm, shared_path, spec):
    spec += ",load=0.01"
    path = netlist(spec, shared_path, comm)
    expected = comm.share(operating_point(path.read_text()) if comm.rank == 0 else None)
    current, supply = expected.pop("vdd#branch"), expected.pop("vdd")
    for blocks in (None, 7):
        result = thevopt.solve(thevopt.read(f"grid:{spec}", blocks=blocks))
        found = {k: v for part in comm.allgather(dict(result.voltages)) for k, v in part.items()}
        assert result.status == "optimal"
        assert found == pytest.approx(expected, abs=1e-9)
        assert result.currents["vdd"] == pytest.approx(current, rel=1e-7)
        worst = supply - min(expected.values())
        assert result.details["supply_nets"][0]["worst_drop"] == pytest.approx(worst)
        assert all(each.drop.max() == pytest.approx(worst) for each in result._drop_maps)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("spec", GRIDS)
def test_a_grid_and_its_netlist_have_one_equivalent(comm, shared_path, spec):
    circuit = thevopt.read(netlist(spec, shared_path, comm))
    nodes = np.random.default_rng(0).permutation(circuit._netlist.nodes[1:])[:12].tolist()
    ports = ["n0_0_0:n0_1_0", f"{nodes[0]}:{nodes[1]}", *nodes[2:]]
    expected = circuit.equivalent(ports)
    grid = thevopt.read(f"grid:{spec}", blocks=2 * comm.size - 1)
    found = grid.equivalent(ports)
    assert found.resistance == pytest.approx(expected.resistance, abs=1e-10)
    assert found.open_circuit_voltage == pytest.approx(expected.open_circuit_voltage, abs=1e-10)
    operating = found.loaded(resistance=3)
    voltages = thevopt.solve(grid.loaded(ports, operating.currents)).voltages
    for port, volts in zip(ports, operating.voltages, strict=True):
        assert voltages.get(port, volts) == pytest.approx(volts, abs=1e-9)


def test_drops_far_below_the_supply_keep_their_digits(tmp_path):
    Grid.parse("30x30,resistance=1e-7").write(tmp_path / "thick.sp")
    usual, *thick = (
        thevopt.solve(thevopt.read(name))
        for name in ("grid:30x30", "grid:30x30,resistance=1e-7", tmp_path / "thick.sp")
    )
    for result in thick:
        assert result.status == "optimal"
        assert result.currents["vdd"] == pytest.approx(usual.currents["vdd"], rel=1e-8)


def test_neighbours_in_a_large_uniform_grid_have_half_an_ohm():
    grid = thevopt.read("grid:101x101,spread=0,pitch=101")
    assert grid.equivalent(["n0_49_50:n0_50_50"]).resistance.item() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 7, 12), (5, 3, 4), (2, 1, 33)])
def test_the_elimination_order_is_a_permutation(shape):
    assert sorted(elimination_order(shape)) == list(range(np.prod(shape)))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("10", "is not a grid"),
        ("0x4", "at least 1"),
        ("4x4,layer=2", "did you mean 'layers'"),
        ("4x4,seed=0.5", "whole number"),
        ("4x4,resistance=nan", "positive and finite"),
        ("4x4x4,layers=2", "give only one"),
    ],
)
def test_bad_parameters(spec, message):
    with pytest.raises(thevopt.InputError, match=message):
        thevopt.read(f"grid:{spec}")
