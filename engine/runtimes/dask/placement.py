"""Where X waits during a job: in the workers' memory or, if it is too large for that, on their disks."""

import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.arrays import as_block
from ...data.stash import Stash
from ...kernels.rows import Rows, View
from ..devices import rank_kind, worker_speed
from ..layout import host_values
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

    limit = dask_worker.memory_manager.memory_limit or psutil.virtual_memory().total
    held = sum(task.nbytes or 0 for task in dask_worker.state.tasks.values() if task.state == "memory")
    return SPILL * limit - max(psutil.Process().memory_info().rss - held, 0)


def scratch_folder(worker: Any, token: str) -> Path:
    return Path(worker.local_directory) / f"splitspcp-{token}"


def _stash(x: Any, mask: Any, token: str) -> np.ndarray:
    from distributed import get_worker

    worker, out = get_worker(), np.empty((1, 1), object)
    values = host_values(Rows([as_block(x, mask)]), slice(0, x.shape[0]))
    out[0, 0] = worker.address, View(Stash.of(values, scratch_folder(worker, token)))
    return out


def _remove(token: str, dask_worker: Any) -> None:
    shutil.rmtree(scratch_folder(dask_worker, token), ignore_errors=True)


class InMemory:
    """`arrays` are X, its mask and the others, in the same blocks of whole rows. Any but X may be None."""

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
        return call(list(threads), worker_speed, self.arrays[0].shape[1])

    def place(self) -> Placed:
        return Placed(deal(self.arrays[0].chunks[0], self.load(), self._strengths()), self.columns)

    def close(self) -> None:
        with suppress(Exception):  # the cluster may be gone
            self.session.call(list(self.session.client.nthreads()), _remove, self.token)


class OnDisk(InMemory):
    """Each block is written where Dask happens to compute it, and stays there. A lost one is computed again."""

    def __init__(self, session: Session, arrays: list[Any], device: str | None) -> None:
        super().__init__(session, arrays[2:], device)
        self.arrays = arrays[:2] + self.arrays
        self.stashes: list[Any] = [(None, None)] * arrays[0].numblocks[0]

    def _write(self, blocks: list[int]) -> None:
        X, mask = (a if a is None or len(blocks) == a.numblocks[0] else a.blocks[blocks] for a in self.arrays[:2])
        name, client = f"splitspcp-stash-{uuid.uuid4().hex}", self.session.client
        written = X.map_blocks(_stash, mask, self.token, chunks=(1, 1), meta=np.empty((0, 0), object), name=name)
        futures = futures_of_blocks(client.persist(written))
        self.session.holders(futures)
        for block, cell in zip(blocks, client.gather(futures), strict=True):
            self.stashes[block] = cell[0, 0]

    def load(self) -> list[list[str]]:
        alive = self.session.workers()
        if lost := [block for block, (worker, _) in enumerate(self.stashes) if worker not in alive]:
            self._write(lost)
        return super().load()

    def place(self) -> Placed:
        self.load()
        workers, views = zip(*self.stashes, strict=True)
        plan = {worker: [i for i, own in enumerate(workers) if own == worker] for worker in sorted(set(workers))}
        return Placed(plan, [list(views), [None] * len(views), *self.columns])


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
        X = X.rechunk((max(1, STASHED_BYTES // (X.shape[1] * X.dtype.itemsize)), -1))
    others = [a if a is None else a.rechunk((X.chunks[0], -1)) for a in arrays[1:]]
    return (InMemory if fits else OnDisk)(session, [X, *others], device)
