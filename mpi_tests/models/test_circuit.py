"""Circuits against published solutions, ngspice and closed forms."""

import csv
import gzip
import re
from pathlib import Path

import numpy as np
import pytest

import thevopt
from mpi_tests.models.ngspice import deck, needs_ngspice, operating_point, random_circuit, written
from thevopt.models import circuit_core
from thevopt.models.equivalent import Equivalent

MESHES = Path(__file__).parents[2] / "meshes"
lenient = pytest.mark.filterwarnings("ignore::thevopt.InputWarning")


def solved(cards, folder, **options):
    path = folder / "circuit.sp"
    path.write_text(deck(cards.split("|")))
    result = thevopt.solve(thevopt.read(path), **options)
    assert result.status == "optimal"
    return result


def assert_same(result, expected, tolerance=1e-8):
    assert result.status == "optimal"
    assert len(result.voltages) == sum("#" not in name for name in expected)
    size = max(map(abs, expected.values()))
    for name, value in expected.items():
        readings = result.currents if "#" in name else result.voltages
        assert readings[name.removesuffix("#branch")] == pytest.approx(value, abs=tolerance * size)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("name", ["ibmpg1", "ibmpg2"])
def test_ibm_grids_match_their_published_solutions(comm, data, name):
    result = thevopt.solve(thevopt.read(data / f"spice/ibm/{name}.spice.gz"))
    words = gzip.decompress((data / f"spice/ibm/{name}.solution.gz").read_bytes()).decode().split()
    published = {node: float(v) for node, v in zip(words[::2], words[1::2], strict=True)}
    del published["G"]
    assert (result.status, result.blocks) == ("optimal", comm.size)
    assert set(result.voltages) == set(published)
    assert np.abs(result.voltages.array - [published[n] for n in result.voltages]).max() < 1e-5
    volts = np.array(list(published.values()))
    drops = {net["voltage"]: net["worst_drop"] for net in result.details["supply_nets"]}
    worst = {0.0: volts[volts < 0.9].max(), 1.8: 1.8 - volts[volts > 0.9].min()}
    assert drops == pytest.approx(worst, abs=1e-5)
    if comm.size == 1:
        peaks = {each.net: np.nanmax(each.drop) for each in result._drop_maps}
        assert peaks == pytest.approx({"0 V": worst[0.0], "1.8 V": worst[1.8]}, abs=1e-5)


@lenient
@pytest.mark.parametrize(
    ("name", "nodes", "sources"),
    [
        ("VCCS_and_CCVS", "ABCDE", ["V1", "H1"]),
        ("VCVS_and_CCCS", "AB", ["E1"]),
        ("op_network", "123", ["L4", "V1"]),
    ],
)
def test_spicepy_netlists_match_their_solutions(data, name, nodes, sources):
    result = thevopt.solve(thevopt.read(data / f"spice/spicepy/{name}.net"))
    found = [result.voltages[n] for n in nodes] + [result.currents[s] for s in sources]
    assert found == pytest.approx(np.loadtxt(data / f"spice/spicepy/{name}.solution.txt"), abs=1e-5)


def test_ngspice_netlists_pass_their_own_checks(data):
    library = thevopt.solve(thevopt.read(data / "spice/ngspice/ex1a.cir"))
    assert library.voltages["check0"] == pytest.approx(0, abs=1e-9)
    shared = thevopt.solve(thevopt.read(data / "spice/ngspice/global-1.cir"))
    assert [shared.voltages[f"n100{k}_t"] for k in "123"] == pytest.approx([2, 4, 8], abs=1e-9)


@lenient
@needs_ngspice
@pytest.mark.parametrize("name", ["openroad/gcd_vdd.sp.gz", "iccad23/testcase1.sp.gz"])
def test_extracted_grids_match_ngspice(data, name):
    text = gzip.decompress((data / "spice" / name).read_bytes()).decode()
    expected = operating_point(re.sub(r"(?m)^\.SAVE.*$", "", text))
    assert_same(thevopt.solve(thevopt.read(data / "spice" / name, blocks=3)), expected)


