"""The records as the rows of runs.csv and curves.csv."""

import csv
import io
from collections.abc import Mapping
from typing import Any

from ...formats.tables.output import guarded
from ..comparison.race import OWN_END, REACHED
from .plan import Run

PHASES = ("kernels", "svd", "qr", "communication", "other")
_COSTS = ("seconds", "iterations", "passes", "bytes_sent", "rounds", "peak_memory", "peak_gpu_memory")
_SETTING = ("oversubscribed", "hosts", "processor", "devices")
_VERSIONS = ("splitspcp", "python", "numpy", "scipy", "numba", "blas", "mpi4py", "mpi", "distributed", "cupy")
Row = dict[str, Any]


def status_of(record: Mapping[str, Any]) -> str:
    return {REACHED: "reached", OWN_END: "finished"}.get(record["ended"], record["ended"])


def _standing(standing: Mapping[str, Any]) -> Row:
    """A run's costs and scores at one moment."""
    row = {name.replace("bytes_sent", "bytes"): standing.get(name) for name in _COSTS}
    row |= {f"seconds_{phase}": standing.get("time_split", {}).get(phase) for phase in PHASES}
    row |= {name: standing.get(name) for name in ("serial_seconds", "error", "truth_error")}
    return row | {"found_rank": standing.get("rank"), "last_step": standing.get("last_step")}


def _missed(record: Mapping[str, Any], tolerance: float) -> str:
    """Why a tolerance was not reached."""
    gap, error = record.get("reference", {}).get("bound_gap", 0), record.get("error")
    if gap > tolerance and error is not None and error <= gap + tolerance:
        return "bound too loose"
    return "stalled" if record["ended"] == OWN_END else record["ended"]


def _of_whole_run(run: Run, record: Mapping[str, Any]) -> Row:
    setting, reference = record.get("setting", {}), record.get("reference", {})
    row = {f"final_{name}": record.get(name) for name in ("seconds", "error", "truth_error")}
    row |= {name: reference.get(name, getattr(run.matrix, name, None)) for name in ("lam_l", "lam_s", "bound_gap")}
    row |= {f"told_{name}": record.get("told", {}).get(name) if run.is_told else None for name in ("rank", "outliers")}
    row |= {name: setting.get(name) for name in (*_SETTING, "latency", "bandwidth")}
    row |= {f"version_{name}": setting.get("versions", {}).get(name) for name in _VERSIONS}
    return row | {"message": record.get("message"), "log": record.get("log"), "run": run.id}


def run_rows(runs: list[Run], records: Mapping[str, Any]) -> list[Row]:
    """One for each run and tolerance, or just one for a method that does not minimise the convex objective."""
    rows = []
    for run in (run for run in runs if run.id in records):
        record = records[run.id]
        for tolerance in run.tolerances if run.on_objective else [None]:
            if tolerance is None:
                standing, status = record if record["ended"] == OWN_END else {}, status_of(record)
            else:
                standing = record.get("at", {}).get(f"{tolerance:g}", {})
                status = "reached" if standing else _missed(record, tolerance)
            own = {"tolerance": tolerance, "status": status, **_standing(standing)}
            rows.append({**run.keys(), **own, **_of_whole_run(run, record)})
    return rows


def curve_rows(runs: list[Run], records: Mapping[str, Any]) -> list[Row]:
    rows = []
    for run in runs:
        errors, of_truth = (dict(records[run.id].get(name, [])) for name in ("curve", "truth_curve"))
        for seconds in sorted(errors | of_truth):
            own = {"seconds": seconds, "error": errors.get(seconds), "truth_error": of_truth.get(seconds)}
            rows.append({"run": run.id, "solver": run.solver, **own})
    return rows


def csv_text(rows: list[Row]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerows([list(row) for row in rows[:1]])
    writer.writerows([guarded(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in rows)
    return out.getvalue()
