# spcp study cluster_configs/studies/weak.yaml -o weak
# Weak scaling: each rank has as many rows, however many ranks there are. On a cluster, lengthen `ranks`.
problems:
  - {rows_per_rank: 100000, columns: 200, rank: 10, noise: 0.1}
solvers: [split, lagqn, fit, accaltproj]
runtimes: [mpi, dask]
ranks: [1, 2]
repeats: 3
tolerances: [1e-2, 1e-3, 1e-4]
