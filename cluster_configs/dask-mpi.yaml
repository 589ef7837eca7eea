# Joins a cluster that dask-mpi, or anything else, has started. dask-mpi.sbatch starts one for a single job.
kind: existing
workers: 3
timeout: 600
options:  # for distributed.Client; `address` and `security` work here too
  scheduler_file: scheduler.json  # the one that the scheduler wrote, from the folder in which spcp runs
