"""The examples of the notes and the slides, and `thevopt compare`."""

import re
import runpy
from pathlib import Path

import pytest

from thevopt.cli.compare import METHODS

EXAMPLES = Path(__file__).parents[3] / "examples" / "decomposition"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def output(name):
        runpy.run_path(str(EXAMPLES / f"{name}.py"))
        assert "<svg" in (tmp_path / f"{name}.svg").read_text()
        return capsys.readouterr().out

    return output


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("shared_resources", 0.02),
        ("complicating_variable", 1e-3),
        ("control_chain", 1e-2),
        ("image_strip", 1e-3),
    ],
)
def test_the_notes_examples_bracket_the_optimum(example, name, tolerance):
    lines = re.findall(r"bound (\S+) optimum (\S+) cost (\S+)", example(name))
    assert lines
    for bound, optimum, cost in (map(float, line) for line in lines):
        assert bound - 1e-5 <= optimum <= cost + 1e-5
        assert cost - bound <= tolerance


def test_momentum_takes_fewer_iterations(example):
    plain, momentum = re.findall(r"iterations (\d+) content (\S+)", example("rlc_momentum"))
    assert int(momentum[0]) < int(plain[0]) / 2
    # One volt across 20 ohms dissipates 1/20 W, and the content is half of that.
    assert [float(plain[1]), float(momentum[1])] == pytest.approx([1 / 40] * 2, rel=1e-3)


def test_compare(run, reference, tmp_path):
    pytest.importorskip("matplotlib")
    row, plot = reference("lands"), tmp_path / "plot.svg"
    done = run(
        "compare", *row.arguments, "--max-iterations", "3", "--json", "--plot", plot, ranks=2
    )
    trials = {trial["method"]: trial for trial in done.json["methods"]}
    assert list(trials) == list(METHODS)
    assert trials["rosen"]["objective"] == pytest.approx(row.objective)
    for name, trial in trials.items():
        assert trial["bytes"] > 0
        assert trial["history"][-1][0] == trial["iterations"] <= 3
        assert name in done.stderr
    assert "bytes exchanged" in done.stderr
    assert "<svg" in plot.read_text()
