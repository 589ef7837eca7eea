#!/bin/bash
# sbatch cluster_configs/dask-mpi.sbatch X.npy out      Needs dask-mpi.
#SBATCH --nodes=4 --ntasks-per-node=1 --cpus-per-task=16 --time=01:00:00
set -euo pipefail
rm -f scheduler.json
# Rank 0 is the scheduler and the others are workers. spcp itself runs outside the launcher.
srun --mpi="$(spcp doctor --srun-plugin)" dask-mpi --scheduler-file scheduler.json --worker-class distributed.Worker --nthreads "$SLURM_CPUS_PER_TASK" &
cluster=$!
trap 'kill $cluster || true' EXIT
until [ -s scheduler.json ]; do kill -0 $cluster; sleep 1; done
spcp decompose "$1" -o "$2" --cluster cluster_configs/dask-mpi.yaml --workers $((SLURM_NTASKS - 1))
