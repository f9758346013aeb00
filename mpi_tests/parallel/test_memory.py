import numpy as np
import pytest

import thevopt
from mpi_tests.harness.problems import newsvendor
from thevopt.parallel.memory import Need, needs, node_limit, shortage

GIB = 1 << 30
NODE = {"proc/meminfo": f"MemTotal: {8 << 20} kB\n"}


@pytest.mark.parametrize(
    ("files", "variables", "expected"),
    [
        ({}, {}, (8192, "its memory")),
        ({}, {"SLURM_MEM_PER_NODE": "3000"}, (3000, "SLURM")),
        ({}, {"SLURM_MEM_PER_NODE": "0"}, (8192, "its memory")),
        ({}, {"SLURM_MEM_PER_CPU": "500", "SLURM_CPUS_ON_NODE": "4"}, (2000, "SLURM")),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/step/memory.max": "max\n",
                "sys/fs/cgroup/job/memory.max": f"{2 * GIB}\n",
            },
            {},
            (2048, "its cgroup"),
        ),
        (
            {
                "proc/self/cgroup": "3:cpu:/other\n4:memory:/job\n",
                "sys/fs/cgroup/memory/job/memory.limit_in_bytes": f"{GIB}\n",
            },
            {"SLURM_MEM_PER_NODE": "3000"},
            (1024, "its cgroup"),
        ),
    ],
)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, files, variables, expected):
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    for name, text in (NODE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert node_limit(tmp_path) == expected


def test_the_advice_names_a_rank_count_that_fits():
    def ranks(count, fixed=100):
        return [Need(str(r // 2), fixed + 9000 / count, fixed, 2000, "SLURM") for r in range(count)]

    assert shortage(ranks(2)).endswith("SLURM allows 2,000 MB; 10 ranks on 5 such nodes would do")
    assert shortage(ranks(8)) is not None
    assert shortage(ranks(10)) is None
    assert "more nodes would not help" in shortage(ranks(2, fixed=1500))


@pytest.mark.ranks(1, 2)
def test_a_solve_that_cannot_fit_is_refused_before_its_first_iteration(comm):
    with pytest.raises(thevopt.InputError, match=r"needs about \d+ MB .* allows 20 MB"):
        thevopt.solve(newsvendor(5), memory_limit=20, callback=lambda _: True)


@pytest.mark.ranks(1, 2)
def test_blocks_that_cannot_all_fit_are_refused_after_the_first_few(comm):
    built, limit = [], sum(need.megabytes for need in needs(comm, 0.0)) + 200

    def block(index):
        built.append(index)
        assert len(built) < 200
        return thevopt.Block(np.full(20_000, 1.0 + index))

    with pytest.raises(thevopt.InputError, match=r"needs about \d+,\d{3},\d{3} MB .* would do"):
        thevopt.solve(thevopt.Problem(None, block, 10**6), memory_limit=limit)
