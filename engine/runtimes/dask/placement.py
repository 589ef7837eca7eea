"""Where X waits during a job: in the workers' memory or, if it is too large for that, on their disks."""

import uuid
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..devices import own_speed, rank_kind
from . import internals, shuffle, stashes
from .chunks import deal, futures_of_blocks, in_row_blocks
from .session import Session, WorkerLost

SPILL = 0.6  # of its memory limit, a Dask worker begins to spill
RESIDENT = 0.6  # of the room below that, X may take; the solver needs the rest
STASHED_BYTES = 1 << 25  # in a block whose chunks must first be joined


class Placed(NamedTuple):
    plan: dict[str, list[int]]  # each worker's blocks
    columns: list[list[Any]]  # for X, the mask and each other array: a future or a value for each block


def _room(dask_worker: Any) -> float:
    import psutil

    limit = internals.memory_limit(dask_worker) or psutil.virtual_memory().total
    held = internals.held_bytes(dask_worker)
    return SPILL * limit - max(psutil.Process().memory_info().rss - held, 0)


def _speed(n: int, dask_worker: Any) -> float:
    return own_speed(n, internals.threads(dask_worker))


class InMemory:
    """`arrays` are X, its mask and the others, in the same blocks of whole rows. Any but X may be None."""

    lease: str | None = None  # the key that keeps the scratch folders

    def __init__(self, session: Session, arrays: list[Any], device: str | None) -> None:
        self.session, self.device, self.token = session, device, uuid.uuid4().hex
        self.arrays: list[Any] = [a if a is None else session.client.persist(a) for a in arrays]
        count = arrays[0].numblocks[0] if arrays else 0
        self.columns = [[None] * count if a is None else futures_of_blocks(a) for a in self.arrays]

    def load(self) -> list[list[str]]:
        return self.session.holders([future for column in self.columns for future in column if future])

    def _strengths(self) -> dict[str, Any]:
        """Each worker's threads or, if only some have a GPU, its measured speed."""
        threads, call = self.session.workers(), self.session.call
        if self.device != "auto" or len(set(call(list(threads), rank_kind).values())) == 1:
            return threads
        return call(list(threads), _speed, self.arrays[0].shape[1])

    def place(self) -> Placed:
        return Placed(deal(self.arrays[0].chunks[0], self.load(), self._strengths()), self.columns)

    def for_parts(self) -> list[Any]:
        """X and its mask, as the answer is to read them."""
        return self.arrays[:2]

    def _on_all_workers(self, *call: Any) -> None:
        with suppress(Exception):  # the cluster may be gone
            self.session.call(list(self.session.client.nthreads()), *call)

    def close(self) -> None:
        clearing = (stashes.remove_after, self.lease) if self.lease else (stashes.remove,)
        self._on_all_workers(*clearing, self.token)


class OnDisk(InMemory):
    """Each block is written where Dask happens to compute it, and stays there. A lost one is computed again."""

    def __init__(self, session: Session, arrays: list[Any], device: str | None) -> None:
        super().__init__(session, arrays[2:], device)
        self.arrays = arrays[:2] + self.arrays
        self.stashes: list[Any] = [(None, None)] * arrays[0].numblocks[0]

    def _stashed(self, X: Any, mask: Any, token: str) -> np.ndarray:
        """For each chunk, the worker that has written it and the view of its file."""
        from distributed import futures_of

        name, client = f"splitspcp-stash-{uuid.uuid4().hex}", self.session.client
        written = X.map_blocks(stashes.stash, mask, token, chunks=(1, 1), meta=np.empty((0, 0), object), name=name)
        futures, cells = futures_of(client.persist(written)), np.empty(X.numblocks, object)
        self.session.holders(futures)
        for future, cell in zip(futures, client.gather(futures), strict=True):
            cells[future.key[1:]] = cell[0, 0]
        return cells

    def _write(self, blocks: list[int], X: Any, mask: Any) -> None:
        X, mask = (a if a is None or len(blocks) == a.numblocks[0] else a.blocks[blocks] for a in (X, mask))
        for block, cell in zip(blocks, self._stashed(X, mask, self.token)[:, 0], strict=True):
            self.stashes[block] = cell

    def _replace(self, blocks: list[int]) -> None:
        self._write(blocks, *self.arrays[:2])

    def load(self) -> list[list[str]]:
        alive = self.session.workers()
        if lost := [block for block, (worker, _) in enumerate(self.stashes) if worker not in alive]:
            self._replace(lost)
        return super().load()

    def place(self) -> Placed:
        self.load()
        workers, views = zip(*self.stashes, strict=True)
        plan = {worker: [i for i, own in enumerate(workers) if own == worker] for worker in sorted(set(workers))}
        return Placed(plan, [list(views), [None] * len(views), *self.columns])


class Shuffled(OnDisk):
    """`chunked` are X and its mask as they came, in chunks that cut across the rows."""

    def __init__(self, session: Session, arrays: list[Any], device: str | None, chunked: list[Any]) -> None:
        super().__init__(session, arrays, device)
        self.chunked = chunked

    def _replace(self, blocks: list[int]) -> None:
        (X, mask), token = self.chunked, uuid.uuid4().hex
        try:
            cells = self._stashed(X, mask if mask is None else mask.rechunk(X.chunks), token)
            self._write(blocks, shuffle.row_blocks(shuffle.located(cells, X.chunks), self.arrays[0].chunks), None)
        finally:
            self._on_all_workers(stashes.remove, token)

    def for_parts(self) -> list[Any]:
        """Saving, the report and each part would otherwise repeat the shuffle."""
        X, self.lease = stashes.as_array(self.session.client, self.stashes, *self.arrays[:2])
        return [X, None]


def placement(session: Session, arrays: list[Any], device: str | None, sparse: bool) -> InMemory:
    X, rooms = arrays[0], None
    while rooms is None:
        workers = session.client.nthreads() if session.adapts() else session.workers()
        with suppress(WorkerLost):
            rooms = session.call(list(workers), _room) if workers else {"to come": np.inf}
    fits = sparse or X.nbytes < max(RESIDENT * sum(rooms.values()), STASHED_BYTES)
    if fits:
        X = in_row_blocks(X, max(1, len(workers)))
    elif X.numblocks[1] > 1 or 0 in X.chunks[0]:
        X = X.rechunk((max(1, STASHED_BYTES // (X.shape[1] * X.dtype.itemsize)), -1), method="tasks")
    in_rows = [X, *(a if a is None else a.rechunk((X.chunks[0], -1)) for a in arrays[1:])]
    if fits:
        return InMemory(session, in_rows, device)
    if arrays[0].numblocks[1] > 1:
        return Shuffled(session, in_rows, device, arrays[:2])
    return OnDisk(session, in_rows, device)
