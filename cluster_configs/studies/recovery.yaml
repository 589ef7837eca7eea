# spcp study cluster_configs/studies/recovery.yaml -o recovery
# The phase diagram: which ranks and shares of outliers each method recovers.
problems:
  - rows: 200
    columns: 200
    rank: [2, 10, 20, 30, 45, 60]
    outliers: [0.05, 0.1, 0.2, 0.3, 0.4, 0.5]
    noise: 0
    seed: [0, 1]
solvers: [auto, fit, scaledgd, accaltproj]
time_limit: 3
tolerances: [1e-6]
