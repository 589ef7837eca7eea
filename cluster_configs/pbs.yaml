# Dask workers as PBS jobs. Needs splitspcp[jobqueue]. Not yet run under PBS.
kind: pbs
workers: 4
timeout: 3600  # seconds to wait for them in the queue
options:  # for dask_jobqueue.PBSCluster
  cores: 16
  processes: 1  # one worker a job, which uses all the job's cores
  memory: 64GB
  resource_spec: select=1:ncpus=16:mem=64gb
  walltime: "01:00:00"
