"""Starting MPI, but only when there are other ranks."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from thevopt.errors import InputError
from thevopt.parallel.failure import abort_on_uncaught_errors, running_mpi
from thevopt.parallel.job import OPEN_MPI, alone, launched
from thevopt.parallel.launch import launcher, library

if TYPE_CHECKING:
    from thevopt.parallel.comm import Communicator


def start_mpi() -> Any:
    """Start MPI unless it is running, and return mpi4py's MPI module."""
    if running_mpi() is None:
        settings, before = _quick_start(), _open_files()
        os.environ.update(settings)
        try:
            library()
            from mpi4py import MPI

            # Loading it may have started it: Pyomo, for one, hooks the import.
            if not MPI.Is_initialized():
                MPI.Init_thread(MPI.THREAD_FUNNELED)
        finally:
            for name in settings:
                del os.environ[name]
        _send_without_delay(_open_files() - before)
    return sys.modules["mpi4py.MPI"]


def world() -> Any:
    """Return the communicator of all ranks, or None for a lone process, which needs no MPI."""
    job = launched()
    if alone() and running_mpi() is None:
        return None
    if job and job[0] == OPEN_MPI and running_mpi() is None and "MPICH" in library().version:
        # MPICH would abort as it starts, with a message about PMI.
        raise InputError(_mismatch(*job[:2]))
    everyone = start_mpi().COMM_WORLD
    if job and job[1] > 1 and everyone.Get_size() == 1:
        raise InputError(_mismatch(*job[:2]))
    return everyone


def communicator(given: Any = None) -> Communicator:
    """Wrap an mpi4py or petsc4py communicator. The default is all ranks."""
    from thevopt.parallel.comm import Communicator

    if isinstance(given, Communicator):
        return given
    mpi = world() if given is None else given.tompi4py() if hasattr(given, "tompi4py") else given
    if mpi is not None and (not hasattr(mpi, "Is_inter") or not mpi or mpi.Is_inter()):
        raise InputError("comm must be an mpi4py intracommunicator that includes this rank")
    if mpi is not None and mpi.Get_size() > 1:
        abort_on_uncaught_errors()
    return Communicator(mpi)


def _quick_start() -> dict[str, str]:
    """Return what spares Open MPI needless work, where the user has set nothing."""
    size = os.environ.get("OMPI_COMM_WORLD_SIZE")
    one_node = alone() or (size and size == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"))
    settings = {}
    if one_node and not any(f"OMPI_MCA_{name}" in os.environ for name in ("pml", "mtl", "btl")):
        # Its search for a fast network takes 0.2 s, and shared memory serves these ranks best.
        settings = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "^openib,ofi,uct,usnic"}
    if alone() and launched() is None:
        # A lone process would otherwise start a daemon.
        settings["OMPI_MCA_ess_singleton_isolated"] = "1"
    return {name: value for name, value in settings.items() if name not in os.environ}


def _open_files() -> set[tuple[str, str]]:
    """Return this process's file descriptors, each with what it refers to."""
    files = set()
    with suppress(OSError):
        for name in os.listdir("/proc/self/fd"):
            with suppress(OSError):
                files.add((name, os.readlink(f"/proc/self/fd/{name}")))
    return files


def _send_without_delay(files: set[tuple[str, str]]) -> None:
    """Turn off Nagle's algorithm on MPI's link to its launcher: it stalls finalising for 40 ms."""
    import socket

    if socket.getdefaulttimeout() is not None:
        return  # Python would make the sockets non-blocking.
    for name in (name for name, target in files if target.startswith("socket:")):
        with suppress(OSError), socket.socket(fileno=os.dup(int(name))) as link:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _mismatch(name: str, ranks: int) -> str:
    mpi = library()
    try:
        own = f"start it with {launcher(mpi)}, or"
    except InputError:
        own = "start it"
    slurm = "; with srun, pass the --mpi type of that library" if "srun" in name else ""
    return (
        f"{name} started {ranks} processes, but mpi4py uses {mpi.version}, so each would solve "
        f"alone: {own} with thevopt's own option '-n {ranks}' and no launcher{slurm}"
    )
