"""The docs: their links, the code that they name, and their examples."""

import pkgutil
import re
import runpy
import shlex
import shutil

import numpy as np
import pytest
from scipy.optimize import minimize

from mpi_tests.harness.command import CHECKOUT
from thevopt.cli.main import parse
from thevopt.models.scenario_example import write_example
from thevopt.parallel import petsc
from thevopt.parallel.comm import Communicator

PAGES = [
    CHECKOUT / "README.md",
    *sorted((CHECKOUT / "docs").glob("*.md")),
    CHECKOUT / "meshes/README.md",
]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(CHECKOUT)))
#: Fenced examples, and commands that stand indented.
EXAMPLE = re.compile(r"^```(\w*)\n(.*?)^```|^    (thevopt [^\n]*)", re.DOTALL | re.MULTILINE)
LAUNCHER = re.compile(r"^(mpirun|srun)( -n \d+)? (\.venv/bin/)?| -n \d+")
#: These start many processes, and have tests of their own. Here only their words are checked.
SLOW_COMMANDS = ("scale", "doctor")
#: What only prepares a shell, or is checked with the commands that the prose names.
OTHER_PROGRAMS = ("make", "pip", "python", "module", "source", "echo", "export", "git", "cd")


def anchors(page):
    titles = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:-1] if f"(docs/{page.name})" not in readme] == []


def test_the_code_that_the_papers_map_to_exists():
    names = re.findall(r"`([a-z]+(?:\.\w+)+)`", (CHECKOUT / "docs/papers.md").read_text())
    assert len(names) > 50
    for name in names:
        pkgutil.resolve_name(f"thevopt.{name}")


@each_page
def test_benchmarks_targets_and_extras_exist(page):
    text = page.read_text()
    shared = (CHECKOUT / "benchmarks/harness.py").read_text()
    for name, words in re.findall(r"python -m benchmarks\.(\w+)([^`\n]*)", text):
        source = (CHECKOUT / f"benchmarks/{name}.py").read_text() + shared
        assert [f for f in re.findall(r"--[\w-]+", words) if f'"{f}"' not in source] == [], name
    targets = re.findall(r"^([\w-]+):", (CHECKOUT / "Makefile").read_text(), re.MULTILINE)
    code = "\n".join(re.findall(r"```sh.*?```|`[^`\n]+`", text, re.DOTALL))
    assert set(re.findall(r"\bmake ([\w-]+)", code)) <= set(targets)
    for extras in re.findall(r"[\"'](?:\.|thevopt)\[([\w,]+)\]", text):
        for extra in extras.split(","):
            assert f"\n{extra} = [" in (CHECKOUT / "pyproject.toml").read_text()


@each_page
def test_examples_run(page, call, tmp_path, monkeypatch):
    """Run a page's examples in their order, on one rank, beside a small `plant.sto`."""
    examples = EXAMPLE.findall(page.read_text())
    monkeypatch.chdir(tmp_path)
    for folder in ("examples", "meshes"):
        shutil.copytree(CHECKOUT / folder, folder)
    write_example(tmp_path / "plant", 6)
    names = {}
    for language, text, indented in examples:
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            assert getattr(names.get("result"), "status", "optimal") == "optimal"
        elif language == "sh" or indented:
            for line in (text or indented).replace("\\\n", "").splitlines():
                run_line(line, call)


def test_the_reactors_agree_with_slsqp():
    example = runpy.run_path(str(CHECKOUT / "examples/nonlinear_reactors.py"))
    sizes, supplies = np.array(example["SIZES"]), np.array([example["FEED"], example["HEAT"]])
    best = minimize(
        lambda v: -v[:4] @ (1 - np.exp(-sizes * v[4:] / v[:4])),
        np.ones(8),
        bounds=[(0.1, None)] * 4 + [(0, 2)] * 4,
        constraints={"type": "ineq", "fun": lambda v: supplies - (v[:4].sum(), v[:4] @ v[4:])},
    )
    assert example["result"].objective == pytest.approx(-best.fun, rel=1e-4)


def run_line(line, call):
    words = shlex.split(LAUNCHER.sub("", line), comments=True)
    if not words or words[0] in OTHER_PROGRAMS or "python" in words:
        return
    if words[0] == "sbatch":
        assert any((CHECKOUT / word).is_file() for word in words), line
        return
    assert words[0] == "thevopt", line
    # PETSc reads its options once in a process, so they would reach other tests, or none.
    if parse(words[1:]).petsc or words[1] in SLOW_COMMANDS:
        return
    finished = call(*words[1:])
    if "needs PETSc" in finished.stderr and petsc.missing(Communicator()):
        return
    assert finished.returncode == 0, f"{line}\n{finished.stderr}"
