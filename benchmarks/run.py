"""`python benchmarks/run.py [NAME ...]` runs the named benchmarks, or all. Each ratio is taken within one run.

It exits with 1 if a target is missed.
"""

import sys

import applications
import cluster
import common
import cubes
import fitting
import headline
import jobs
import monitoring
import neighbours
import peers
import scale
import scorecard
import soak
import solvers
import studies
import video
import whole_job

ALL = {
    "headline": headline.speed_picture,
    "accuracy": fitting.accuracy,
    "fit": fitting.against_a_randomized_svd,
    "job": whole_job.one_process,
    "job-spread": whole_job.two_cores,
    "cliffs": whole_job.cliffs,
    "generic": whole_job.generic_processor,
    "fit-random": fitting.random_problems,
    "fit-real": fitting.real_matrices,
    "breakdown": scorecard.breakdown,
    "breakdown-fresh": scorecard.fresh_breakdown,
    "scorecard": scorecard.real_data,
    "fit-escalator": fitting.escalator,
    "fit-disk": fitting.disk,
    "fills": neighbours.real_matrices,
    "fills-speed": neighbours.speed,
    "plant": monitoring.plant_faults,
    "apply": monitoring.speed,
    "sparse": fitting.sparse,
    "kernel": solvers.kernel,
    "escalator": peers.escalator,
    "svd": peers.svd,
    "shapes": peers.shapes,
    "planted": peers.planted_problems,
    "solvers": solvers.auto_against_the_best,
    "lagqn": solvers.lagqn_against_a_full_svd,
    "gpu": solvers.gpu,
    "rows": scale.rows,
    "disk": scale.disk,
    "startup": scale.startup,
    "cluster": cluster.runtimes,
    "beyond-memory": soak.beyond_memory,
    "next-job": jobs.next_job,
    "parquet": jobs.parquet_beyond_memory,
    "cube": cubes.in_a_file,
    "cube-s3": cubes.in_an_object_store,
    "tsqr": cluster.qr,
    "model": cluster.cost_model,
    "million": studies.million,
    "time-limit": studies.time_limit,
    "collectives": studies.collectives,
    "video": video.speed,
    "masks": video.quality,
    "left-out": video.left_out,
    "altered": video.altered,
    "rules": video.rules,
    "table": applications.table,
    "table-untouched": applications.untouched_tables,
    "table-speed": applications.table_speed,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(ALL):
        sys.exit(f"choose from: {' '.join(ALL)}")
    for name in sys.argv[1:] or ALL:
        print(f"{name}: {ALL[name].__doc__}", flush=True)
        ALL[name]()
    sys.exit(common.exit_status())
