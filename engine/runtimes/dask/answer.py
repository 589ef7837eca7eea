"""The answer's blocks, from the workers that made them to Dask arrays that outlive those workers."""

from typing import Any

import numpy as np

from ...kernels.limits import free_memory
from . import internals
from . import worker as remote
from .session import Session

COPIED_BYTES = 1 << 30  # a larger answer stays on the workers alone, as does one above a tenth of our free memory
FEW_BYTES = 1 << 25  # the same limit for a client that is to stay small


def _copied(session: Session, job: str, addresses: list[str]) -> dict[str, Any]:
    """Each block goes into the task that returns it, so the scheduler can make it again."""
    pieces = {
        key: piece for held in session.call(addresses, remote.hand_over, job).values() for key, piece in held.items()
    }
    import dask

    with dask.config.set({"distributed.admin.large-graph-warning-threshold": 2 * COPIED_BYTES}):
        return dict(zip(pieces, session.client.map(np.asarray, list(pieces.values()), key=list(pieces)), strict=True))


def _adopted(session: Session, job: str, sizes: dict[str, dict[str, int]]) -> dict[str, Any]:
    """As if scattered: they depend on no task, so that Dask never tries to rerun one rank alone."""
    session.call(list(sizes), remote.publish, job)
    return internals.adopt(session.client, sizes)


def collected(
    session: Session, job: str, addresses: list[str], chunks: tuple[int, ...], stays_small: bool
) -> tuple[Any, dict[str, Any]]:
    """Rank 0's summary, and the arrays by name."""
    import dask.array as da

    found = session.call(addresses, remote.inventory, job)
    sizes, (summary, metas, _) = {worker: each.sizes for worker, each in found.items()}, found[addresses[0]]
    small = sum(sum(held.values()) for held in sizes.values()) < min(
        COPIED_BYTES, FEW_BYTES if stays_small else np.inf, free_memory() / 10
    )
    futures = _copied(session, job, addresses) if small else _adopted(session, job, sizes)
    arrays, starts = {}, np.cumsum([0, *chunks[:-1]])
    for name, meta in metas.items():
        label = f"splitspcp-{name}-{job}"
        graph = {(label, i, 0): futures[remote.piece_key(name, job, start)] for i, start in enumerate(starts)}
        arrays[name] = da.Array(graph, label, (chunks, meta.shape[1:]), meta=meta[:, :0])
    return summary, arrays
