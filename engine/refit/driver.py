"""`fit` as every rank runs it: find the model on a sample, then sweep all rows until the objective stops falling."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.arrays import require_memory
from ..kernels.devices.cpu import Cpu
from ..kernels.fitting.problem import PARAMETERS
from ..kernels.protocols import Device
from ..kernels.rows import Block, Rows, is_sparse
from ..model.comm import Communicator
from ..model.summary import draw_rows
from ..solvers.pilot import ROWS_A_COMPONENT
from . import directions
from .columns import describe
from .contamination import SCREEN_PARAMETERS
from .log import AT_ONCE, Limits, Log
from .model import Model
from .objective import edge
from .race import End, race
from .rows import restarted
from .sample import TIGHT, searched, within
from .search import Ranks, RankSearch
from .starts import Guess
from .sweep import PACKED_RANK, SCREEN_SCORES, Source, State
from .update import m_step

SAMPLE_ENTRIES, MOST_ROWS = 200_000, 4000  # the sample's size, counted in wholly observed rows
LARGEST_SAMPLE = 20_000_000  # entries
ON_ALL_ROWS = 0.01  # the tolerance there: L's error is then within 1% of its last value


class Request(NamedTuple):
    ranks: Ranks
    seed: Any
    known_errors: bool  # whether X comes paired with its errors, as X + iσ
    transposed: bool  # whether the rows are the user's columns
    limits: Limits
    check: Callable[[], None]  # raises on every rank if X has an infinite entry
    listen: Callable[[dict[str, Any]], str | None]  # hears of each sweep, and may return a status to stop with


class Outcome(NamedTuple):
    source: Source
    state: State
    status: str
    sample_rows: int
    history: list[dict[str, Any]]
    spectrum: list[float]  # of the whitened matrix, over the noise edge: the components, and then the next few
    start: str  # the one that won
    cautions: list[str]  # as `Race.cautions`


class Found(NamedTuple):
    """What the sample gives."""

    state: State | None  # if the sample is all of X
    rank: int
    next_model: Model  # after one more step, and with a probe, unless the sample is all of X
    residual: np.ndarray  # its leading singular values
    capped: bool
    status: str  # of the descent
    start: str
    cautions: list[str]


def _on_sample(
    sample: Any, host: Cpu, eps: float, smaller: Found | None, request: Request, whole: bool, log: Log
) -> Found:
    """From the starts, or from what a `smaller` sample has given. The search has room for one more component, since
    the centres that it starts from may prove to be none."""
    source = Source(Rows([Block(0, sample)]), host, Communicator(), np.arange(sample.shape[0]), lambda: None)
    ranks, rng = request.ranks, np.random.default_rng(request.seed)

    def descend(start: str, guess: Guess, rival: State | None) -> End:
        descent = log.descent(RankSearch(source, Ranks(0, ranks.most + 1), True, rng), whole, start, rival)
        return End(start, descent, searched(descent, guess))

    if smaller is None:
        columns = describe(sample, host, eps, request.known_errors, request.transposed)
        end, cautions = race(sample, columns, request.transposed, host, descend, partial(log.stopped, whole))
    else:
        model = replace(smaller.next_model, probe=smaller.next_model.probe[:, :0])
        end, cautions = descend(smaller.start, Guess(model), None), smaller.cautions
    descent = log.descent(end.descent.search, whole, end.start)
    state, capped = within(descent, end.state, ranks), end.state.model.rank > ranks.most
    if whole and not descent.stopped():
        descent.search.renew(ranks)
        state = descent.minimise(restarted(source, state), TIGHT)
    if whole and not descent.stopped():
        state = restarted(source, state)
    found = descent.search.found or directions.in_residual(source, state, rng)
    next_model = state.model if whole else directions.probing(m_step(state).model, found.vectors, rng)
    residual, status = found.values[: directions.PROBES], descent.status
    return Found(state if whole else None, state.model.rank, next_model, residual, capped, status, end.start, cautions)


class Sample(NamedTuple):
    own: np.ndarray  # where this rank has its rows of it
    values: Any  # all of it on rank 0 alone
    rows: int
    enough: float  # the highest rank that it speaks for


def _drawn(rows: Rows, comm: Communicator, m: int, wanted: int, request: Request) -> Sample:
    """With as many entries as `wanted` whole rows, if there is room."""
    count, n, seed = wanted, rows.shape[1], request.seed
    while True:
        numbers = np.arange(m) if 2 * count > m else np.random.default_rng(seed).choice(m, count, replace=False)
        own, sample = draw_rows(rows, comm, numbers)
        entries, drawn = sample.data if is_sparse(sample) else sample, len(numbers)
        observed, infinite = comm.broadcast(
            (int(np.count_nonzero(np.isfinite(entries))), bool(np.isinf(entries).any()))
        )
        if infinite:
            request.check()
        width = 1 + observed // drawn if rows.sparse else n
        room = drawn < m and 2 * drawn * width <= LARGEST_SAMPLE
        if drawn < m and (not observed or (room and 2 * observed < wanted * n)):
            count = min(math.ceil(drawn * wanted * n / (observed or 1)), max(LARGEST_SAMPLE // width, 2 * drawn))
        elif not observed:
            raise ValueError("nothing is observed: every entry of X is NaN or masked out (True in mask = observed)")
        else:
            return Sample(own, sample, drawn, observed / n / ROWS_A_COMPONENT if room else math.inf)


def _for_more_rows(model: Model, factor: float) -> Model:
    return replace(model, whitener=model.whitener / math.sqrt(factor))


def _sampled(rows: Rows, comm: Communicator, host: Cpu, request: Request, log: Log) -> tuple[np.ndarray, int, Found]:
    """On rank 0, from a sample that is drawn again, larger, for as long as it is too small for the rank."""
    own_eps = float(np.finfo(rows.dtype).eps) if rows.dtype.kind in "fc" else 0.0
    (m, eps), n = comm.merged((rows.shape[0], own_eps), lambda a, b: (a[0] + b[0], max(a[1], b[1]))), rows.shape[1]
    wanted = max(min(SAMPLE_ENTRIES // n, MOST_ROWS), directions.FEWEST_ROWS // (1 + rows.sparse))
    wanted, found, before = max(wanted, ROWS_A_COMPONENT * request.ranks.least), None, 0
    while True:
        own, sample, drawn, enough = _drawn(rows, comm, m, wanted, request)

        def find(sample: Any = sample, found: Found | None = found, before: int = before) -> tuple[Any, ...]:
            count = sample.shape[0]
            smaller = found and found._replace(next_model=_for_more_rows(found.next_model, count / before))
            return _on_sample(sample, host, eps, smaller, request, count == m, log), log.history, log.status

        found, log.history, log.status = comm.decide(find)
        rank = found.rank
        if rank <= max(enough, request.ranks.least) or log.status in AT_ONCE:
            return own, drawn, found
        wanted, before = max(2 * wanted, ROWS_A_COMPONENT * rank), drawn


def _own_rows(state: State, source: Source) -> State:
    """The sample was all of X, so this rank's rows are fitted already."""
    numbers = source.rows.numbers()
    return state._replace(rows=type(state.rows)(*(source.device.upload(array[numbers]) for array in state.rows)))


