"""What the environment says about the launcher that started this process."""

from __future__ import annotations

import os

OPEN_MPI = "Open MPI's mpirun"
#: The variables in which each launcher gives the rank count and the rank.
_LAUNCHERS = {
    OPEN_MPI: ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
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


def alone() -> bool:
    """Tell whether this process is known to have no other ranks."""
    job = launched()
    return job[1] == 1 if job else not any(name in os.environ for name in _OTHER_LAUNCHERS)
