"""Starting MPI when there are other ranks, and ending the job when one of them fails."""

from __future__ import annotations

import os
import sys
from types import TracebackType
from typing import TYPE_CHECKING, Any, NoReturn

from thevopt.errors import InputError
from thevopt.parallel.launch import launcher, library

if TYPE_CHECKING:
    from thevopt.parallel.comm import Communicator

EXIT_INPUT = 2
EXIT_INTERNAL = 3

#: The variables in which each launcher gives the rank count and the rank.
_LAUNCHERS = {
    "Open MPI's mpirun": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    "a PMI launcher (MPICH's mpiexec, or srun)": ("PMI_SIZE", "PMI_RANK"),
    "srun": ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
}
#: Variables that only show that some launcher is there.
_OTHER_LAUNCHERS = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID", "ALPS_APP_PE")


def launched() -> tuple[str, int, int] | None:
    """Return the launcher of this process, its rank count and this rank, if it says them."""
    for name, (size, rank) in _LAUNCHERS.items():
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return name, int(os.environ[size]), int(os.environ[rank])
    return None


def running_mpi() -> Any:
    """Return mpi4py's MPI module if MPI is running, and None otherwise."""
    module = sys.modules.get("mpi4py.MPI")
    return module if module and module.Is_initialized() and not module.Is_finalized() else None


def start_mpi() -> Any:
    """Start MPI unless it is running, and return mpi4py's MPI module."""
    if running_mpi() is None:
        _skip_absent_fabrics()
        library()
        from mpi4py import MPI

        if not MPI.Is_initialized():
            MPI.Init_thread(MPI.THREAD_FUNNELED)
    return sys.modules["mpi4py.MPI"]


def world() -> Any:
    """Return the communicator of all ranks, or None for a lone process, which needs no MPI."""
    job = launched()
    alone = job[1] == 1 if job else not any(name in os.environ for name in _OTHER_LAUNCHERS)
    if alone and running_mpi() is None:
        return None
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
    return Communicator(mpi)


def abort(code: int) -> NoReturn:
    """End every rank now. The others may be waiting for this one."""
    sys.stdout.flush()
    sys.stderr.flush()
    if (mpi := running_mpi()) is not None and mpi.COMM_WORLD.Get_size() > 1:
        mpi.COMM_WORLD.Abort(code)
    os._exit(code)


def abort_on_uncaught_errors() -> None:
    """Make an exception that ends one rank's script end the job, where it would hang."""
    previous = sys.excepthook
    if getattr(previous, "__module__", None) == __name__:
        return

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        abort(EXIT_INPUT if isinstance(error, InputError) else EXIT_INTERNAL)

    sys.excepthook = hook


def _skip_absent_fabrics() -> None:
    """Spare Open MPI its search for a network, which takes 0.2 s, if no rank is on another node."""
    size = os.environ.get("OMPI_COMM_WORLD_SIZE")
    one_node = launched() is None or (size and size == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"))
    if one_node and not any(f"OMPI_MCA_{name}" in os.environ for name in ("pml", "mtl", "btl")):
        os.environ["OMPI_MCA_pml"] = "ob1"
        os.environ["OMPI_MCA_btl"] = "^openib,ofi,uct,usnic"
    if launched() is None:
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")


def _mismatch(name: str, ranks: int) -> str:
    mpi = library()
    try:
        own = f"start it with {launcher(mpi)}, or"
    except InputError:
        own = "start it"
    slurm = "; with srun, pass the --mpi type of that library" if "srun" in name else ""
    return (
        f"{name} started {ranks} processes, but mpi4py uses {mpi.version}, so each would solve "
        f"alone: {own} as 'thevopt -n {ranks}' with no launcher{slurm}"
    )
