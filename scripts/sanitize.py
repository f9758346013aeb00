"""Run tests on a C kernel built with the address and undefined-behaviour sanitizers.

    python scripts/sanitize.py [PYTEST ARGUMENTS]

The build goes to a temporary copy of the package, so the checkout's own kernel stays as it is.
It needs GCC, whose run-time library is loaded into Python first.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
TESTS = ["mpi_tests/kkt/test_thevenin.py", "mpi_tests/methods/convex"]
# Python's own flags have -fwrapv, which would hide the overflow of signed integers.
FLAGS = "-fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv -Wno-psabi"


def build(copy: Path) -> None:
    unwanted = shutil.ignore_patterns("*.so", "__pycache__", "*.egg-info")
    shutil.copytree(CHECKOUT / "src", copy / "src", ignore=unwanted)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, copy)
    # With line numbers, and with less inlining, which takes minutes under the sanitizers.
    recipe = (CHECKOUT / "setup.py").read_text().replace('"-O3", "-g0"', '"-O1", "-g"')
    (copy / "setup.py").write_text(recipe)
    subprocess.run(
        [sys.executable, "-W", "ignore", "setup.py", "--quiet", "build_ext", "--inplace"],
        cwd=copy,
        env=os.environ | {"CC": "gcc", "CFLAGS": FLAGS},
        check=True,
    )


def sanitized_environment(copy: Path) -> dict[str, str]:
    # The run-time library must find C++'s exceptions at the start, though HiGHS comes later.
    preloaded = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    log = f"log_path={copy / 'finding'}"
    return os.environ | {
        "PYTHONPATH": str(copy / "src"),
        "LD_PRELOAD": " ".join(filter(os.path.isabs, preloaded)),
        # Python and MPI free little at their exit.
        "ASAN_OPTIONS": f"detect_leaks=0:allocator_may_return_null=1:{log}",
        "UBSAN_OPTIONS": f"print_stacktrace=1:{log}",
    }


def check_loaded(copy: Path, environment: dict[str, str]) -> None:
    """Make sure that the tests will not pass on the ordinary kernel."""
    program = "import thevopt; print(thevopt.__file__)"
    where = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    built = [path.read_bytes() for path in copy.glob("src/thevopt/native/*.so")]
    marked = all(b"__asan_report" in each and b"__ubsan_handle" in each for each in built)
    if not (where.startswith(str(copy)) and built and marked):
        sys.exit("sanitize: the tests would not run on a sanitized kernel")


def main() -> int:
    with tempfile.TemporaryDirectory(prefix="thevopt-sanitize-") as folder:
        copy = Path(folder).resolve()
        build(copy)
        environment = sanitized_environment(copy)
        check_loaded(copy, environment)
        command = [sys.executable, "-m", "pytest", *(sys.argv[1:] or TESTS)]
        code = subprocess.run(command, cwd=CHECKOUT, env=environment, check=False).returncode
        findings = sorted(copy.glob("finding.*"))
        for path in findings:
            print(path.read_text(errors="replace"), file=sys.stderr)
    return 1 if code or findings else 0


if __name__ == "__main__":
    sys.exit(main())
