# Sourced by every job: the site's settings, and how ranks and threads are placed.

source "$(dirname "${BASH_SOURCE[0]}")/site.sh"
set -euo pipefail

# Each rank is bound to its own cores and starts one BLAS thread for each. srun does not inherit
# --cpus-per-task from sbatch in every version of SLURM.
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
export OMP_NUM_THREADS=$SRUN_CPUS_PER_TASK
export OPENBLAS_NUM_THREADS=$OMP_NUM_THREADS MKL_NUM_THREADS=$OMP_NUM_THREADS
export SLURM_CPU_BIND=cores
# A rank that dies ends the step. The others would wait for it until the time limit.
export SLURM_KILL_BAD_EXIT=1

# The folder for this job's results.
out=${THEVOPT_OUT:-$SLURM_JOB_NAME-$SLURM_JOB_ID}
mkdir -p -- "$out"

# Prints 1, 2, 4 and so on, up to all the tasks of the job.
rank_counts() {
    local count
    for ((count = 1; count < SLURM_NTASKS; count *= 2)); do echo "$count"; done
    echo "$SLURM_NTASKS"
}
