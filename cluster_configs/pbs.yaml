# Dask workers as PBS jobs. Needs splitspcp[jobqueue]. Not yet run under PBS.
kind: pbs
workers: 4
timeout: 3600  # seconds to wait for them in the queue
options:  # for dask_jobqueue.PBSCluster
  cores: 16
  processes: 1  # one worker a job, which uses all the job's cores
  memory: 64GB  # for the job, and the limit of its worker
  local_directory: ${TMPDIR:-/tmp}  # on the node, for an X beyond that limit
  resource_spec: select=1:ncpus=16:mem=64gb
  walltime: "01:00:00"
  scheduler_options: {dashboard_address: ":0"}  # any free port, so that jobs can run side by side
