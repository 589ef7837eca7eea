"""Blocks of X on the workers' disks. Those that took a shuffle to make stay there for as long as the answer is held."""

import asyncio
import pickle
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...data.arrays import as_block
from ...data.stash import Stash
from ...kernels.rows import Rows, View
from ..layout import host_values
from . import internals
from .session import WorkerLost

LEASE_CHECK = 2.0  # seconds between two looks at whether an answer is still held
FETCH_WAIT = 120.0  # seconds for a block from another worker, after which it is computed again
_watchers: set[asyncio.Task] = set()  # the event loop holds its tasks only weakly


def scratch_folder(worker: Any, token: str) -> Path:
    return Path(worker.local_directory) / f"splitspcp-{token}"


def _values(x: Any, mask: Any) -> np.ndarray:
    return host_values(Rows([as_block(x, mask)]), slice(0, x.shape[0]))


def stash(x: Any, mask: Any, token: str) -> np.ndarray:
    """One cell, with this worker's address and the block on its disk."""
    from distributed import get_worker

    worker, out = get_worker(), np.empty((1, 1), object)
    out[0, 0] = worker.address, View(Stash.of(_values(x, mask), scratch_folder(worker, token)))
    return out


def remove(token: str, dask_worker: Any) -> None:
    shutil.rmtree(scratch_folder(dask_worker, token), ignore_errors=True)


async def remove_after(lease: str, token: str, dask_worker: Any) -> None:
    """Once the scheduler has forgotten the key `lease`, as it does when its future is dropped or its client leaves."""

    async def watch() -> None:
        absent = 0
        with suppress(Exception):  # the scheduler may be gone
            while absent < 2:  # a new lease may not have reached the scheduler yet
                await asyncio.sleep(LEASE_CHECK)
                absent = 0 if await internals.is_wanted(dask_worker, lease) else absent + 1
        await asyncio.to_thread(remove, token, dask_worker)

    _watchers.add(task := asyncio.create_task(watch()))
    task.add_done_callback(_watchers.discard)


async def _read(views: list[View]) -> list[np.ndarray]:
    return await asyncio.to_thread(lambda: [np.asarray(view) for view in views])


def read(address: str, views: list[View]) -> list[np.ndarray]:
    """From the disk of the worker at `address`. Another worker's is reached over the workers' own connection."""
    from distributed import get_worker

    with suppress(OSError):  # the file is on another machine
        return [np.asarray(view) for view in views]
    worker = get_worker()
    try:
        fetch = internals.run_on_peer(worker, address, _read, views)
        return list(internals.on_event_loop(worker, fetch).result(FETCH_WAIT))
    except OSError as error:
        raise WorkerLost(f"the scratch files of {address} are out of reach: {error}") from error


def _unstashed(lease: str, held: tuple[list[Any], bytes], block_id: Any = None) -> np.ndarray:
    from distributed import worker_client

    (stashes, origin), block = held, block_id[0]
    address, view = stashes[block]
    with suppress(WorkerLost):
        return read(address, [view])[0]
    with worker_client() as client:
        return _values(*client.compute([a if a is None else a.blocks[block] for a in pickle.loads(origin)], sync=True))


def as_array(lease: Any, stashes: list[Any], X: Any, mask: Any) -> Any:
    """The stashes of X under its mask as a Dask array. It holds the future `lease`, which keeps their files."""
    import dask
    import dask.array as da

    dtype = stashes[0][1].dtype
    held = dask.delayed((stashes, internals.dumps((X, mask))), pure=False, traverse=False)
    meta = np.empty((0, 0), dtype)
    return da.map_blocks(_unstashed, dask.delayed(lease), held, chunks=X.chunks, dtype=dtype, meta=meta)
