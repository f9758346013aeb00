#!/bin/bash
#SBATCH --job-name=thevopt-weak
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
#SBATCH --output=%x-%j.log
#
# A weak-scaling study: the problem grows with the ranks, from 1 up to the job's tasks. The
# arguments are those of `thevopt scale`, and --sizes gives the scenarios per rank.
#   sbatch --ntasks=256 --exclusive job_scripts/weak.sbatch storm.cor storm.tim storm.sto --sizes 500
source "${THEVOPT_JOBS:-$SLURM_SUBMIT_DIR/job_scripts}/common.sh" || exit 2

mapfile -t counts < <(rank_counts)
"$THEVOPT" scale --ranks "${counts[@]}" --weak --launcher srun --output "$out" "$@"
