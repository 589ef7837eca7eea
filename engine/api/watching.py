"""The work behind `Fit.apply` and `Fit.updated`."""

from functools import partial
from typing import Any

import numpy as np

from ..data.arrays import as_block, is_dask
from ..kernels.devices.cpu import one_blas_thread
from ..kernels.limits import free_memory
from ..kernels.rows import Block, Rows
from ..model.comm import Communicator
from ..monitor import learning
from ..monitor.model import Monitor
from ..monitor.schema import Watch
from ..neighbours.lattice import Lattice, sequence
from ..neighbours.patch import Patch, Tile
from ..neighbours.tiling import stretches
from ..refit.linear import LinearModel
from ..runtimes.dask.client import current_client, on_cluster
from ..runtimes.fitting import fit_rows
from ..runtimes.job import Job, positive
from ..runtimes.layout import share
from ..runtimes.samples import Local, OnDask, in_memory_if_small
from ..runtimes.tiles import Lazy, Resident
from .applied import Applied, Lens
from .matching import Matched, matched

# The history is learnt from so many entries. With more features it takes more, for a few hundred samples.
SAMPLE_ENTRIES, MOST_SAMPLE_ENTRIES, WANTED_SAMPLES, LEAST_SAMPLES = 1 << 19, 1 << 23, 4000, 48
STRETCHES = 12  # of the history, in that sample
UPDATE_ENTRIES = 1 << 22  # that are folded in at once


def _learnt(
    linear: LinearModel, sites: Lattice, count: int, basis: np.ndarray, s: np.ndarray, ordered: bool, patch: Patch
) -> Monitor:
    tile = Tile(linear, patch.take(np.argsort(np.argsort(sites.lines))), sites)
    return learning.learn(tile, count, basis, s, ordered)


def monitor_of(sheet: Resident | Lazy, times: Lattice, s: np.ndarray, ordered: bool) -> Monitor:
    """The sheet's lines are the samples."""
    linear, live = sheet.linear, times.part(sheet.live[times.lines])
    if len(live.lines) < 2:
        raise ValueError("a history needs two samples at the very least, and some hundreds for a limit that holds")
    features, turned_s = len(linear.parameters), s[:, None]
    wanted = max(SAMPLE_ENTRIES // features, min(WANTED_SAMPLES, MOST_SAMPLE_ENTRIES // features), LEAST_SAMPLES)
    sites = stretches(live, STRETCHES, -(-wanted // STRETCHES))
    basis = np.nan_to_num(linear.right if sheet.turned else linear.right / np.maximum(turned_s, 1e-300))
    return sheet.on_sample(partial(_learnt, linear, sites, len(live.lines), basis, s, ordered), np.sort(sites.lines))


def _samples(found: Matched, sparse: bool, comm: Any, client: Any, threads: int | None, whole: bool) -> Local | OnDask:
    matrix, form, mask = found.held
    if on_cluster(matrix, comm, client):
        return OnDask(matrix, mask, form.axis is not None, sparse, current_client(client))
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
    return Local(in_memory_if_small(rows, free_memory(1 if comm is None else comm.Get_size(), None)), comm, threads)


def apply(
    watch: Watch,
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
    found = matched(X, mask, watch.schema, watch.monitor.features)
    samples = _samples(found, watch.schema.sparse, comm, client, threads, whole)
    if not samples.count:
        raise ValueError("the new data has no samples")
    state = watch.monitor.usual.typical if after is None else after._scored[1]
    applied = Applied(Lens(watch, found.take, found.gain), samples, found.held.form, state)
    applied._check_units()
    return applied


def _own_fit(x: np.ndarray) -> Tile:
    fitted = fit_rows(Rows([Block(0, x)]), Communicator(), Job(), lambda _: None)
    return Tile(fitted.linear, Patch(x, fitted.U, fitted.parameters), sequence(len(x)))


def updated(watch: Watch, X: Any, mask: Any = None, forget: float = 0.0) -> Watch:
    if positive("forget", forget, zero=True) >= 1:
        raise ValueError(f"forget is {forget}; it is the share of the old samples' weight that goes, from 0 to below 1")
    applied, monitor, kept_share = apply(watch, X, mask), watch.monitor, 1 - float(forget)
    samples = applied._samples
    with one_blas_thread:
        for _, x in samples.runs(samples.own, max(UPDATE_ENTRIES, LEAST_SAMPLES * monitor.features)):
            monitor, kept_share = learning.updated(monitor, applied._lens.modelled(x), kept_share, _own_fit), 1.0
    return Watch(monitor, watch.schema, watch.samples + samples.count)