@needs_ngspice
@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("controlled", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_random_circuits_match_ngspice(comm, shared_path, seed, controlled):
    text = deck(random_circuit(seed + 10 * comm.size, 10 + 30 * seed, controlled))
    path = written(text, shared_path / "random.sp", comm)
    expected = comm.share(operating_point(text) if comm.rank == 0 else None)
    assert_same(thevopt.solve(thevopt.read(path, blocks=[None, 5][seed % 2])), expected)


@needs_ngspice
def test_a_large_core_is_solved_by_one_sparse_lu(tmp_path, monkeypatch):
    monkeypatch.setattr(circuit_core, "DENSE_CORE", 0)
    cards = random_circuit(7, 80, controlled=4)
    assert_same(solved("|".join(cards), tmp_path), operating_point(deck(cards)))


@needs_ngspice
@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("controlled", [0, 2])
def test_an_exported_equivalent_under_a_random_load(comm, shared_path, controlled):
    cards = random_circuit(comm.size, 60, controlled)
    ports = ["n9", "n20:n31", "n31:n45", "n45:n20", "n58"]
    circuit = thevopt.read(written(deck(cards), shared_path / "full.sp", comm))
    equivalent = circuit.equivalent(ports)
    rng = np.random.default_rng(0)
    ohms, amperes = rng.uniform(1, 100, 5), rng.uniform(-0.1, 0.1, 5)
    operating = equivalent.loaded(resistance=ohms, current=amperes)
    interior = thevopt.solve(circuit.loaded(ports, operating.currents))
    if comm.rank:
        return
    pairs = [f"{port}:0".split(":")[:2] for port in ports]
    load = [
        f"Rl{k} {a} {b} {ohms[k]}\nIl{k} {a} {b} {amperes[k]}" for k, (a, b) in enumerate(pairs)
    ]
    full = operating_point(deck(cards + load))
    assert_same(interior, full)
    across = [full[a] - full.get(b, 0) for a, b in pairs]
    assert operating.voltages == pytest.approx(across, rel=1e-8)
    assert np.allclose(equivalent.resistance, equivalent.resistance.T) == (not controlled)

    equivalent.save(shared_path / "saved.npz")
    Equivalent.load(shared_path / "saved.npz").save(shared_path / "small.sp")
    pins = ["n9", "n20", "n31", "n45", "n58"]
    load.append("Rground n31 0 17")
    full = operating_point(deck(cards + load))
    use = [(shared_path / "small.sp").read_text(), f"X1 {' '.join(pins)} small"]
    reduced = operating_point(deck(use + load))
    assert [reduced[pin] for pin in pins] == pytest.approx([full[pin] for pin in pins], rel=1e-8)


@pytest.mark.ranks(1, 2, 3)
def test_the_cube_needs_no_ground(comm):
    cube = thevopt.read(MESHES / "cube.sp").equivalent(["c000:c100", "c000:c110", "c000:c111"])
    assert cube.resistance.diagonal() == pytest.approx([7 / 12, 3 / 4, 5 / 6])


@needs_ngspice
def test_a_floating_subcircuit_is_accepted_by_ngspice(tmp_path):
    thevopt.read(MESHES / "cube.sp").equivalent(["c000:c111"]).save(tmp_path / "cube.sp")
    found = operating_point(deck([(tmp_path / "cube.sp").read_text(), "X1 a b cube", "I1 b a 6"]))
    assert found["a"] - found["b"] == pytest.approx(5)


def test_the_amplifier_is_not_reciprocal():
    amplifier = thevopt.read(MESHES / "amplifier.sp").equivalent(["in", "OUT"])
    assert amplifier.resistance == pytest.approx(np.array([[1e3, 0], [-2e4, 2e3]]))
    assert amplifier.open_circuit_voltage == pytest.approx([0.1, -2])
    assert amplifier.short_circuit_current == pytest.approx([1e-4, 0])
    assert amplifier.conductance == pytest.approx(np.array([[1e-3, 0], [1e-2, 5e-4]]))


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ("V1 a 0 2|R1 a b 0|R2 b 0 4", {"b": 2, "R1": 0.5, "V1": -0.5}),
        ("V1 a 0 2|V2 a 0 2|R1 a 0 1", {"V1": -1, "V2": -1}),
        ("V1 a 0 1|V2 b a 2|V3 b 0 3|L1 b c 1|R1 c 0 3|C1 c 0 1", {"c": 3, "L1": 1}),
        ("V1 a 0 5", {"a": 5, "V1": 0}),
        ("I1 0 a 1|R1 a 0 2|R2 a 0 -1", {"a": -2}),
        ("I1 0 a 1|G1 a 0 a 0 0.5", {"a": 2}),
        ("V1 i 0 1|R1 i m 1k|R2 m o 9k|E1 o 0 0 m 1e12", {"o": -9}),
        ("V1 a 0 1|E1 b 0 a 0 1e9|E2 c 0 b 0 1e9|R1 c 0 1e18", {"c": 1e18, "E2": -1}),
        ("V1 a 0 1|R1 a b 1u|R2 b 0 1u|R3 b c 1T|R4 c d 1T|R5 d 0 2T", {"c": 0.375, "d": 0.25}),
        ("V1 a 0 1|R1 a b 1G|R2 b c 1|R3 c 0 1G", {"b": 0.5, "c": 0.5}),
        ("I1 0 a 1p|R1 a b 1|R2 b 0 1", {"a": 2e-12}),
        ("V1 a 0 1MEG|R1 a b 1n|R2 b 0 1n", {"b": 5e5}),
        ("I1 0 a 1p|R1 a 0 1T|R2 a b 1u|R3 b c 1m|R4 c 0 3T", {"a": 0.75, "c": 0.75}),
        ("V1 a 0 3|R1 a b 1n|R2 b c 1n|R3 c d 1k|R4 d e 1n|R5 e 0 1n", {"c": 3, "d": 6e-12}),
    ],
)
def test_closed_forms(tmp_path, cards, expected):
    result = solved(cards, tmp_path)
    found = {name: {**result.voltages, **result.currents}[name] for name in expected}
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-20)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("V1 a 0 1|R1 a 0 1|R2 x y 1|C1 x a 1", "nodes 'x', 'y' have no DC path"),
        ("I1 0 a 1", "node 'a' has no DC path"),
        ("V1 a 0 1|G1 b 0 a 0 1", "node 'b' has no DC path"),
        ("E1 a 0 b 0 1|R1 a 0 1", "node 'b' has no DC path"),
        ("V1 a 0 1|V2 b 0 2|L1 a b 1|V3 c a 1", "disagree: 'V1', 'V2', 'L1'$"),
        ("V1 a a 1|R1 a 0 1", "disagree: 'V1'"),
        ("E1 a 0 a 0 1|R1 a 0 1|V1 b 0 1", "do not determine 'a', 'E1'"),
        ("I1 0 a 1|R1 a b 1|R2 b 0 2|R3 a 0 -3", "do not determine 'a'"),
    ],
)
def test_circuits_without_a_solution_name_the_culprits(comm, shared_path, cards, message):
    path = written(deck(cards.split("|")), shared_path / "bad.sp", comm)
    with pytest.raises(thevopt.InputError, match=message):
        thevopt.solve(thevopt.read(path))


