"""The program that every rank runs for `fit`."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.arrays import require_memory
from ..kernels.rows import Rows, cut
from ..model.comm import Communicator
from ..model.principal import Moments, moments
from ..predictive.kinds import Given
from ..refit.driver import Request, refit
from ..refit.finish import UNLIKE, finish
from ..refit.linear import LinearModel
from ..refit.log import Limits
from ..refit.places import EMPTY, NOISE, STATE, UNUSUAL
from ..refit.search import Ranks
from .devices import on_devices
from .job import Job
from .layout import Layout, host_values

NAMED = 20  # unusual rows whose numbers go into the summary
BYTES_A_ROW = 32  # the least that a fit holds for each row and each column, at rank 1


class Fitted(NamedTuple):
    """As the user sees X. U and `parameters` are this rank's rows."""

    U: Any
    parameters: Any
    s: np.ndarray
    Vt: np.ndarray
    linear: LinearModel
    facts: dict[str, Any]
    of_rows: "RowSummary | None"  # None until it is needed, if one process can reach all rows
    ordered: bool = True  # whether the second stage may use an order
    threads: int | None = None  # that it may use
    given: Given | None = None  # what the user has said of the columns
    judged_by_model: bool = False  # whether a richer model than L, if there is one, judges the outliers


class RowSummary(NamedTuple):
    """Of all ranks' rows, what the principal components need."""

    moments: Moments  # of U
    variance: float  # the sum of the squares of their noise


def row_noise(parameters: np.ndarray) -> np.ndarray:
    """Each row's noise for a sum over the rows. It is capped, since one wild row would outweigh all the others."""
    live, noise = parameters[:, STATE] != EMPTY, parameters[:, NOISE].astype(float)
    return np.minimum(noise, UNLIKE * np.median(noise[live])) if live.any() else noise


def summarised(U: np.ndarray, parameters: np.ndarray, total: Callable[[Any], Any] = np.asarray) -> RowSummary:
    live, noise = parameters[:, STATE] != EMPTY, row_noise(parameters)
    return RowSummary(moments(U, live, total), float(total([noise[live] @ noise[live]])[0]))


def _refuse_infinite(rows: Rows) -> None:
    for span in cut(rows.shape[0], 1 + 2**20 // rows.shape[1]):
        for i, j in np.argwhere(np.isinf(host_values(rows, span)))[:1]:
            row = rows.numbers()[span][i]
            raise ValueError(f"X holds an infinite value at row {row}, column {j}; mark it missing (NaN)")


def fit_rows(
    rows: Rows,
    comm: Communicator,
    job: Job,
    listen: Callable[[dict[str, Any]], str | None],
    clock: Callable[[], float] = time.perf_counter,
) -> Fitted:
    """`clock` is the one on which the time limit runs."""
    deadline = clock() + (job.settings.time_limit or math.inf)
    began, settings, layout = time.perf_counter(), job.settings, Layout.of(rows, comm)
    if (settings.rank or 0) > min(*layout.shape, settings.max_rank or settings.rank or 0):
        raise ValueError(f"rank is {settings.rank}, which exceeds max_rank or a side of X {layout.shape}")
    held = BYTES_A_ROW * (rows.shape[0] + rows.shape[1])
    advice = "; free memory is the limit, so spread the rows over more machines"
    comm.together(partial(require_memory, held, f"fitting {layout.shape[0]}×{layout.shape[1]}", advice=advice))
    ranks = Ranks(settings.rank or 0, settings.rank or settings.max_rank or min(layout.shape))

    def hear(entry: dict[str, Any]) -> str | None:
        entry["seconds"] = time.perf_counter() - began
        return listen(entry)

    with on_devices(rows, comm, job, layout, "fit") as (solved, host, device):
        seed = comm.decide(lambda: np.random.SeedSequence(job.seed))
        check = partial(comm.together, partial(_refuse_infinite, rows))
        limits = Limits(deadline, settings.max_iter, clock)
        request = Request(ranks, seed, job.known_errors, layout.transposed, limits, check, hear)
        out = refit(solved, comm, host, device, request)
        done, columns = finish(out.source, out.state, layout.transposed), out.state.model.columns
    U, V = layout.to_user(done.U, done.V)
    parameters, column_parameters = layout.to_user(done.row_parameters, done.column_parameters)
    Vt = np.ascontiguousarray(V.T)
    empty, unusual = comm.allreduce([np.count_nonzero(parameters[:, STATE] == state) for state in (EMPTY, UNUSUAL)])
    named = np.concatenate(
        comm.gather(rows.numbers()[parameters[:, STATE] == UNUSUAL][:NAMED] if unusual else np.zeros(0, int))
    )
    copies = [[int(j), int(columns.original[j])] for j in np.flatnonzero(columns.copies)]
    facts = {
        "shape": layout.shape,
        "status": out.status,
        "start": out.start,
        "doubts": out.cautions,
        "observed": done.observed,
        "outlier_share": done.outlier_share,
        "empty_rows": int(empty),
        "empty_columns": int(np.count_nonzero(column_parameters[:, STATE] == EMPTY)),
        "outlying_rows": int(unusual),
        "outlying_columns": int(np.count_nonzero(column_parameters[:, STATE] == UNUSUAL)),
        "first_outlying_rows": np.sort(named)[:NAMED].tolist(),
        "copied_rows": copies if layout.transposed else [],
        "copied_columns": [] if layout.transposed else copies,
        "total_columns": sorted(total.column for total in columns.totals),
        "passes": sum(entry["rows"] == out.source.m for entry in out.history),
        "sample_rows": out.sample_rows,
        "spectrum": out.spectrum,
        "devices": comm.gather(device.name),
        "compiled": host.compiled,
        "history": out.history,
        "seconds": time.perf_counter() - began,
    }
    right = done.s[:, None] * Vt
    linear = LinearModel(
        right, column_parameters, done.law, columns.fill, layout.transposed, job.known_errors, done.widths
    )
    facts, of_rows = comm.broadcast(facts), summarised(U, parameters, comm.allreduce)
    return Fitted(U, parameters, done.s, Vt, linear, facts, of_rows, job.order is None or bool(job.order), job.threads)
