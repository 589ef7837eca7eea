"""The work behind `Fit.apply` and `Fit.updated`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...data.arrays import as_block, is_dask
from ...kernels.devices.cpu import one_blas_thread
from ...kernels.limits import free_memory
from ...kernels.rows import Block, Rows, View
from ...model.comm import Communicator
from ...predictive import updating
from ...predictive.monitor import Monitor
from ...predictive.sample import Patch, Sample
from ...runtimes.dask.chunks import as_dask
from ...runtimes.dask.client import current_client, on_cluster
from ...runtimes.fitting import fit_rows
from ...runtimes.job import Job, positive
from ...runtimes.layout import host_values, share
from ...runtimes.learning import LEAST_SAMPLES
from ...runtimes.shards import Local, OnDask, Shards
from ..matching import Matched, matched
from .applied import Alignment, Applied, AppliedContents
from .base import contents_of

UPDATE_ENTRIES = 1 << 22  # that are folded in at once


def _in_memory_if_small(rows: Rows, free: float) -> Rows:
    """So that a file is decoded once, however many steps look at it."""
    x = rows.blocks[0].x
    if not isinstance(x, View) or 4 * rows.dtype.itemsize * rows.shape[0] * rows.shape[1] > free or not rows.shape[0]:
        return rows
    return Rows([rows.blocks[0]._replace(x=host_values(rows, slice(0, rows.shape[0])), mask=None)])


def _on_workers(matrix: Any, mask: Any, cube: bool, sparse: bool, client: Any) -> OnDask:
    """In chunks of whole samples."""
    X, mask = as_dask(matrix, client), None if mask is None else as_dask(mask, client, "mask")
    if cube:
        X, mask = X.T, None if mask is None else mask.T
    X = X if X.numblocks[1] == 1 else X.rechunk(("auto", -1))
    return OnDask(X, None if mask is None else mask.rechunk(X.chunks), sparse, client)


def _samples(found: Matched, sparse: bool, comm: Any, client: Any, threads: int | None, whole: bool) -> Shards:
    matrix, form, mask = found.held
    if on_cluster(matrix, comm, client):
        return _on_workers(matrix, mask, form.axis is not None, sparse, current_client(client))
    whole = comm is not None and (whole or is_dask(matrix))
    if form.axis is not None:
        matrix, mask = matrix.T, None if mask is None else mask.T
    if whole:
        own = share(matrix.shape[0], comm.Get_rank(), comm.Get_size())
        matrix, mask = matrix[own], None if mask is None else mask[own]
    if is_dask(matrix):
        matrix = matrix.compute(scheduler="synchronous")
    rows = Rows(
        [Block(0, np.empty(matrix.shape))] if not matrix.shape[0] else [as_block(matrix, mask, keep_sparse=sparse)]
    )
    return Local(_in_memory_if_small(rows, free_memory(1 if comm is None else comm.Get_size(), None)), comm, threads)


def apply(
    monitor: Monitor,
    X: Any,
    mask: Any = None,
    after: Applied | None = None,
    comm: Any = None,
    client: Any = None,
    threads: int | None = None,
    whole: bool = False,
) -> Applied:
    """`whole` says that every rank was given all of X."""
    if after is not None and not isinstance(after, Applied):
        raise TypeError(f"after must be what `apply` gave for the samples before, not {type(after).__name__}")
    found = matched(X, mask, monitor.schema, monitor.features)
    samples = _samples(found, monitor.schema.sparse, comm, client, threads, whole)
    if not samples.count:
        raise ValueError("the new data has no samples")
    state = monitor.usual.typical if after is None else contents_of(after).scored[1]
    before = None if after is None else contents_of(after).last_readings
    contents = AppliedContents(monitor, found.take, found.gain, samples, found.held.form, state, before=before)
    contents.check_units()
    return Applied(contents)


def _own_fit(x: np.ndarray) -> Sample:
    fitted = fit_rows(Rows([Block(0, x)]), Communicator(), Job(), lambda _: None)
    return Sample(fitted.linear, Patch(x, fitted.U, fitted.parameters))


def _folded_in(alignment: Alignment, state: tuple[Monitor, float], x: np.ndarray) -> tuple[Monitor, float]:
    """The state has the share of the old samples' weight that is still to be kept."""
    with one_blas_thread:
        return updating.updated(state[0], alignment.aligned(x), state[1], _own_fit), 1.0


def updated(monitor: Monitor, X: Any, mask: Any = None, forget: float = 0.0, **where: Any) -> Monitor:
    """`where` is as in `apply`."""
    if positive("forget", forget, zero=True) >= 1:
        raise ValueError(f"forget is {forget}; it is the share of the old samples' weight that goes, from 0 to below 1")
    new = contents_of(apply(monitor, X, mask, **where)).modelled
    height = max(UPDATE_ENTRIES // monitor.model.features, LEAST_SAMPLES)
    grown, _ = new.samples.folded(partial(_folded_in, new.alignment), (new.monitor, 1 - float(forget)), height)
    return replace(grown, samples=grown.samples + new.samples.count, schema=monitor.schema, recoding=monitor.recoding)
