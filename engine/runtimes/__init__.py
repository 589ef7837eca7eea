"""Where a job runs: in this process, under MPI, or on Dask workers. Internal."""
