#!/bin/bash
# sbatch cluster_configs/mpi-gpu.sbatch X.npy out      Not yet run under Slurm or on a GPU.
#SBATCH --nodes=2 --gpus-per-node=4 --ntasks-per-node=4 --cpus-per-task=8 --time=01:00:00
set -euo pipefail
# Each rank takes the GPU of its place on the node. With more ranks than GPUs and --device auto,
# the others work on CPU cores, and rows are dealt by measured speed.
srun --mpi="$(spcp doctor --srun-plugin)" --cpus-per-task="$SLURM_CPUS_PER_TASK" spcp decompose "$1" -o "$2" --device cuda
