#!/bin/bash
# sbatch cluster_configs/mpi.sbatch X.npy out [flags of spcp decompose]      Needs splitspcp[mpi].
#SBATCH --nodes=4 --ntasks-per-node=2 --cpus-per-task=16 --time=01:00:00
#SBATCH --signal=B:USR1@180 --requeue --open-mode=append
set -euo pipefail
# Load the cluster's MPI here.

# Slurm sends USR1 shortly before the time limit. The ranks then get SIGTERM, on which they write a checkpoint.
out_of_time=
trap 'out_of_time=yes; scancel --signal=TERM "$SLURM_JOB_ID"' USR1
srun --mpi="$(spcp doctor --srun-plugin)" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  spcp decompose "$1" -o "$2" --checkpoint "${2%/}.checkpoint" "${@:3}" &
solve=$!
# A trap ends `wait` early, so it is repeated for as long as the solve runs.
while status=0; wait $solve || status=$?; kill -0 $solve 2>/dev/null; do :; done
if [ -n "$out_of_time" ] && [ $status != 0 ]; then
  scontrol requeue "$SLURM_JOB_ID"  # the next run goes on from the checkpoint
fi
exit $status
