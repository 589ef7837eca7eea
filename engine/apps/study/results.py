"""A study's runs as a data frame with one row for each, and the names that figures and tables give them."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..comparison.colours import colours
from .plan import Run
from .rows import run_rows

HEADLINE = 1e-4  # the tolerance of the figures, if the plan has it. It is the default of `decompose`
EXACT = 1e-3  # an error of L that counts as recovery where there is no noise, as is usual in phase diagrams
RUNTIMES = {"local": "one process", "mpi": "MPI", "dask": "Dask"}
_WORDS = {
    "rank": "rank {}",
    "outliers": "{:g}% outliers",
    "noise": "noise {:g}",
    "gaps": "{:g}% gaps",
    "condition": "condition {:g}",
    "lam_l": "lam_l {:g}",
    "lam_s": "lam_s {:g}",
    "truth": "truth {}",
    "qr": "qr={}",
    "threads": "{} thread(s)",
    "time_limit": "limit {:g} s",
}
_DETAILS = ("variable", "truth", "outliers", "noise", "gaps", "condition", "dtype", "lam_l", "lam_s")
_VARIANTS = ("qr", "device", "threads", "time_limit")


def _worded(name: str, value: Any) -> str:
    return _WORDS.get(name, "{}").format(100 * value if name in ("outliers", "gaps") else value)


def power_of_ten(value: float) -> str:
    return f"{value:.0e}".replace("e-0", "e-") if float(f"{value:.0e}") == value else f"{value:g}"


def where(runtime: str, ranks: int) -> str:
    members = ("worker" if runtime == "dask" else "rank") + ("s" if ranks > 1 else "")
    return RUNTIMES[runtime] if runtime == "local" else f"{RUNTIMES[runtime]}, {ranks} {members}"


def launch_of(runs: pd.DataFrame) -> str:
    """Of runs that share their runtime and ranks."""
    return where(runs.runtime.iloc[0], runs.ranks.iloc[0]) + ", more than cores" * bool(runs.oversubscribed.any())


def recovery_level(noise: float) -> float:
    """L counts as recovered once it is nearer to the truth than X's clean entries are."""
    return max(noise, EXACT)


class Results:
    """In `frame`, `seconds` are those to the headline tolerance, or to a method's own end; NaN if it got to neither.

    `series` names the solver with whichever of its options are swept. Seeds count as repeats of one problem.
    """

    def __init__(self, runs: list[Run], records: Mapping[str, Any]) -> None:
        self.runs, self.records = {run.id: run for run in runs}, records
        self.tolerance = HEADLINE if HEADLINE in runs[0].tolerances else runs[0].tolerances[-1]
        self.colours = colours(dict.fromkeys(run.solver for run in runs))
        keys = [run.keys() for run in runs]
        self._varies = {name for name in keys[0] if len({each[name] for each in keys} - {None}) > 1}
        # A key that one problem sets and another leaves out tells them apart too.
        self._varies |= {name for name in ("condition", "lam_l", "lam_s") if len({each[name] for each in keys}) > 1}
        rows = [row for row in run_rows(runs, records) if row["tolerance"] in (None, self.tolerance)]
        self.frame = frame = pd.DataFrame(rows)
        measures = [name for name in frame if "seconds" in name or name.endswith(("error", "memory"))]
        measures += ["passes", "bytes", "rounds", "latency", "bandwidth"]
        frame[measures] = frame[measures].astype(float)
        frame["on_objective"] = frame.tolerance.notna()
        frame["oversubscribed"] = frame.oversubscribed.eq(True)
        frame["seconds"] = frame.seconds.where(frame.status.isin(["reached", "finished"]))
        frame["series"] = [", ".join([run.solver, *self._words(run.keys(), _VARIANTS)]) for run in runs]
        frame["problem"] = self.names()
        frame["seconds_to_truth"] = [self._time_to_truth(run) for run in runs]

    def _words(self, keys: Mapping[str, Any], names: Collection[str]) -> list[str]:
        return [_worded(name, keys[name]) for name in names if name in self._varies and keys[name] is not None]

    def _name(self, run: Run, without: Collection[str]) -> str:
        matrix = run.matrix
        shape = f"{matrix.rows_per_rank or matrix.rows:,}×{matrix.columns:,}" + " a process" * bool(
            matrix.rows_per_rank
        )
        words = [] if "shape" in without else [f"{matrix.file} ({shape})" if matrix.file else shape]
        words += [f"rank {matrix.rank}"] * bool(matrix.rank and "rank" not in without)
        without = [*without, "dtype"] if matrix.file else without
        return ", ".join(words + self._words(run.keys(), [name for name in _DETAILS if name not in without]))

    def names(self, *without: str) -> list[str]:
        """Each run's problem, by its shape, its rank and whatever else the plan varies, but for the keys given."""
        one_each = {run.matrix: run for run in self.runs.values()}
        named = {matrix: self._name(run, without) for matrix, run in one_each.items()}
        return [named[run.matrix] for run in self.runs.values()]

    def _time_to_truth(self, run: Run) -> float:
        if run.matrix.noise is None:
            return np.nan
        curve, level = self.records[run.id].get("truth_curve", []), recovery_level(run.matrix.noise)
        return next((seconds for seconds, error in curve if error <= level), np.nan)

    @property
    def goal(self) -> str:
        return f"seconds to an error of {power_of_ten(self.tolerance)}"


def groups(frame: pd.DataFrame, by: Any) -> Iterator[tuple[Any, pd.DataFrame]]:
    """In the order of the plan."""
    return iter(frame.groupby(by, sort=False, dropna=False))


def at_home(frame: pd.DataFrame) -> pd.DataFrame:
    """The runs on the fewest ranks, where every solver runs, and in the first runtime that has those."""
    fewest = frame[frame.ranks == frame.ranks.min()]
    return fewest[fewest.runtime == fewest.runtime.iloc[0]]


def median_seconds(seconds: pd.Series) -> float:
    """A repeat that never got there counts as slower than all that did. NaN if that is half of them."""
    middle = float(np.median(seconds.fillna(np.inf)))
    return middle if np.isfinite(middle) else np.nan
