"""The examples of Bertsekas's Section 3, against closed forms."""

from pathlib import Path

import numpy as np
import pytest

import thevopt
from mpi_tests.models.ngspice import deck
from thevopt import Block, Problem
from thevopt.models.equivalent import Equivalent

MESHES = Path(__file__).parents[2] / "meshes"


def subnetwork(arcs, ports, linking):
    """Return problem (24) as a block, in the arcs' currents. Node 0 is the grounded one.

    An arc is (from, to, R, t). A port is (linking variable, node, current leaving per unit).
    """
    tails, heads, resistances, sources = map(np.array, zip(*arcs, strict=True))
    nodes = np.arange(1, max(tails.max(), heads.max()) + 1)[:, None]
    coupling = np.zeros((len(nodes), linking))
    for variable, node, sign in ports:
        coupling[node - 1, variable] = sign
    incidence = (nodes == tails) * 1.0 - (nodes == heads)
    equal = {"row_lower": 0, "row_upper": 0, "lower": -np.inf}
    return Block(
        -sources, hessian=np.diag(resistances), matrix=incidence, coupling=coupling, **equal
    )


def test_example_3_1_is_thevenins_theorem():
    # Two dividers of 12 V: 8 V behind 2 ohms, and 6 V behind 4/3 ohms.
    m, b = 2 + 4 / 3, (8 - 6) / (2 + 4 / 3)
    arcs = [(0, 1, 0, 12), (1, 2, 3, 0), (2, 0, 6, 0), (1, 3, 8 / 3, 0), (3, 0, 8 / 3, 0)]
    by_currents = Equivalent.of(subnetwork(arcs, [(0, 2, 1), (0, 3, -1)], 1))
    by_voltages = thevopt.read(MESHES / "example-3-1.sp").equivalent(["a:b"])
    for bridge in (by_currents, by_voltages):
        assert (bridge.matrix.item(), bridge.offset.item()) == pytest.approx((m, b), rel=1e-12)
        assert bridge.open_circuit_voltage == pytest.approx([2], rel=1e-12)
    # Equation (26), for an arc with R = 5 and t = 1.5.
    arc = Block([-1.5], hessian=[[5]], lower=-np.inf)
    result = thevopt.solve(Problem(arc, [by_currents]))
    assert result.root.values == pytest.approx([(1.5 + m * b) / (5 + m)], rel=1e-8)
    assert by_voltages.loaded(resistance=5).currents == pytest.approx([m * b / (5 + m)])


@pytest.mark.ranks(1, 2, 3)
def test_example_3_2_replaces_one_of_two_subnetworks(comm):
    first = subnetwork([(0, 1, 4, 12), (1, 0, 4, 0), (1, 2, 1, 0)], [(0, 2, 1)], 1)
    second = subnetwork([(0, 1, 2, 2), (1, 2, 3, 0)], [(0, 2, -1)], 1)
    flow = (6 - 2) / (3 + 5)
    equivalent = Equivalent.of(first)
    # Figure 2: the second subnetwork with the first's equivalent, and then the first's currents.
    result = thevopt.solve(Problem(Block([0], lower=-np.inf), [equivalent, second]))
    assert result.root.values == pytest.approx([flow], rel=1e-8)
    assert equivalent.interior(result.root.values) == pytest.approx([1.75, 1.25, flow], rel=1e-8)
    # Figure 3: both equivalents.
    both = Equivalent.combine([equivalent, Equivalent.of(second)])
    assert (both.matrix.item(), both.offset.item()) == pytest.approx((8, flow), rel=1e-12)
    assert both.constant == pytest.approx(result.objective, rel=1e-8)
    netlist = thevopt.solve(thevopt.read(MESHES / "example-3-2.sp"))
    assert netlist.currents["Vx"] == pytest.approx(flow, rel=1e-8)


def test_example_3_2_joins_two_netlists_in_parallel(tmp_path):
    parts = []
    for name in ("first", "second"):
        cards = [f'.include "{MESHES / "subnetworks.inc"}"', f"X1 a 0 {name}"]
        (tmp_path / "part.sp").write_text(deck(cards))
        parts.append(thevopt.read(tmp_path / "part.sp").equivalent(["a"]))
    both = Equivalent.combine(parts)
    assert both.resistance.item() == pytest.approx(3 * 5 / (3 + 5))
    assert both.open_circuit_voltage == pytest.approx([4.5])
    assert both.interior([0]) == pytest.approx([0.5, -0.5])


@pytest.mark.ranks(1, 2, 3)
def test_example_3_3_has_several_subnetworks(comm):
    ports = [[(0, 3, 1)], [(0, 2, -1), (1, 3, 1)], [(1, 2, -1)]]
    tees = [
        subnetwork([(0, 1, 1, source), (1, 2, 1, 0), (1, 3, 1, 0)], joints, 2)
        for source, joints in zip([9, 2, 0], ports, strict=True)
    ]
    whole = Equivalent.combine([Equivalent.of(tee) for tee in tees])
    assert whole.matrix == pytest.approx(np.array([[4, -1], [-1, 4]]), rel=1e-12)
    assert whole.offset == pytest.approx([2, 1], rel=1e-12)
    result = thevopt.solve(Problem(Block([0, 0], lower=-np.inf), tees))
    assert result.root.values == pytest.approx([2, 1], rel=1e-8)
    netlist = thevopt.solve(thevopt.read(MESHES / "example-3-3.sp", blocks=3))
    assert [netlist.currents["Vx1"], netlist.currents["Vx2"]] == pytest.approx([2, 1], rel=1e-8)
