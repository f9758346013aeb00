# What differs from cluster to cluster. Edit it, and run `source job_scripts/site.sh` before sbatch.

# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute
# module load gcc openmpi petsc python

# The PMI of the MPI library: pmix for Open MPI, pmi2 for MPICH. `srun --mpi=list` shows the choice.
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}

THEVOPT_JOBS=$(cd "$(dirname "${BASH_SOURCE[0]:-$0}")" && pwd)
export THEVOPT_JOBS
export THEVOPT=${THEVOPT:-$THEVOPT_JOBS/../.venv/bin/thevopt}
