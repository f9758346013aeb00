"""Finding and starting PETSc. Loading it takes 0.15 s, so only code that will use it asks."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thevopt.errors import InputError
from thevopt.parallel.world import start_mpi

if TYPE_CHECKING:
    from thevopt.parallel.comm import Communicator

HOW_TO_GET_PETSC = (
    "run 'make setup' in thevopt's source folder, or install petsc4py for the MPI that mpi4py uses "
    "(Debian: python3-petsc4py-real, and a virtual environment with --system-site-packages)"
)
_DEBIAN_BUILDS = Path("/usr/lib/petscdir")
_PACKAGES = "lib/python3/dist-packages"


def missing(comm: Communicator) -> str | None:
    """Start PETSc, or return why some rank cannot. Collective."""
    reason = _first(comm, _locate())
    if reason is None:
        # PETSc starts on all ranks together, or else on each alone, which nobody has to join.
        together = not comm.any("petsc4py.PETSc" in sys.modules)
        reason = _first(comm, _start(comm.size if together else 1))
    return reason


def require(comm: Communicator, purpose: str) -> Any:
    """Start PETSc and return petsc4py's PETSc module, or say how to get it. Collective."""
    if reason := missing(comm):
        raise InputError(f"{purpose} needs PETSc, but {reason}: {HOW_TO_GET_PETSC}")
    return module()


def module() -> Any:
    """Return petsc4py's PETSc module, which `missing` or `require` has started."""
    return sys.modules["petsc4py.PETSc"]


def has_mumps(comm: Communicator) -> bool:
    """Start PETSc if there is one, and tell whether it was built with MUMPS. Collective."""
    return missing(comm) is None and bool(module().Sys.hasExternalPackage("mumps"))


def require_mumps(comm: Communicator, purpose: str) -> None:
    """Start PETSc, and refuse one without MUMPS. Collective."""
    if not require(comm, purpose).Sys.hasExternalPackage("mumps"):
        raise InputError(f"{purpose} needs a PETSc that was configured with --download-mumps")


def communicator(comm: Communicator) -> Any:
    """Return what PETSc's constructors take for a group of ranks."""
    return module().COMM_SELF if comm.size == 1 else comm.mpi


def call(name: str, *arguments: Any) -> None:
    """Call a routine that petsc4py does not wrap, with PETSc objects, arrays or ctypes values."""
    code = getattr(_library(), name)(*map(_argument, arguments))
    if code:
        raise module().Error(code)


def _argument(value: Any) -> Any:
    if hasattr(value, "handle"):
        return ctypes.c_void_p(value.handle)
    return ctypes.c_void_p(value.ctypes.data) if hasattr(value, "ctypes") else value


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(module().__file__)


def _first(comm: Communicator, reason: str | None) -> str | None:
    return next(filter(None, comm.allgather(reason)), None)


def _locate() -> str | None:
    """Put petsc4py on the path. Debian's is on none unless PETSC_DIR names it."""
    if importlib.util.find_spec("petsc4py") is None:
        # It was compiled for Debian's own Python, NumPy and MPI, so their packages must be in use.
        debian = "/usr/" + _PACKAGES in sys.path
        builds = sorted(_DEBIAN_BUILDS.glob(f"*/*-real/{_PACKAGES}/petsc4py")) if debian else []
        if not builds:
            return "petsc4py is not installed"
        sys.path.append(os.fspath(builds[-1].parent))
    return None


def _start(ranks: int) -> str | None:
    if "petsc4py.PETSc" not in sys.modules:
        try:
            mpi = start_mpi()
            import petsc4py

            world = mpi.COMM_WORLD if ranks == mpi.COMM_WORLD.Get_size() else mpi.COMM_SELF
            petsc4py.init(["thevopt", "-no_signal_handler"], comm=world)
        except (ImportError, RuntimeError, ValueError) as error:
            sys.modules.pop("petsc4py.PETSc", None)
            return f"petsc4py does not load ({error})"
    if module().ScalarType().dtype != "float64":
        return "this PETSc was not built for real numbers in double precision"
    return None
