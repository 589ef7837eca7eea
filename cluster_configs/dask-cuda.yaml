# One worker for each GPU of this machine; add --device cuda. Needs dask-cuda. Not yet run.
kind: cuda
options:  # for dask_cuda.LocalCUDACluster
  threads_per_worker: 1
