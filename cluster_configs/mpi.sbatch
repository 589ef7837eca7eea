#!/bin/bash
# sbatch cluster_configs/mpi.sbatch X.npy out      Needs splitspcp[mpi].
#SBATCH --nodes=4 --ntasks-per-node=2 --cpus-per-task=16 --time=01:00:00 --requeue
set -euo pipefail
# Load the cluster's MPI here. A requeued job resumes from the checkpoint.
srun --mpi="$(spcp doctor --srun-plugin)" --cpus-per-task="$SLURM_CPUS_PER_TASK" spcp decompose "$1" -o "$2" --checkpoint "$2.checkpoint"
