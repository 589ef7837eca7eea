"""Where X waits during a job: in the workers' memory or, if it is too large for that, on their disks."""

import math
import os
import shutil
import socket
import uuid
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...kernels.limits import format_bytes
from ..devices import own_speed, rank_kind
from . import internals, shuffle, stashes
from .chunks import deal, futures_of_blocks, in_row_blocks
from .session import Session, WorkerLost

SPILL = 0.6  # of its memory limit, a Dask worker begins to spill
RESIDENT = 0.6  # of the room below that, X may take; the solver needs the rest
STASHED_BYTES = 1 << 25  # in a block whose chunks must first be joined
LIBRARY_BYTES = 300 << 20  # that a worker holds by the end of a job, with the readers, Arrow and the compiler loaded


class Placed(NamedTuple):
    plan: dict[str, list[int]]  # each worker's blocks
    columns: list[list[Any]]  # for X, the mask and each other array: a future or a value for each block


class Room(NamedTuple):
    """Of one worker, in bytes."""

    memory: float  # for data, before it spills
    limit: float
    disk: float
    volume: tuple[str, int]  # the machine and the file system, which other workers may share


def _room(dask_worker: Any) -> Room:
    import psutil

    limit = internals.memory_limit(dask_worker) or psutil.virtual_memory().total
    unmanaged = max(psutil.Process().memory_info().rss - internals.held_bytes(dask_worker), LIBRARY_BYTES)
    folder = dask_worker.local_directory
    volume = socket.gethostname(), os.stat(folder).st_dev
    return Room(SPILL * limit - unmanaged, limit, shutil.disk_usage(folder).free, volume)


def _check_room(X: Any, rooms: list[Room]) -> None:
    """For an X that is to be streamed from the workers' disks. One that is shuffled lies there twice for a moment."""
    chunk, limit = math.prod(X.chunksize) * X.dtype.itemsize, max(room.limit for room in rooms)
    if chunk > limit:
        raise MemoryError(
            f"a chunk of X takes {format_bytes(chunk)}, and a worker has {format_bytes(limit)} of memory; "
            "load X in smaller chunks"
        )
    needed, free = X.nbytes * (1 + (X.numblocks[1] > 1)), sum({room.volume: room.disk for room in rooms}.values())
    if needed > free:
        raise OSError(
            f"X does not fit in the memory of the {len(rooms)} Dask worker(s), and their local directories have "
            f"{format_bytes(free)} free where it needs {format_bytes(needed)}; use more workers, or larger disks"
        )


def _speed(n: int, dask_worker: Any) -> float:
    return own_speed(n, internals.threads(dask_worker))


class InMemory:
    """`arrays` are X, its mask and the others, in the same blocks of whole rows. Any but X may be None."""

    def __init__(self, session: Session, arrays: list[Any], device: str | None) -> None:
        self.session, self.device, self.scratch = session, device, uuid.uuid4().hex
        self.arrays: list[Any] = [
            a if a is None else session.client.persist(a, **session.pinned(False)) for a in arrays
        ]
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
        self._on_all_workers(stashes.remove, self.scratch)


class OnDisk(InMemory):
    """Each block is written where Dask happens to compute it, and stays there. A lost one is computed again."""

    def __init__(self, session: Session, arrays: list[Any], device: str | None) -> None:
        super().__init__(session, arrays[2:], device)
        self.arrays = arrays[:2] + self.arrays
        self.stashes: list[Any] = [(None, None)] * arrays[0].numblocks[0]
        self.token, self.kept = uuid.uuid4().hex, False  # names the stashes' folder; whether the answer reads them
        self.lease = session.client.submit(str, key=f"splitspcp-lease-{self.token}")

    def close(self) -> None:
        super().close()
        if self.kept:
            self._on_all_workers(stashes.remove_after, self.lease.key, self.token)
        else:
            self._on_all_workers(stashes.remove, self.token)

    def _stashed(self, X: Any, mask: Any, token: str) -> np.ndarray:
        """For each chunk, the worker that has written it and the view of its file."""
        from distributed import futures_of

        name, client = f"splitspcp-stash-{uuid.uuid4().hex}", self.session.client
        written = X.map_blocks(stashes.stash, mask, token, chunks=(1, 1), meta=np.empty((0, 0), object), name=name)
        self._on_all_workers(stashes.remove_after, self.lease.key, token)  # should this client be killed
        pins = self.session.pinned(strictly=True)
        futures, cells = futures_of(client.persist(written, **pins)), np.empty(X.numblocks, object)
        self.session.holders(futures, pins.get("workers"))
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
        self.kept = True
        return [stashes.as_array(self.lease, self.stashes, *self.arrays[:2]), None]


def placement(session: Session, arrays: list[Any], device: str | None, sparse: bool) -> InMemory:
    X, rooms = arrays[0], None
    while rooms is None:
        workers = session.client.nthreads() if session.adapts() and session.wanted is None else session.workers()
        with suppress(WorkerLost):
            rooms = list(session.call(list(workers), _room).values()) if workers else []
    fits = sparse or not rooms or X.nbytes < max(RESIDENT * sum(room.memory for room in rooms), STASHED_BYTES)
    if not fits and not session.adapts():
        _check_room(X, rooms)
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
