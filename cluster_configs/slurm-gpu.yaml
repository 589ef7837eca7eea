# One Dask worker and one GPU a Slurm job; add --device cuda. Not yet run under Slurm or on a GPU.
kind: slurm
workers: 4
timeout: 3600
options:  # for dask_jobqueue.SLURMCluster
  cores: 8
  processes: 1
  memory: 64GB
  walltime: "01:00:00"
  job_extra_directives: ["--gpus=1"]
