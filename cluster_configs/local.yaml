# spcp decompose X.npy -o out --cluster cluster_configs/local.yaml
kind: local
workers: 2
options:  # for distributed.LocalCluster
  threads_per_worker: 1
  memory_limit: 0.4  # for each worker, as a share of the machine's memory; or a size, such as 8GB
  local_directory: /tmp  # for an X beyond that limit; choose a large local disk
