# Dask workers as Slurm jobs. Needs splitspcp[jobqueue].
kind: slurm
workers: 4
timeout: 3600  # seconds to wait for them in the queue
options:  # for dask_jobqueue.SLURMCluster
  cores: 16
  processes: 1  # one worker a job, which uses all the job's cores
  memory: 64GB
  walltime: "01:00:00"
  # queue: normal
  # interface: ib0
