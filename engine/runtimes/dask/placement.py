"""Where X waits during a job: in the workers' memory or, if it is too large for that, on their disks."""

import uuid
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..devices import rank_kind, worker_speed
from . import stashes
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
        return call(list(threads), worker_speed, self.arrays[0].shape[1])

    def place(self) -> Placed:
        return Placed(deal(self.arrays[0].chunks[0], self.load(), self._strengths()), self.columns)

    def for_parts(self) -> list[Any]:
        """X and its mask, as the answer is to read them."""
        return self.arrays[:2]

    def close(self) -> None:
        clearing = (stashes.remove_after, self.lease) if self.lease else (stashes.remove,)
        with suppress(Exception):  # the cluster may be gone
            self.session.call(list(self.session.client.nthreads()), *clearing, self.token)


class OnDisk(InMemory):
    """Each block is written where Dask happens to compute it, and stays there. A lost one is computed again."""

    def __init__(self, session: Session, arrays: list[Any], device: str | None, shuffled: bool) -> None:
        super().__init__(session, arrays[2:], device)
        self.arrays, self.shuffled = arrays[:2] + self.arrays, shuffled
        self.stashes: list[Any] = [(None, None)] * arrays[0].numblocks[0]

    def _write(self, blocks: list[int]) -> None:
        X, mask = (a if a is None or len(blocks) == a.numblocks[0] else a.blocks[blocks] for a in self.arrays[:2])
        name, client = f"splitspcp-stash-{uuid.uuid4().hex}", self.session.client
        written = X.map_blocks(stashes.stash, mask, self.token, chunks=(1, 1), meta=np.empty((0, 0), object), name=name)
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

    def for_parts(self) -> list[Any]:
        """Saving, the report and each part would otherwise repeat a shuffle."""
        if not self.shuffled:
            return self.arrays[:2]
        X, self.lease = stashes.as_array(self.session.client, self.stashes, *self.arrays[:2])
        return [X, None]


def placement(session: Session, arrays: list[Any], device: str | None, sparse: bool) -> InMemory:
    X, rooms = arrays[0], None
    while rooms is None:
        workers = session.client.nthreads() if session.adapts() else session.workers()
        with suppress(WorkerLost):
            rooms = session.call(list(workers), _room) if workers else {"to come": np.inf}
    fits = sparse or X.nbytes < max(RESIDENT * sum(rooms.values()), STASHED_BYTES)
    shuffled = X.numblocks[1] > 1
    if fits:
        X = in_row_blocks(X, max(1, len(workers)))
    elif shuffled or 0 in X.chunks[0]:
        # Dask's peer-to-peer shuffle goes through the workers' disks, in bounded memory.
        rows = max(1, STASHED_BYTES // (X.shape[1] * X.dtype.itemsize))
        across = max(X.chunks[0]) > rows and isinstance(X._meta, np.ndarray) and not np.ma.isMA(X._meta)
        X = X.rechunk((rows, -1), method="p2p" if across else "tasks")
    arrays = [X, *(a if a is None else a.rechunk((X.chunks[0], -1)) for a in arrays[1:])]
    return InMemory(session, arrays, device) if fits else OnDisk(session, arrays, device, shuffled)
