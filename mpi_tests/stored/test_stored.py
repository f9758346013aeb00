"""Files that a release wrote open in every later version, with the values worked out by hand."""

import csv
import json
import shutil

import numpy as np
import pytest

import thevopt
from mpi_tests.stored.write import CHECKPOINTS, COMMANDS, INPUTS, SAMPLES, SAVED_AT, STUDY

# The shop buys 6 at 1.5. The line carries 50 MW at 10.5 + 0.01 MW each.
OPTIMA = {"shop.sto": 9.0, "demo.lp": 13.5, "line.m": 550.0}
RESISTANCE, VOLTAGE = np.array([[1e3, 0], [-2e4, 2e3]]), [0.1, -2.0]


@pytest.fixture
def copied(tmp_path, monkeypatch):
    """A function that copies a stored folder, as opening some of them writes there."""
    monkeypatch.chdir(INPUTS)
    return lambda name: shutil.copytree(SAMPLES / name, tmp_path / "copy")


def rows(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def layout(checkpoint):
    """Return the names of the arrays that a checkpoint holds for its method."""
    with np.load(next(checkpoint.glob("*/rank-0.npz"))) as arrays:
        shared = {name for name in arrays if name.startswith("shared.")}
    return {*json.loads((checkpoint / "checkpoint.json").read_text())["arrays"], *shared}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(call, copied, name):
    folder, words = copied(f"checkpoint-1/{name}"), CHECKPOINTS[name].split()
    result = call("solve", *words, "--resume", folder, "--max-iterations", 60, "--json").json
    assert result["checkpoint"]["resumed_at"] == SAVED_AT
    assert result["status"] == "optimal" or "subgradient" in name
    tolerance = 0.05 if "subgradient" in name else 2e-4
    assert result["objective"] == pytest.approx(OPTIMA[words[0]], rel=tolerance)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_method_that_saves_other_arrays_needs_a_new_version(call, tmp_path, monkeypatch, name):
    monkeypatch.chdir(INPUTS)
    call("solve", *CHECKPOINTS[name].split(), "--max-iterations", 1, "--checkpoint", tmp_path)
    version = json.loads((tmp_path / "checkpoint.json").read_text())["version"]
    assert layout(tmp_path) == layout(SAMPLES / f"checkpoint-{version}" / name)


def test_a_networks_equivalent():
    saved = thevopt.Equivalent.load(SAMPLES / "equivalent-1/network.npz")
    assert saved.ports == ("in", "out")
    assert saved.resistance == pytest.approx(RESISTANCE)
    assert saved.open_circuit_voltage == pytest.approx(VOLTAGE)
    assert saved.loaded(resistance={"out": 2e3}).voltages == pytest.approx([0.1, -1.0])


def test_a_blocks_equivalent():
    saved = thevopt.Equivalent.load(SAMPLES / "equivalent-1/block.npz")
    assert (saved.ports, saved.weight) == (("z0", "z1"), 0.5)
    assert saved.value([4, 8]) == pytest.approx(3 + 4**2 / 4)
    assert saved.interior([4, 8]) == pytest.approx([2, 2])
    with pytest.raises(thevopt.InputError):
        saved.value([4, 9])


@pytest.mark.parametrize("name", ["blocks-1", "shop.mps"])
def test_a_converted_problem(name, tmp_path):
    result = thevopt.solve(thevopt.read(SAMPLES / name))
    thevopt.write_solution(result, tmp_path / "out.csv")
    values = {row["name"]: float(row["value"]) for row in rows(tmp_path / "out.csv")}
    assert (result.objective, values["Zürich"]) == pytest.approx((9.0, 6.0))


def test_a_study_is_collected_without_solving_again(call, copied, monkeypatch):
    for plot in ("plot_measured", "plot_predicted"):
        monkeypatch.setattr(f"thevopt.scaling.plots.{plot}", lambda *_: None)
    folder = copied("study-1")
    stored = json.loads((folder / "scaling.json").read_text())["measured"]
    found = call(*STUDY.split(), folder, "--json").json["measured"]
    assert not list(folder.glob("runs/*.log"))
    assert [(point["size"], point["ranks"]) for point in found] == [
        (size, ranks) for size in (2, 4, 8) for ranks in (1, 2)
    ]
    for old, new in zip(stored, found, strict=True):
        assert {key: new[key] for key in old} == pytest.approx(old)


@pytest.mark.parametrize("name", ["shop.csv", "amplifier.csv"])
def test_a_solution_is_written_as_before(call, tmp_path, monkeypatch, name):
    monkeypatch.chdir(INPUTS)
    call(*COMMANDS[name].split(), tmp_path / name)
    for old, new in zip(rows(SAMPLES / name), rows(tmp_path / name), strict=True):
        assert list(new) == ["kind", "block", "name", "value", "dual"]
        assert list(new.values())[:3] == list(old.values())[:3]
        assert float(new["value"]) == pytest.approx(float(old["value"]), abs=1e-6)


def test_a_dec_file():
    result = thevopt.solve(thevopt.read(INPUTS / "demo.lp", SAMPLES / "demo.dec", presolve=False))
    assert (result.objective, result.blocks) == (pytest.approx(13.5), 2)


def test_a_solved_case():
    assert thevopt.solve(thevopt.read(SAMPLES / "solved.m")).objective == pytest.approx(550.0)


def test_a_subcircuit(tmp_path):
    netlist = f'Loaded\n.include "{SAMPLES / "ports.sp"}"\nX1 a b ports\nR1 b 0 2k\n.end\n'
    (tmp_path / "loaded.sp").write_text(netlist)
    voltages = thevopt.solve(thevopt.read(tmp_path / "loaded.sp")).voltages
    assert (voltages["a"], voltages["b"]) == pytest.approx((0.1, -1.0))


@pytest.mark.parametrize(
    ("name", "file", "words"),
    [
        ("checkpoint-1/convex", "checkpoint.json", "solve shop.sto --resume"),
        ("blocks-1", "index.json", "solve"),
        ("study-1", "study.json", STUDY),
        ("equivalent-1", "network.npz", "equivalent"),
    ],
)
def test_a_later_version_is_refused_and_left_alone(call, copied, name, file, words):
    target = copied(name)
    path = target / file
    if path.suffix == ".npz":
        np.savez(target := path, thevopt_equivalent=99)
    else:
        path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
    before = path.read_bytes()
    finished = call(*words.split(), target)
    assert (finished.returncode, path.read_bytes()) == (2, before)
    assert "version 99, and this thevopt reads version" in finished.stderr
