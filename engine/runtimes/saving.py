"""Writing an answer's Zarr store from one process, from the ranks of an MPI job, or from Dask's workers."""

import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.arrays import is_dask
from ..data.forms import Form
from ..data.places import Place, Url, place_of
from ..data.stacking import portable, stacked
from ..formats.output import shared_stage
from ..formats.remote import zarr_store
from ..formats.remote_output import Stage, staged_store, writing
from ..formats.signals import held_back
from ..formats.stores import monitors
from ..formats.stores.attributes import MODEL, VERSIONS
from ..formats.stores.labels import Spooled, packed
from ..formats.stores.store import checked_array
from ..kernels.rows import cut
from ..predictive.monitor import Monitor
from .layout import chunk_height
from .local import communicator
from .pieces import OnWorkers, shared, task


class Annex(NamedTuple):
    """Adds files to a store that is written, before that takes its place."""

    last: Callable[[Any, Path], None]  # on one rank: of the store, as `load` takes it, and the folder to write into
    by_all: Callable[[Place], None] | None = None  # before that, on every rank: of the store's place


class ByRows(NamedTuple):
    """An array whose rows are spread over the ranks or the workers, and are written a run at a time."""

    shape: tuple[int, ...]  # of the whole
    dtype: Any
    read: Callable[[slice], Any]  # some of this rank's rows
    held: int  # how many this rank has
    compress: bool = False


def scattered(name: str, csr: Any, comm: Any, client: Any) -> dict[str, ByRows]:
    """The three arrays that hold a sparse matrix. `csr` is this rank's rows, or a Dask array."""
    if is_dask(csr):
        import dask
        from scipy.sparse import csr_array, vstack

        csr = csr_array(vstack(dask.compute(*csr.to_delayed().ravel(), scheduler=client), format="csr"))
    parts = {
        "values": csr.data,
        "columns": csr.indices.astype(np.int64),
        "counts": np.diff(csr.indptr).astype(np.int64),
    }
    with communicator(comm) as ranks:
        return {
            f"{name}_{part}": ByRows((sum(ranks.gather(len(a))),), a.dtype, a.__getitem__, len(a), True)
            for part, a in parts.items()
        }


def _create(folder: Path, attributes: dict[str, Any], arrays: dict[str, Any]) -> None:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    group = zarr.create_group(folder, attributes=attributes)
    for name, array in arrays.items():
        shape, spread = array.shape, isinstance(array, ByRows)
        row = max(1, shape[1]) if len(shape) == 2 else 1
        chunks = (chunk_height(shape[0], row), row)[: len(shape)]
        codecs: Any = [BloscCodec(cname="lz4", shuffle="noshuffle")] if spread and array.compress else []
        group.create_array(name, shape=shape, chunks=chunks, dtype=array.dtype, compressors=[*codecs, Crc32cCodec()])
        if isinstance(array, Spooled):
            writer = _Writer(folder, name)
            for run in cut(shape[0], chunks[0]):
                writer[run] = array[run]
        elif not spread and array.size:
            _Writer(folder, name)[...] = array


class _Writer:
    """One array of a store that is being written, on any rank or worker."""

    def __init__(self, folder: Place, name: str) -> None:
        import zarr

        found: Any = zarr.open_array(zarr_store(folder / name, writable=True), mode="r+", zarr_format=3)
        # Chunks of zeros are written too, so that a missing chunk is damage and never reads as zeros.
        self.array = zarr.Array(zarr.AsyncArray(found.metadata, found.store_path, {"write_empty_chunks": True}))
        self.folder, self.chunks = folder, found.chunks

    def __setitem__(self, index: Any, values: Any) -> None:
        # Zarr writes from a thread of its own and makes any folder that it lacks, so a write that outlived a
        # stopped save would bring the discarded folder back.
        with held_back(), writing(self.folder):
            self.array[index] = values
        if isinstance(self.folder, Path) and not (self.folder / "zarr.json").exists():
            shutil.rmtree(self.folder, ignore_errors=True)
            raise OSError(f"{self.folder} was discarded while it was being written")