def _reserve(rows: Rows, host: Cpu, device: Device, rank: int, contaminated: bool) -> None:
    """A device holds the rows' states of two sweeps, and at the end their U and their parameters. A process with a
    ceiling would be killed for passing it, so it is refused if even one state in float32 and U in float64 would."""
    numbers = 2 * rank + rank * (min(rank, PACKED_RANK) + 1) // 2 + len(PARAMETERS) + SCREEN_SCORES.start
    numbers += contaminated * (rank + len(SCREEN_PARAMETERS))
    if device is host:
        if host.ceiling:
            what = f"fitting {rows.shape[0]}×{rows.shape[1]} at rank {rank} on one worker"
            needed = (4.0 * (2 * rank + len(PARAMETERS) + SCREEN_SCORES.start) + 8.0 * rank) * rows.shape[0]
            require_memory(needed, what, host.free_memory(), "; use more workers, or give each more memory")
        return
    needed = device.reserve(3 * 8.0 * numbers * rows.shape[0], rows, False)
    what = f"fitting {rows.shape[0]}×{rows.shape[1]} at rank {rank} on the GPU"
    require_memory(needed, what, device.free_memory(), "; spread the rows over more GPUs, or use the CPU")


def refit(rows: Rows, comm: Communicator, host: Cpu, device: Device, request: Request) -> Outcome:
    log = Log(request.listen, request.limits)
    own, drawn, found = _sampled(rows, comm, host, request, log)
    contaminated = found.next_model.contamination is not None
    comm.together(lambda: _reserve(rows, host, device, found.rank, contaminated))
    source, ranks = Source(rows, device, comm, own, request.check), request.ranks
    if found.state:
        state, residual, capped, status = _own_rows(found.state, source), found.residual, found.capped, found.status
    else:
        descent = log.descent(RankSearch(source, ranks, False, np.random.default_rng(request.seed)), True, found.start)
        model = replace(_for_more_rows(found.next_model, source.m / drawn), found=True)
        state = descent.minimise(descent.first("start", model), ON_ALL_ROWS)
        status = descent.status
        state = state if descent.stopped() else restarted(source, state)
        left = comm.decide(lambda: directions.probed(state))
        residual = left.values
        capped = state.model.rank == ranks.most and (found.capped or directions.worthwhile(left) > 0)
    status = log.status or ("max_rank" if capped and not ranks.least else status)
    spectrum = np.append(directions.singular_values(state), residual) / edge(*directions.residual_shape(state))
    return Outcome(source, state, status, drawn, log.history, spectrum.tolist(), found.start, found.cautions)
