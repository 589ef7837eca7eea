# Dask workers as Slurm jobs. Needs splitspcp[jobqueue].
kind: slurm
workers: 4
timeout: 3600  # seconds to wait for them in the queue
options:  # for dask_jobqueue.SLURMCluster
  cores: 16
  processes: 1  # one worker a job, which uses all the job's cores
  memory: 64GB  # for the job, and the limit of its worker
  local_directory: ${TMPDIR:-/tmp}  # on the node, for an X beyond that limit
  walltime: "01:00:00"
  scheduler_options: {dashboard_address: ":0"}  # any free port, so that jobs can run side by side
  # queue: normal
  # interface: ib0
