"""Workers with little memory, workers that vanish, and a Dask that has changed inside."""

import os
import signal
import time
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from launch import cluster, spcp
from problems import lazily, ocean, relative

from splitspcp import decompose, fit, submit
from splitspcp.apps.synthetic import Synthetic
from splitspcp.runtimes.dask import placement, session


def error_of(answer, source):
    left, right = source[:500].factors()
    return relative(answer.low_rank(slice(500)).compute(), left @ right)


@pytest.mark.slow
def test_workers_with_little_memory():
    source = Synthetic(range(300_000), 1000, 3)  # 1.2 GB
    fit(np.asarray(source[:2000])), decompose(np.asarray(source[:2000]))  # so that no worker has to compile
    with cluster(2, memory_limit="550MB") as client:
        pids, X = client.run(os.getpid), lazily(source, 4096)
        for method in (fit, decompose):
            answer = method(X)
            assert answer.rank == 3 and error_of(answer, source) < 0.01
        assert not any(
            client.run(
                lambda dask_worker: [name for name in os.listdir(dask_worker.local_directory) if "splitspcp" in name]
            ).values()
        )
        bytes_ = da.random.default_rng(0).integers(255, size=(800_000, 200), dtype="u1", chunks=(50_000, -1))
        with pytest.raises(MemoryError, match="solver='admm' needs"):
            decompose(bytes_, solver="admm")
        assert client.run(os.getpid) == pids


@pytest.mark.slow
def test_streaming_wide_input_and_the_death_of_a_worker(monkeypatch, tmp_path):
    monkeypatch.setattr(placement, "RESIDENT", 0)
    monkeypatch.setattr(placement, "STASHED_BYTES", 100_000)
    source = Synthetic(range(6000), 60, 3)
    with cluster(2) as client:
        wide = fit(lazily(source, 1000).T)
        assert relative(wide.low_rank().compute().T, fit(np.asarray(source)).low_rank()) < 1e-4
        victims = list(client.run(os.getpid).values())[:1]

        def kill(block):
            if not (tmp_path / "killed").exists() and list(tmp_path.glob("seen*")):
                (tmp_path / "killed").touch()
                os.kill(victims[0], signal.SIGKILL)
            (tmp_path / f"seen{time.monotonic()}").touch()
            return block

        assert error_of(fit(lazily(source, 500).map_blocks(kill, meta=np.empty((0, 0), "f4"))), source) < 0.01
        assert (tmp_path / "killed").exists()


def test_losing_every_worker_before_any_state_is_an_error(monkeypatch, caplog):
    monkeypatch.setattr(session, "WORKER_WAIT", 2)
    monkeypatch.setattr(session, "QUIET_WAIT", 0.5)
    with cluster(1) as client:
        job = submit(
            da.ones((90, 9), chunks=30).map_blocks(lambda block: time.sleep(1) or block, meta=np.empty((0, 0)))
        )
        time.sleep(1)
        client.retire_workers(list(client.nthreads()), close_workers=True)
        with pytest.raises(RuntimeError, match="lost all its workers|has no workers"):
            job.result(60)


def test_a_missing_private_name_degrades_safely(monkeypatch):
    assert session.Session(SimpleNamespace(cluster=object()), print).adapts()
    import numba

    from splitspcp.kernels.compiler import jit

    monkeypatch.setattr(jit, "_cached_c_function", lambda *_: __import__("numba.core.gone"))
    assert jit.c_function(lambda x: x + 1, numba.int64(numba.int64)).ctypes(2) == 3
    assert jit._quick_to_load(plain := SimpleNamespace(_cache=object())) is plain


@pytest.mark.parametrize("config", ["workers: 2", "workers: 1\noptions: {processes: false}"])
@pytest.mark.slow
def test_a_cube_goes_through_a_local_cluster(config, tmp_path):
    ocean().to_netcdf(tmp_path / "x.nc")
    (tmp_path / "c.yaml").write_text(f"kind: local\n{config}")
    where = ("--workers", 2) if "options" not in config else ("--cluster", "c.yaml")
    assert "Error" not in spcp("fit", "x.nc", "-o", "out", *where, cwd=tmp_path)[1]
    spcp("export", "out", "-o", "low.nc", "--part", "low_rank", cwd=tmp_path)
    xr.testing.assert_allclose(
        low := xr.load_dataarray(tmp_path / "low.nc"), fit(ocean()).low_rank(), atol=1e-2, rtol=0
    )
    assert low.attrs["units"] == "K"
