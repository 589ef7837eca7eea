"""The program that every rank runs for `fit`."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.arrays import require_memory
from ..kernels.rows import Rows, cut
from ..model.comm import Communicator
from ..refit.driver import refit
from ..refit.model import Model
from ..refit.parts import EMPTY, SPOILED, STATE, Judge
from ..refit.sample import Ranks
from ..solvers.driver import STOPS
from .devices import on_devices
from .job import Job
from .layout import Layout, host_values

BYTES_A_ROW = 32  # the least that a fit holds for each row and each column, at rank 1


class Fitted(NamedTuple):
    """As the user sees X. U and `traits` are this rank's rows."""

    U: Any
    traits: Any
    s: np.ndarray
    Vt: np.ndarray
    judge: Judge
    facts: dict[str, Any]


def _refuse_infinite(rows: Rows) -> None:
    for span in cut(rows.shape[0], 1 + 2**20 // rows.shape[1]):
        for i, j in np.argwhere(np.isinf(host_values(rows, span)))[:1]:
            row = rows.numbers()[span][i]
            raise ValueError(f"X holds an infinite value at row {row}, column {j}; mark it missing (NaN)")


def fit_rows(rows: Rows, comm: Communicator, job: Job, listen: Callable[[dict[str, Any]], str | None]) -> Fitted:
    began, settings, layout = time.perf_counter(), job.settings, Layout.of(rows, comm)
    if (settings.rank or 0) > min(*layout.shape, settings.max_rank or settings.rank or 0):
        raise ValueError(f"rank is {settings.rank}, which exceeds max_rank or a side of X {layout.shape}")
    held = BYTES_A_ROW * (rows.shape[0] + rows.shape[1])
    advice = "; free memory is the limit, so spread the rows over more machines"
    comm.together(partial(require_memory, held, f"fitting {layout.shape[0]}×{layout.shape[1]}", advice=advice))
    ranks = Ranks(settings.rank or 0, settings.rank or settings.max_rank or min(layout.shape))
    history: list[dict[str, Any]] = []

    def hear(model: Model, count: int) -> str | None:
        seconds = time.perf_counter() - began
        history.append({"iteration": count, "seconds": seconds, "rank": model.rank, "solver": "fit"})
        return STOPS[comm.allreduce([STOPS.index(listen(history[-1]))], np.maximum)[0]]

    with on_devices(rows, comm, job, layout) as (solved, host, device):
        seed = comm.decide(lambda: np.random.SeedSequence(job.seed))
        refuse = partial(comm.together, partial(_refuse_infinite, rows))
        out = refit(solved, comm, host, device, ranks, seed, hear, refuse)
    done = out.finished
    U, V = layout.to_user(done.U, done.V)
    traits, column_traits = layout.to_user(done.row_traits, done.column_traits)
    Vt = np.ascontiguousarray(V.T)
    empty, spoiled = comm.allreduce([np.count_nonzero(traits[:, STATE] == state) for state in (EMPTY, SPOILED)])
    facts = {
        "shape": layout.shape,
        "status": out.status,
        "observed": out.observed,
        "outlier_share": done.law.share,
        "empty_rows": int(empty),
        "empty_columns": int(np.count_nonzero(column_traits[:, STATE] == EMPTY)),
        "outlying_rows": int(spoiled),
        "outlying_columns": int(np.count_nonzero(column_traits[:, STATE] == SPOILED)),
        "passes": out.passes,
        "sample_rows": out.sample_rows,
        "spectrum": out.spectrum,
        "devices": comm.gather(device.name),
        "history": history,
        "seconds": time.perf_counter() - began,
    }
    judge = Judge(done.s[:, None] * Vt, column_traits, done.law, done.fill, layout.transposed)
    return Fitted(U, traits, done.s, Vt, judge, comm.broadcast(facts))
