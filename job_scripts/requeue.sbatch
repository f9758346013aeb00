#!/bin/bash
#SBATCH --job-name=thevopt-requeue
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=TERM@300
#
# A solve that outlasts the time limit. Five minutes before it, SLURM signals the ranks; they finish
# their iteration and save it, and the job goes back into the queue. Allow more than that if one
# iteration and a checkpoint take longer. After a node's failure SLURM requeues the job itself.
#   sbatch --ntasks=64 job_scripts/requeue.sbatch storm.cor storm.tim storm.sto
source "${THEVOPT_JOBS:-$SLURM_SUBMIT_DIR/job_scripts}/common.sh" || exit 2

code=0
srun "$THEVOPT" solve --json --checkpoint "$out/checkpoint" --resume "$out/checkpoint" \
    --solution "$out/solution.csv" "$@" >"$out/result.json" || code=$?
grep -q '^{"status": "interrupted"' "$out/result.json" || exit "$code"

# A job that saves nothing new would come back for ever.
figure() { sed -n "s/.*\"$1\": \([0-9]*\).*/\1/p" "$out/result.json"; }
saved=$(figure saved_at) resumed=$(figure resumed_at)
if [ "${saved:-0}" -le "${resumed:-0}" ]; then
    echo "No further iteration was saved, so the job is not requeued." >&2
    exit 1
fi
echo "Iteration $saved is saved; requeueing job $SLURM_JOB_ID."
scontrol requeue "$SLURM_JOB_ID"
