# Joins a cluster that dask-mpi started: see dask-mpi.sbatch.
kind: existing
workers: 3
timeout: 600
options:  # for distributed.Client; `address` and `security` work here too
  scheduler_file: scheduler.json