def _write_rows(array: Any, read: Callable[[slice], Any], counts: list[int], ranks: Any) -> None:
    """Ranks whose rows share a chunk take turns at it, since writing part of a chunk rewrites all of it."""
    size, starts = array.chunks[0], np.cumsum([0, *counts]).tolist()
    first, end = starts[ranks.rank], starts[ranks.rank + 1]
    boundary = min(end, first + -first % size)
    heads = [start // size if start % size and count else None for start, count in zip(starts, counts, strict=False)]
    turns = [0 if head is None else heads[: rank + 1].count(head) for rank, head in enumerate(heads)]

    def write(lo: int, hi: int) -> None:
        for start in range(lo, hi, size):
            stop = min(hi, start + size)
            array[start:stop] = read(slice(start - first, stop - first))

    ranks.together(lambda: write(boundary, end))
    for turn in range(1, max(turns) + 1):
        ranks.together(lambda mine=turn == turns[ranks.rank]: write(first, boundary if mine else first))


def _writing_tasks(array: Any, lazy: Any) -> list[Any]:
    """A block's whole chunks are written where it is, and only a chunk that two blocks share is put together first."""
    size, ends = array.chunks[0], np.cumsum(lazy.chunks[0])
    cuts = np.unique([0, *(ends - ends % size), *np.minimum(ends + -ends % size, ends[-1])])
    write, blocks = shared(partial(_write_block, array)), lazy.rechunk((tuple(np.diff(cuts).tolist()), *lazy.shape[1:]))
    return [task(write, *each) for each in zip(cuts[:-1].tolist(), blocks.to_delayed().ravel(), strict=True)]


def _write_block(array: Any, first: int, values: np.ndarray) -> None:
    for run in cut(len(values), array.chunks[0]):
        array[first + run.start : first + run.stop] = values[run]


def save(
    path: str | os.PathLike[str],
    force: bool,
    kind: str,
    attributes: dict[str, Any],
    arrays: dict[str, np.ndarray | ByRows],
    form: Form,
    comm: Any = None,
    client: Any = None,
    annex: Annex | None = None,
    shape: tuple[int, ...] | None = None,
) -> None:
    """Under MPI every rank calls this. Plain arrays are the same on all of them.

    `shape` is the matrix's, where there are no factors to give it.
    """
    whole, target = shape or (arrays["U"].shape[0], arrays["Vt"].shape[1]), place_of(path)
    with communicator(comm) as ranks, ExitStack() as stack:
        # Under MPI a form may describe only this rank's rows.
        own_rows = not all(ranks.gather(form.matrix_shape == whole))
        forms = ranks.collect(ranks.together(lambda: portable(form))) if own_rows and not form.several else None

        def begin() -> Stage:
            sources = [place_of(origin.path) for origin in form.origins]
            if isinstance(target, Url) and (loaded := getattr(form, "store", None)):  # it is still to be read
                sources.append(loaded.path)
            stage = stack.enter_context(staged_store(target, force, sources))
            bare = Form(whole, origins=form.origins)
            about, labels = packed(stacked(forms, whole) if forms else bare if own_rows else form, stage.place)
            head = {"format": kind, "format_version": VERSIONS[kind], "id": uuid.uuid4().hex, "form": about}
            with held_back():
                _create(stage.folder, {**head, **attributes}, arrays | labels)
            stage.send()
            return stage

        def finish() -> None:
            for name in arrays:
                checked_array(folder, name, f"{target} must be on a file system that all ranks and workers share")
            stage.send(root=True)
            try:
                if annex:
                    annex.last(folder, stage.folder)
            except (ValueError, TypeError, ArithmeticError, LookupError, MemoryError):
                stack.close()  # the answer is worth keeping without it
                raise
            stack.close()

        stage: Any = ranks.broadcast(ranks.together(begin if ranks.rank == 0 else lambda: None))
        folder = stage.place
        if ranks.size > 1 and isinstance(folder, Path):
            stack.enter_context(shared_stage(folder))
        tasks: list[Any] = []
        for name, rows in arrays.items():
            if isinstance(rows, ByRows) and all(rows.shape):
                array = ranks.together(lambda name=name: _Writer(folder, name))  # type: ignore[misc]
                if is_dask(rows.read(slice(0, 0))):
                    tasks += _writing_tasks(array, rows.read(slice(None)))
                else:
                    _write_rows(array, rows.read, ranks.gather(rows.held), ranks)
        if tasks:
            OnWorkers[None](tasks, client).reduced(lambda _: None)
        if annex and annex.by_all:
            annex.by_all(folder)
        ranks.together(finish if ranks.rank == 0 else lambda: None)


def save_monitor(path: str | os.PathLike[str], force: bool, monitor: Monitor, comm: Any = None) -> None:
    shape = 0, monitor.features
    save(path, force, MODEL, *monitors.packed(monitor), Form(shape), comm, shape=shape)
