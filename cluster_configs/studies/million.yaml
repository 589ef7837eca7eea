# spcp study cluster_configs/studies/million.yaml -o million        It needs 4 GB of memory.
# The paper's contest: Split-SPCP against LagQN on TSQR, and TSQR alone. On a cluster, lengthen `ranks`.
problems:
  - {rows: 1000000, columns: 200, rank: 10, outliers: 0.05, noise: 0.01}
solvers: [split, lagqn, tsqr]
runtimes: [mpi, dask]
ranks: [1, 2]
repeats: 3
time_limit: 60
tolerances: [1e-2, 1e-3, 1e-4]
