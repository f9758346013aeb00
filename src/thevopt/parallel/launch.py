"""Starting ranks with the launcher that belongs to the loaded MPI library."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from thevopt.errors import InputError
from thevopt.parallel.threads import usable_cores

HOW_TO_GET_MPI = (
    "install the system's MPI (on Debian: apt-get install openmpi-bin), "
    "or run 'pip install mpich' in this environment"
)
_PR_SET_PDEATHSIG = 1
_LAUNCHER_NAMES = ("mpiexec", "mpirun", "mpiexec.openmpi", "mpiexec.hydra", "mpiexec.mpich")


class Library(NamedTuple):
    """The MPI library that mpi4py loads."""

    version: str
    path: Path | None

    @property
    def open_mpi(self) -> bool:
        return "Open MPI" in self.version


def library() -> Library:
    """Load the MPI library without starting it."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc.initialize = False
            mpi4py.rc.finalize = True
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"no MPI library can be loaded ({cause}); {HOW_TO_GET_MPI}") from None
    version = MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0]
    return Library(" ".join(version.replace("Version:", "").split()), _mapped_library())


def launcher(mpi: Library) -> Path:
    """Find the `mpiexec` of a library. The first on PATH may belong to another."""
    for candidate in _candidates(mpi):
        if is_open_mpi(candidate) == mpi.open_mpi:
            return candidate
    raise InputError(f"no mpiexec for {mpi.version} was found; {HOW_TO_GET_MPI}")


def launch_command(ranks: int) -> tuple[list[str], dict[str, str]]:
    """Return the words that start a program on some ranks, and the environment that they need."""
    mpi = library()
    words = [str(launcher(mpi)), "-n", str(ranks)]
    settings = {}
    if mpi.open_mpi:
        # thevopt says itself why it stopped, and after one rank's exit the others need no grace.
        settings = {
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            "OMPI_MCA_orte_execute_quiet": "1",
            # Unbound ranks may meet on one core, where a waiting one must make room.
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "OMPI_MCA_odls_base_sigkill_timeout": "0",
        }
        # Its default binding would put two jobs on the same cores, and leave no core for BLAS.
        words += ["--oversubscribe", "--bind-to", "none"]
        if "SLURM_JOB_ID" not in os.environ and not os.path.exists("/sys/class/infiniband"):
            # The ranks stay on this machine, so its PCI devices need not be listed.
            settings["HWLOC_COMPONENTS"] = "-gl,-opencl,-pci,-linuxio"
            settings["HWLOC_PLUGINS_BLACKLIST"] = "hwloc_gl,hwloc_opencl,hwloc_pci,hwloc_xml_libxml"
    elif ranks > len(usable_cores()):
        # A waiting rank of MPICH would spin through the time slice of the one that it waits for.
        settings = {
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
        }
    return words, settings | dict(os.environ)


def own_command(words: Sequence[str]) -> list[str]:
    """Return the words that run `thevopt WORDS` in this environment."""
    # -P keeps the working folder off the module path, as it is for the installed command.
    isolated = ["-P"] if sys.version_info >= (3, 11) else []
    return [sys.executable, *isolated, "-m", "thevopt", *words]


def descendants(pid: int) -> list[int]:
    """Return the processes of this node below one, parents first."""
    found: list[int] = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            found += map(int, listing.read_text().split())
    return found + [below for child in found for below in descendants(child)]


def end_with_parent() -> Callable[[], object] | None:
    """Return what a child calls so that it gets SIGTERM if this process is killed."""
    if sys.platform != "linux":
        return None
    import ctypes

    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _mapped_library() -> Path | None:
    try:
        lines = Path("/proc/self/maps").read_text().splitlines()
    except OSError:
        return None
    paths = (Path(line[line.index("/") :]) for line in lines if "/libmpi" in line)
    return next((p for p in paths if p.name.startswith(("libmpi.", "libmpich."))), None)


def _candidates(mpi: Library) -> Iterator[Path]:
    beside = [] if mpi.path is None else [folder / "bin" for folder in mpi.path.parents[1:3]]
    for folder in [*beside, Path(sys.prefix, "bin"), *map(Path, os.get_exec_path())]:
        for program in (folder / name for name in _LAUNCHER_NAMES):
            if os.path.isfile(program) and os.access(program, os.X_OK):
                yield program.absolute()


def is_open_mpi(program: Path) -> bool:
    name = program.resolve().name
    if any(word in name for word in ("orterun", "prterun", "openmpi")):
        return True
    if any(word in name for word in ("hydra", "mpich")):
        return False
    import subprocess

    answer = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    return any(word in answer.stdout for word in ("Open MPI", "OpenRTE"))
