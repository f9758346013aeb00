"""The public interface is the one that was released, and the docs use no other."""

import re

import pytest

import thevopt
from mpi_tests.harness.command import CHECKOUT
from mpi_tests.public.surface import PINNED, surface

DOCS = [CHECKOUT / "README.md", *(CHECKOUT / "docs").glob("*.md")]


def test_it_is_as_pinned(tmp_path, monkeypatch):
    for extra in ("matplotlib", "meshio", "pyomo", "linopy"):
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    found, pinned = set(surface()), set(PINNED.read_text().splitlines())
    assert pinned - found == set(), "programs that use these would break"
    assert found - pinned == set(), "if these are to stay: python -m mpi_tests.public.surface"


def test_every_name_option_and_key_is_documented():
    text = "\n".join(page.read_text() for page in DOCS)
    words = set(re.findall(r"[\w-]+", " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))))
    wanted = set(thevopt.__all__)
    for line in PINNED.read_text().splitlines():
        if line.startswith("flag"):
            wanted.add(re.findall(r"(?<= )--?[\w-]+", line)[0])
        elif line.startswith("json"):
            wanted.update(re.findall(r"\w+", line)[2:])
        elif member := re.match(r"python \w+\.(\w+)", line):
            wanted.add(member[1])
    assert sorted(wanted - words) == []


def test_docs_and_examples_import_only_what_is_public():
    public = {*thevopt.__all__, "__all__", "__version__", "adapters.pyomo", "adapters.linopy"}
    for path in [*DOCS, *(CHECKOUT / "examples").rglob("*.py")]:
        text = path.read_text()
        used = re.findall(r"\bthevopt\.((?:adapters\.)?\w+)", text)
        used += re.findall(r"\w+", " ".join(re.findall(r"from thevopt import (.*)", text)))
        assert set(used) <= public, path.name


@pytest.mark.parametrize(
    ("words", "code"),
    [("solve grid:2x2", 0), ("solve transport.min --max-iterations 1", 1), ("solve absent.mps", 2)],
)
def test_exit_codes(call, monkeypatch, words, code):
    monkeypatch.chdir(CHECKOUT / "meshes")
    assert call(*words.split()).returncode == code


def test_the_exceptions_are_of_the_usual_kinds():
    assert issubclass(thevopt.InputError, ValueError)
    assert issubclass(thevopt.InputWarning, UserWarning)
