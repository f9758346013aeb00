#!/bin/bash
#SBATCH --job-name=thevopt-solve
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --output=%x-%j.log
#
# One solve. The arguments are those of `thevopt solve`:
#   sbatch --ntasks=64 job_scripts/solve.sbatch storm.cor storm.tim storm.sto
source "${THEVOPT_JOBS:-$SLURM_SUBMIT_DIR/job_scripts}/common.sh" || exit 2

srun "$THEVOPT" solve --json --solution "$out/solution.csv" "$@" >"$out/result.json"
