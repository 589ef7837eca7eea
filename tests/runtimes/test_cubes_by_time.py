"""On a cluster, each chunk of a cube that is chunked by time is decoded once."""

import gc
import os
import shutil
import signal
import time
from collections import Counter
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from launch import cluster, program
from problems import counted_ocean, ocean, planted

from splitspcp import fit, load
from splitspcp.data.stash import Stash
from splitspcp.kernels.rows import View
from splitspcp.runtimes.dask import placement, shuffle, stashes
from splitspcp.runtimes.dask.session import WorkerLost


def decodings(folder):
    return Counter(name.split("-")[0] for name in os.listdir(folder))


def scratch(dask_worker):
    return [name for name in os.listdir(dask_worker.local_directory) if "splitspcp" in name]


@pytest.fixture(scope="module")
def client():
    with cluster(2) as started:
        yield started


@pytest.fixture
def beyond_memory(monkeypatch):
    monkeypatch.setattr(placement, "RESIDENT", 0)
    monkeypatch.setattr(placement, "STASHED_BYTES", 10_000)


def test_ranks_share_the_decoding(tmp_path):
    program("cube_by_time", tmp_path, ranks=3)
    assert list(decodings(tmp_path).values()) == [1] * 15


def test_workers_keep_the_shuffled_cube_while_the_answer_is_held(client, beyond_memory, tmp_path):
    (log := tmp_path / "log").mkdir()
    fitted, right = fit(counted_ocean(log)), fit(ocean())
    fitted.save(tmp_path / "out")
    np.testing.assert_allclose(fitted.cleaned(), right.cleaned(), atol=1e-2)
    np.testing.assert_allclose(load(tmp_path / "out").residual(), right.residual(), atol=1e-2)
    assert list(decodings(log).values()) == [1] * 15 and any(client.run(scratch).values())
    del fitted
    deadline = time.monotonic() + 60
    while any(client.run(scratch).values()):
        assert time.monotonic() < deadline
        gc.collect()
        time.sleep(0.2)


def test_uneven_and_empty_chunks_under_a_mask(client, beyond_memory):
    X = planted(900, 30, 2, noise=0.1)[0]
    seen = np.random.default_rng(0).random(X.shape) > 0.1
    chunked = da.from_array(np.where(seen, X, 1e6), ((100, 0, 433, 367), (7, 0, 20, 3)))
    found = fit(chunked, mask=da.from_array(seen, (250, 11)))
    np.testing.assert_allclose(found.residual(), fit(X, mask=seen).residual(), atol=1e-2)


def test_a_piece_comes_from_another_workers_disk(client):
    (writer, reader), values = client.nthreads(), np.arange(12.0).reshape(4, 3)
    # A relative path, and a folder of its own for each worker: it is as if they shared no disk.
    client.run(lambda dask_worker: os.chdir(dask_worker.local_directory))
    stash = client.submit(Stash.of, values, Path("own"), workers=[writer]).result()
    views = [View(stash)[:1], View(stash)[1:]]
    np.testing.assert_array_equal(
        np.vstack(client.submit(stashes.read, writer, views, workers=[reader]).result()), values
    )
    client.run(stash.path.unlink, workers=[writer])
    with pytest.raises(WorkerLost, match="out of reach"):
        client.submit(stashes.read, writer, views, workers=[reader], pure=False).result()


def test_the_shuffle_starts_again_when_pieces_are_lost(client, beyond_memory, tmp_path, monkeypatch):
    located, calls = shuffle.located, []

    def with_a_loss(cells, chunks):
        calls.append(pieces := located(cells, chunks))
        if len(calls) == 1:
            pieces[3].view.source.path.unlink()
        return pieces

    monkeypatch.setattr(shuffle, "located", with_a_loss)
    np.testing.assert_allclose(fit(counted_ocean(tmp_path)).low_rank(), fit(ocean()).low_rank(), atol=1e-2)
    assert len(calls) == 2


def test_a_block_on_a_disk_that_is_gone_is_computed_again(client, beyond_memory, tmp_path):
    fitted = fit(counted_ocean(tmp_path))
    holder = next(iter(client.nthreads()))
    shutil.rmtree(client.run(lambda dask_worker: dask_worker.local_directory)[holder])
    os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
    np.testing.assert_allclose(fitted.residual(), fit(ocean()).residual(), atol=1e-2)
    assert max(decodings(tmp_path).values()) > 1
