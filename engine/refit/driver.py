"""`fit` as every rank runs it: settle the model on a sample, then read all rows a few times."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.protocols import Device
from ..kernels.rows import Rows
from ..model.comm import Communicator
from ..model.survey import draw_rows
from . import components
from .finish import Finished, finish
from .mending import mended
from .model import Model, RowState
from .passes import Passes
from .sample import STEADY, Ranks, pilot
from .source import Source, count_observed

SAMPLE_ENTRIES, FEWEST_ROWS, MOST_ROWS = 200_000, 200, 4000  # the sample's size, counted in wholly observed rows
LARGEST_SAMPLE = 20_000_000  # entries
ROWS_A_COMPONENT = 8  # a sample with fewer is drawn again, larger
SETTLED = 0.01  # of `Passes.remaining`: L's error is then within half a percent of its final value
MOST_PASSES, LAST_PASSES = 30, 5  # no component is added in the last ones
MOST_MENDINGS = 2
RISING = 1.02  # a probe that stands so far above the edge, and above its last value, is followed for another pass


class Outcome(NamedTuple):
    finished: Finished
    status: str
    passes: int
    sample_rows: int
    observed: int
    spectrum: list[float]  # of the whitened matrix, over the noise edge: the components, and then the next few


def _pilot(rows: Rows, comm: Communicator, host: Cpu, m: int, ranks: Ranks, seed: Any) -> tuple[Any, ...]:
    n, eps = rows.shape[1], max(comm.gather(float(np.finfo(rows.dtype).eps) if rows.dtype.kind in "fc" else 0.0))
    wanted = count = max(
        min(SAMPLE_ENTRIES // n, MOST_ROWS), FEWEST_ROWS // (1 + rows.sparse), ROWS_A_COMPONENT * ranks.least
    )
    while True:
        own, sample = draw_rows(
            rows, comm, np.arange(m) if 2 * count > m else np.random.default_rng(seed).choice(m, count, replace=False)
        )
        drawn, observed = sample.shape[0], count_observed(sample)
        width = 1 + observed // drawn if rows.sparse else n
        room = drawn < m and 2 * drawn * width <= LARGEST_SAMPLE
        if drawn < m and (not observed or (room and 2 * observed < wanted * n)):
            count = min(math.ceil(drawn * wanted * n / max(observed, 1)), max(LARGEST_SAMPLE // width, 2 * drawn))
            continue
        if not observed:
            raise ValueError("nothing is observed: every entry of X is NaN or masked out (True in mask = observed)")
        sample, rng = sample.astype(np.result_type(sample.dtype, float)), np.random.default_rng(seed)
        enough = max(observed / n / ROWS_A_COMPONENT, ranks.least) if room else math.inf
        model, state = comm.decide(partial(pilot, sample, eps, host, ranks, drawn == m, enough, rng))
        if model.rank <= enough:
            return own, drawn, model, state
        count = min(3 * drawn, LARGEST_SAMPLE // width)


def _take_over(fit: Passes, state: RowState, numbers: np.ndarray) -> None:
    """The sample was all of X, so its rows are fitted already."""
    for name in ("U", "variance", "freedom", "seen"):
        setattr(fit.state, name, fit.device.upload(getattr(state, name)[numbers]))
    fit.cold = False


def refit(
    rows: Rows,
    comm: Communicator,
    host: Cpu,
    device: Device,
    ranks: Ranks,
    seed: Any,
    listen: Callable[[Model, int], str | None],
    refuse_infinite: Callable[[], None],
) -> Outcome:
    """`listen` hears of each pass, and returns a status to stop with, the same on every rank."""
    m, n = sum(comm.gather(rows.shape[0])), rows.shape[1]
    own, drawn, model, state = _pilot(rows, comm, host, m, ranks, seed)
    model = replace(model, whitener=model.whitener * math.sqrt(drawn / m))
    fit, rng = Passes(Source(rows, device), comm, model, m, own), np.random.default_rng(seed)
    if drawn == m:
        _take_over(fit, state, rows.numbers())
    status, top, highest, growing, mendings = None, 0.0, -1, drawn < m, 0
    while not status:
        totals, progress = fit.step(retry=drawn < m and fit.count < 2, drop=not ranks.least and drawn < m)
        if totals.infinite:
            refuse_infinite()
        (found, ahead), k, before = comm.decide(partial(components.probed, fit.measured, totals)), fit.model.rank, top
        edge, most = components.edge(m, n, k), min(ranks.most, components.most_rank(m, n, totals.seen.sum()))
        top = float(found.values.max(initial=0)) / edge
        fit.model = comm.decide(partial(components.probing, fit.model, ahead, rng))
        remaining = fit.remaining() if fit.count > 1 or drawn == m else math.inf
        growing = growing and k < most and fit.count < MOST_PASSES - LAST_PASSES
        status = listen(fit.model, fit.count)
        if growing and not status and remaining < 1 and k > highest:
            added = found.only(found.values > components.level(m, n, k))
            if not len(added.values):
                added = fit.shared_by_few(rng)
            if len(added.values):
                highest = k
                fit.add(added.only(slice(most - k)))
                continue
        restless = totals.restless and drawn < m and fit.count < MOST_PASSES // 2
        rising = growing and top > RISING * max(1.0, before)
        if not status and remaining < SETTLED and progress.drift < STEADY and not (rising or restless):
            if mendings < MOST_MENDINGS and fit.count < MOST_PASSES - LAST_PASSES and (better := mended(fit)):
                fit.restart(better, cold=False)
                mendings += 1
                continue
            status = "settled"
        elif not status and fit.count >= MOST_PASSES:
            status = "settled" if remaining < 1 else "unsettled"
    if status == "settled" and top * edge > components.level(m, n, k) and k >= ranks.most > ranks.least:
        status = "max_rank"
    spectrum = [*(progress.strengths[:k] / edge).tolist(), *(found.values / edge).tolist()]
    observed = round(comm.allreduce([float(fit.state.seen.astype(float).sum())])[0])
    return Outcome(finish(fit, totals), status, fit.count, drawn, observed, spectrum)
