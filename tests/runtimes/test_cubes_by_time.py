"""On a cluster, each chunk of a cube that is chunked by time is decoded once."""

import gc
import os
import shutil
import signal
import time
from collections import Counter

import numpy as np
import pytest
from launch import cluster, program
from problems import counted_ocean, ocean

from splitspcp import fit, load
from splitspcp.runtimes.dask import placement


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


def test_a_block_on_a_disk_that_is_gone_is_computed_again(client, beyond_memory, tmp_path):
    fitted = fit(counted_ocean(tmp_path))
    holder = next(worker for worker, folders in client.run(scratch).items() if folders)
    client.run(
        lambda dask_worker: shutil.rmtree(f"{dask_worker.local_directory}/{scratch(dask_worker)[-1]}"), workers=[holder]
    )
    os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
    np.testing.assert_allclose(fitted.residual(), fit(ocean()).residual(), atol=1e-2)
    assert max(decodings(tmp_path).values()) > 1
