#!/bin/bash
# sbatch cluster_configs/dask-mpi.sbatch X.npy out [flags of spcp decompose]      Needs dask-mpi.
#SBATCH --nodes=4 --ntasks-per-node=1 --cpus-per-task=16 --mem-per-cpu=2G --time=01:00:00
#SBATCH --signal=B:USR1@180 --requeue --open-mode=append
set -euo pipefail
scheduler_file=$PWD/scheduler-$SLURM_JOB_ID.json  # this job's own, in a folder that all its nodes share
rm -f "$scheduler_file"

# Rank 0 is the scheduler and the others are workers. spcp itself runs outside the launcher.
srun --mpi="$(spcp doctor --srun-plugin)" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  dask-mpi --scheduler-file "$scheduler_file" --scheduler-port 0 --dashboard-address :0 \
  --worker-class distributed.Worker --nthreads "$SLURM_CPUS_PER_TASK" --local-directory "${TMPDIR:-/tmp}" \
  --memory-limit "$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK))MiB" &
cluster=$!
trap 'kill $cluster || true; rm -f "$scheduler_file"' EXIT

# Slurm sends USR1 shortly before the time limit. spcp then gets SIGTERM, on which its workers write a checkpoint.
out_of_time= solve=
trap 'out_of_time=yes; kill $solve 2>/dev/null || true' USR1
until [ -s "$scheduler_file" ]; do kill -0 $cluster; sleep 1; done
status=1
if [ -z "$out_of_time" ]; then
  spcp decompose "$1" -o "$2" --checkpoint "${2%/}.checkpoint" \
    --scheduler-file "$scheduler_file" --workers $((SLURM_NTASKS - 1)) "${@:3}" &
  solve=$!
  # A trap ends `wait` early, so it is repeated for as long as the solve runs.
  while status=0; wait $solve || status=$?; kill -0 $solve 2>/dev/null; do :; done
fi
if [ -n "$out_of_time" ] && [ $status != 0 ]; then
  scontrol requeue "$SLURM_JOB_ID"  # the next run goes on from the checkpoint
fi
exit $status
