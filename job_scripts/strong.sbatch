#!/bin/bash
#SBATCH --job-name=thevopt-strong
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
#SBATCH --output=%x-%j.log
#
# A strong-scaling study: one problem on 1, 2, 4, ... ranks, up to the job's tasks. The arguments
# are those of `thevopt scale`. With THEVOPT_OUT set to an earlier job's folder, it continues there.
#   sbatch --ntasks=256 --exclusive job_scripts/strong.sbatch storm.cor storm.tim storm.sto
source "${THEVOPT_JOBS:-$SLURM_SUBMIT_DIR/job_scripts}/common.sh" || exit 2

mapfile -t counts < <(rank_counts)
"$THEVOPT" scale --ranks "${counts[@]}" --launcher srun --output "$out" "$@"