def test_a_milliohm_between_teraohms_keeps_the_equivalent_exact(tmp_path):
    cards = ["V1 s 0 4", "R1 s a 1T", "R2 a b 1m", "R3 b c 1m", "R4 c 0 3T", "R5 c d 1T"]
    (tmp_path / "c.sp").write_text(deck(cards))
    equivalent = thevopt.read(tmp_path / "c.sp").equivalent(["d", "a:c"])
    assert equivalent.resistance.diagonal() == pytest.approx([1.75e12, 2e-3], rel=1e-9)
    assert equivalent.open_circuit_voltage == pytest.approx([3, 0], abs=1e-9)


@pytest.mark.parametrize("port", ["o", "p:q"])
def test_a_controlled_source_is_an_ideal_one(tmp_path, port):
    cards = "V1 i 0 1|R1 i m 1.1k|R2 m o 7k|E1 o 0 0 m 3e4|E2 p q m 0 9|R3 p 0 3|R4 q o 7"
    (tmp_path / "c.sp").write_text(deck(cards.split("|")))
    equivalent = thevopt.read(tmp_path / "c.sp").equivalent([port])
    assert (equivalent.resistance.item(), equivalent.short_circuit_current) == (0, None)


def test_degenerate_ports(tmp_path):
    cards = ["V1 a 0 6", "R1 a b 1", "R2 b 0 2", "V2 b net:1 0", "R3 x y 5"]
    (tmp_path / "c.sp").write_text(deck(cards))
    circuit = thevopt.read(tmp_path / "c.sp")
    twins = circuit.equivalent(["b", "net:1:gnd", "x:y"])
    assert twins.short_circuit_current == pytest.approx([3, 3, 0])
    assert twins.conductance is None
    assert twins.loaded(resistance=0).currents == pytest.approx([3, 3, 0])
    ideal = circuit.equivalent(["a", "x:y"])
    assert ideal.short_circuit_current is None
    assert ideal.loaded(resistance={"a": 2}).currents == pytest.approx([3, 0])
    with pytest.raises(thevopt.InputError, match="shorts an ideal source"):
        ideal.loaded(resistance=0)
    for port, message in [("x", "cannot carry"), ("b:B", "same node"), ("a:bb", "no node 'bb'")]:
        with pytest.raises(thevopt.InputError, match=message):
            circuit.equivalent([port])


@pytest.mark.parametrize("method", ["primal", "dual", "prox"])
def test_the_other_methods_solve_a_torn_circuit(method):
    problem = thevopt.read(MESHES / "example-3-3.sp", blocks=2)
    result = thevopt.solve(problem, method=method)
    assert [result.currents["Vx1"], result.currents["Vx2"]] == pytest.approx([2, 1], abs=0.05)


def test_the_solution_file_has_voltages_and_currents(tmp_path):
    thevopt.write_solution(solved("V1 In 0 2|R1 in out 1|R2 out 0 3", tmp_path), tmp_path / "s.csv")
    with (tmp_path / "s.csv").open() as stream:
        rows = {(r["kind"], r["name"].lower()): float(r["value"]) for r in csv.DictReader(stream)}
    expected = {("voltage", "in"): 2, ("voltage", "out"): 1.5, ("current", "v1"): -0.5}
    assert rows == pytest.approx(expected)
