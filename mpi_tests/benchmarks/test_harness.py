"""The benchmarks' caps, checks and arithmetic."""

import sys
from pathlib import Path

import pytest

from benchmarks import stochastic
from benchmarks.harness import Reference, run
from benchmarks.peers import PEERS, Timing, time_peer

ROW = Reference("row", "smps", "speed", (), "optimal", 100.0)
#: Maximise 1 + 2x + y - x^2 with x + y <= 3: x = 1/2 and y = 5/2.
MODEL = """\
NAME M
OBJSENSE
    MAX
ROWS
 N GOAL
 L SUM
COLUMNS
 X GOAL 2 SUM 1
 Y GOAL 1 SUM 1
RHS
 B GOAL -1 SUM 3
QUADOBJ
 X X -2
ENDATA
"""


def test_a_process_is_ended_at_its_time_cap():
    assert run([sys.executable, "-c", "import time; time.sleep(100)"], seconds=0.1).capped == "time"


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs /proc")
def test_a_process_is_ended_at_its_memory_cap():
    hungry = "import time; kept = b'x' * (80 << 20); time.sleep(100)"
    assert run([sys.executable, "-c", hungry], seconds=60, memory_mb=50).capped == "memory"


@pytest.mark.parametrize("peer", PEERS)
def test_a_peer_undoes_the_sense_and_the_scale(tmp_path, peer):
    linear = peer.startswith("highs")
    (tmp_path / "m.mps").write_text(MODEL.replace("QUADOBJ\n X X -2\n", "") if linear else MODEL)
    timing = time_peer(peer, tmp_path / "m.mps", 60.0, cost_scale=8.0)
    if timing.status == "missing":
        pytest.skip(f"{peer} is not installed")
    assert (timing.status, timing.objective) == ("optimal", pytest.approx(7.0 if linear else 4.25))


def test_a_wrong_or_late_peer_counts_with_the_limit():
    answer = {"status": "optimal", "objective": 100.0}
    wrong, late = Timing("optimal", 100.1, 1.0, 0.0), Timing("time_limit", None, 90.0, 0.0)
    outcomes = [
        stochastic.Outcome(
            ROW, answer, 2.0, {"piqp": Timing("optimal", 100.0, 10.0, 0.0), "clarabel": wrong}, 90.0
        ),
        stochastic.Outcome(ROW, answer, 2.0, {"piqp": late, "clarabel": wrong}, 90.0),
    ]
    report = stochastic.report(outcomes, 2)
    assert "1e-03 off" in report and "> 90.0" in report
    assert "15.0 in geometric mean, at least 5.00" in report


def test_the_commands_on_a_small_row(data):
    timed = run(
        [
            sys.executable,
            "-m",
            "benchmarks.stochastic",
            "lands",
            "-n",
            "1",
            "--repeats",
            "1",
            "--peers",
            "highs-simplex",
        ],
        100,
    )
    assert (
        timed.returncode == 0 and "| `lands` |" in timed.stdout and "geometric mean" in timed.stdout
    )
    checked = run([sys.executable, "-m", "benchmarks.check", "lands", "ssn-full", "-n", "1"], 100)
    assert checked.returncode == 0 and "2 of 2 rows are right" in checked.stdout
