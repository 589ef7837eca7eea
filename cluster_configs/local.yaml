# spcp decompose X.npy -o out --cluster cluster_configs/local.yaml
kind: local
workers: 2
options:  # for distributed.LocalCluster
  threads_per_worker: 1
