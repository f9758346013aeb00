"""Every reader, on files as other systems save them and in other locales."""

import bz2
import gzip
import shutil
import subprocess

import pytest

import thevopt
from mpi_tests.formats.samples import ACCENTED, SAMPLES
from mpi_tests.harness.command import run_python

pytestmark = pytest.mark.filterwarnings("ignore:.*no --terminals")
FOLDER = "mes modèles (2) [λ] 100%"
SAVED = {
    "utf-8": str.encode,
    "notepad": lambda text: text.replace("\n", "\r\n").rstrip().encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "latin-1": lambda text: text.encode("latin-1"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "spaced out": lambda text: text.replace("\n", "  \n\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
}
#: Solves each problem through the command, in the locale of the environment.
SCRIPT = """
import contextlib, locale, pathlib, sys
from thevopt.cli.main import main
with contextlib.suppress(locale.Error):
    locale.setlocale(locale.LC_ALL, "")
print("point", locale.localeconv()["decimal_point"])
for folder in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    files = [str(path) for path in folder.iterdir() if path.suffix != ".inc"]
    outputs = ["--solution", str(folder / "out.csv"), "--report", str(folder / "out.html")]
    if main(["solve", *files, *outputs]):
        sys.exit(f"{folder.name} failed")
"""
LOCALES = {
    "C": {"LC_ALL": "C"},
    "ascii": {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
    "decimal comma": {"LC_ALL": "de_DE.ISO-8859-1"},
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", SAMPLES)
def test_the_result_is_that_of_the_clean_file(tmp_path, name, saved):
    (folder := tmp_path / FOLDER).mkdir()
    sample = SAMPLES[name]
    result = thevopt.solve(thevopt.read(sample.write(folder, SAVED[saved])))
    assert result.status == "optimal"
    assert result.details.get(sample.key, result.objective) == pytest.approx(sample.value)
    thevopt.write_solution(result, folder / "résultat 1.csv")
    named = ACCENTED in (folder / "résultat 1.csv").read_text("utf-8")
    assert named or name in ("matpower", "dimacs")


@pytest.mark.parametrize("name", LOCALES)
def test_the_command_in_other_locales(tmp_path, name):
    environment = LOCALES[name] | {"LOCPATH": str(tmp_path), "PYTHONIOENCODING": None}
    if name == "decimal comma":
        define = ["localedef", "-i", "de_DE", "-f", "ISO-8859-1", tmp_path / "de_DE.ISO-8859-1"]
        if not shutil.which("localedef") or subprocess.run(define, check=False).returncode:
            pytest.skip("needs localedef and the locale sources (Debian's package locales)")
    for kind, sample in SAMPLES.items():
        (tmp_path / FOLDER / kind).mkdir(parents=True)
        sample.write(tmp_path / FOLDER / kind)
    done = run_python("-c", SCRIPT, tmp_path / FOLDER, env=environment, encoding="latin-1")
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("point ," if name == "decimal comma" else "point .")
    assert done.stdout.count("objective   13.5") == 3
    for kind in ("mps", "smps", "spice"):
        assert ACCENTED in (tmp_path / FOLDER / kind / "out.html").read_text("utf-8")
    solution = (tmp_path / FOLDER / "spice" / "out.csv").read_text("utf-8")
    assert f"voltage,,{ACCENTED},1.5," in solution
