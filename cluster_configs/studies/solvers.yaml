# spcp study cluster_configs/studies/solvers.yaml -o solvers
# Which method is the fastest, by shape and rank, on one core.
problems:
  - {rows: 40000, columns: 100, rank: [3, 10, 25], noise: 0.1}
  - {rows: 8000, columns: 500, rank: [3, 10, 25], noise: 0.1}
  - {rows: 2000, columns: 2000, rank: [3, 10, 25], noise: 0.1}
solvers: [auto, split, admm, lagqn, fit, scaledgd, accaltproj]
time_limit: 6
tolerances: [1e-2, 1e-3, 1e-4]
