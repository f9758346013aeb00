"""`thevopt equivalent`, and the examples that go with it."""

import runpy

import numpy as np
import pytest

from mpi_tests.harness.command import CHECKOUT, call_thevopt

BRIDGE = CHECKOUT / "meshes" / "example-3-1.sp"


def test_reduce_on_two_ranks_then_ask_the_file(run, capfd, tmp_path):
    saved = tmp_path / "bridge.npz"
    first = run("equivalent", BRIDGE, "--ports", "a:b", "a", "-o", saved, "--json", ranks=2).json
    assert first["ports"] == ["a:b", "a"]
    assert np.array(first["resistance"]) == pytest.approx(np.array([[10 / 3, 2], [2, 2]]))
    assert first["open_circuit_voltage"] == pytest.approx([2, 8])
    assert first["short_circuit_current"] == pytest.approx([-4.5, 8.5])
    options = ["--ports", "a:b", "--load", "a:b=5000m", "--json"]
    second = call_thevopt(capfd, "equivalent", saved, *options).json
    assert second["loaded_current"] == pytest.approx([2 / (10 / 3 + 5)])


def test_an_ideal_source_has_no_norton_form(capfd):
    finished = call_thevopt(capfd, "equivalent", BRIDGE, "--ports", "top", "--json")
    assert (finished.returncode, finished.json["short_circuit_current"]) == (0, None)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([BRIDGE], "name the ports"),
        ([BRIDGE, "--ports", "topp"], "did you mean 'top'"),
        ([BRIDGE, "--ports", "a", "-o", "out.txt"], "written as .npz"),
        ([BRIDGE, "--ports", "a", "--load", "b=1"], "no port 'b'"),
        ([BRIDGE, "--ports", "a", "--draw", "a=much"], "PORT=VALUE"),
        ([BRIDGE.with_name("transport.min"), "--ports", "1"], "has no ports"),
        (["missing.npz"], "cannot be read"),
    ],
)
def test_mistakes(capfd, words, message):
    finished = call_thevopt(capfd, "equivalent", *words)
    assert finished.returncode == 2
    assert message in finished.stderr


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("equivalent_what_if", "V at n0_5_5"),
        ("equivalent_probes", "stiffness between the ends: 1.0\noptimal: the joint is at -1.0000"),
        ("network_flow", "optimal: cost"),
        ("control", "force 2.00, speed 1.50"),
        ("least_squares", "optimal: 2.0"),
        ("stochastic_qp", "buy 6.440000 ahead\nequation (28): 6.440000"),
    ],
)
def test_examples(capsys, name, line):
    runpy.run_path(str(CHECKOUT / "examples" / f"{name}.py"))
    assert line in capsys.readouterr().out
