# One worker for each GPU of this machine; add --device cuda. Needs dask-cuda. Not yet run.
kind: cuda
options:  # for dask_cuda.LocalCUDACluster
  threads_per_worker: 1
  memory_limit: auto  # the machine's memory, divided among the workers
  local_directory: /tmp  # for an X beyond that limit; choose a large local disk
  # NVLink needs the UCX protocol, and distributed-ucxx. Without both lines, Dask's transfers go over TCP.
  # protocol: ucx
  # enable_nvlink: true
