import os
import signal
import xml.etree.ElementTree

import numpy as np
import pytest

from thevopt.cli.arguments import split_petsc_options
from thevopt.cli.main import COMMANDS
from thevopt.cli.progress import ReadingProgress
from thevopt.cli.session import Session, strict

KEYS = {
    "status",
    "objective",
    "iterations",
    "krylov_iterations",
    "primal_residual",
    "dual_residual",
    "gap",
    "variables",
    "constraints",
    "blocks",
    "ports",
    "ranks",
    "method",
    "kkt",
    "seconds",
    "peak_memory_mb",
}


def test_solve_prints_a_log_and_the_first_stage_by_name(call, plant):
    done = call("solve", *plant.files)
    assert (done.returncode, done.stderr) == (0, "")
    lines = dict(line.split(None, 1) for line in done.stdout.splitlines() if " " in line.strip())
    assert lines["status"] == "optimal"
    assert float(lines["objective"]) == pytest.approx(plant.objective)
    assert "objective" in lines["iter"]
    assert any(name.startswith("GAS") for name in lines)


def test_n_starts_ranks_and_json_is_alone_on_standard_output(run, plant, tmp_path):
    done = run("solve", *plant.files, "-n", 3, "--json", "--solution", tmp_path / "a b.csv")
    assert done.returncode == 0
    result = done.json
    assert result.keys() >= KEYS
    assert {"read", "setup", "solve", "total"} <= result["seconds"].keys()
    assert (result["ranks"], len(result["peak_memory_mb"]), result["blocks"]) == (3, 3, 200)
    assert result["objective"] == pytest.approx(plant.objective)
    assert done.stderr.count("status      optimal") == 1
    lines = (tmp_path / "a b.csv").read_text().count("\n")
    assert lines == 1 + result["variables"] + result["constraints"]


def test_another_status_has_exit_code_1(call, plant):
    done = call("solve", "--max-iterations", 2, *plant.files, "--json", "-q")
    assert (done.returncode, done.json["status"], done.stderr) == (1, "iteration_limit", "")


def test_a_signal_during_reading_waits_for_the_first_checkpoint(call, plant, tmp_path, monkeypatch):
    read = Session.read

    def signalled(session):
        assert callable(signal.getsignal(signal.SIGTERM))
        signal.raise_signal(signal.SIGTERM)
        return read(session)

    monkeypatch.setattr(Session, "read", signalled)
    result = call("solve", *plant.files, "--checkpoint", tmp_path, "--json").json
    assert (result["status"], result["checkpoint"]["saved_at"]) == ("interrupted", 0)


def test_options_may_stand_between_the_files(call, plant):
    first, *others = plant.files
    assert call("solve", first, "--sample", 5, *others, "--json").json["blocks"] == 5


def test_evaluate_orders_the_values(call, plant):
    figures = call("solve", *plant.files, "--sample", 5, "--evaluate", "--json").json["evaluation"]
    assert figures["vss"] > 0.0
    assert figures["evpi"] > 0.0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "name a command"),
        ("slove x", "did you mean 'solve'"),
        ("CORE", "did you mean 'solve "),
        ("solve", "required: FILE"),
        ("solve CORE --methd prox", "did you mean '--method'"),
        ("solve CORE -json", "did you mean '--json'"),
        ("solve CORE --tol fine", "invalid float"),
        ("solve CORE -n 0", "at least 1"),
        ("solve absent.mps", "absent.mps: cannot be read"),
        ("solve CORE --solution CORE", "is also an input"),
        ("solve CORE --solution absent/out.csv", "there is no folder absent"),
        ("solve CORE --solution .", "it is a folder"),
        ("solve CORE --solution out.m", "written as .csv"),
        ("convert CORE -o out.txt", "convert writes"),
        ("inspect CORE --write-dec out.dec", "needs an MPS"),
        ("generate", "required: KIND"),
        ("generate stochastic --scenarios 0", "scenarios"),
        ("scale CORE --weak", "need --sizes"),
        ("scale --generate CORE", "not both"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_code_2(
    call, plant, tmp_path, monkeypatch, words, message
):
    monkeypatch.chdir(tmp_path)
    done = call(*[plant.files[0] if word == "CORE" else word for word in words.split()])
    assert done.returncode == 2
    assert done.stderr.startswith("thevopt: error: ")
    assert done.stderr.count("\n") == 1
    assert message in done.stderr
    assert os.listdir() == []


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(call, capfd, command):
    with pytest.raises(SystemExit, match="0"):
        call(command, "--help")
    assert f"usage: thevopt {command}" in capfd.readouterr().out


def test_generate_inspect_and_convert_agree_on_the_sizes(call, tmp_path):
    files = call("generate", "stochastic", "--scenarios", 6, "-o", tmp_path / "p", "--json").json
    found = call("inspect", *files["files"], "--picture", tmp_path / "p.svg", "--json").json
    assert [level["blocks"] for level in found["levels"]] == [1, 6]
    assert found["estimated_memory_mb"][0] > 0
    assert xml.etree.ElementTree.parse(tmp_path / "p.svg").getroot().tag.endswith("svg")
    objectives = []
    for output in ("whole.mps.gz", "blocks"):
        written = call("convert", *files["files"], "-o", tmp_path / output, "--json").json
        assert written["variables"] == found["variables"]
        objectives.append(call("solve", tmp_path / output, "--json").json["objective"])
    assert objectives == pytest.approx(
        [call("solve", tmp_path / "p", "--json").json["objective"]] * 2
    )


def test_doctor_tries_the_launcher_and_names_a_bad_setting(run):
    done = run("doctor", "--json", env={"THEVOPT_VECTOR_UNIT": "abacus"})
    findings = {finding["topic"]: finding for finding in done.json["findings"]}
    assert [topic for topic in findings if findings[topic]["verdict"] == "broken"] == [
        "vector unit"
    ]
    assert "starts 2 ranks" in findings["launcher"]["found"]
    assert {"MPI", "PETSc", "BLAS"} <= findings.keys()
    assert done.returncode == 1


def test_petsc_options_are_told_from_files(plant):
    core = str(plant.files[0])
    words = ["solve", "-ksp_monitor", core, "-ksp_rtol", "1e-9", "-n", "2", "-options_file", core]
    words += ["-mat_shift", "-1", "-log_view", "--json"]
    assert split_petsc_options(words) == (
        ["solve", core, "-n", "2", "--json"],
        [
            "-ksp_monitor",
            "-ksp_rtol",
            "1e-9",
            "-options_file",
            core,
            "-mat_shift",
            "-1",
            "-log_view",
        ],
    )


def test_json_is_strict():
    figures = {"gap": np.inf, 3: (np.float32("nan"), np.int64(2)), "m": np.eye(1)}
    assert strict(figures) == {"gap": None, "3": [None, 2], "m": [[1.0]]}


def test_progress_shows_on_long_reads_only(capsys, tmp_path, monkeypatch):
    with ReadingProgress(delay=1e6) as progress:
        progress(tmp_path / "big.mps", 1 << 20, 4 << 20)
    with ReadingProgress(delay=0.0) as progress:
        progress(tmp_path / "big.mps", 1 << 20, 4 << 20)
    assert capsys.readouterr().err == "reading big.mps: 25% of 4 MB\n"
    monkeypatch.setenv("THEVOPT_TERMINAL", "1")
    with ReadingProgress(delay=0.0) as progress:
        progress(tmp_path / "big.mps", 1 << 20, 4 << 20)
    assert capsys.readouterr().err.endswith("[######..................]  25% of 4 MB\r\x1b[K")
