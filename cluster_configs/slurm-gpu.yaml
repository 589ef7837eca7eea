# One Dask worker and one GPU a Slurm job; add --device cuda. Not yet run under Slurm or on a GPU.
kind: slurm
workers: 4
timeout: 3600
options:  # for dask_jobqueue.SLURMCluster
  cores: 8
  processes: 1
  memory: 64GB  # for the job, and the limit of its worker
  local_directory: ${TMPDIR:-/tmp}  # on the node, for an X beyond that limit
  walltime: "01:00:00"
  scheduler_options: {dashboard_address: ":0"}  # any free port, so that jobs can run side by side
  job_extra_directives: ["--gpus=1"]
