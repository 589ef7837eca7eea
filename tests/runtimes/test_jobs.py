"""Jobs on a shared cluster: a real scheduler, four worker processes, and clients that come and go."""

import json
import os
import signal
import sys
import time
from concurrent.futures import CancelledError
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from launch import cluster, finish, spcp, spcp_json, start, until
from problems import planted, relative

from splitspcp import attach, decompose, fit, load, pcp, submit
from splitspcp.runtimes.dask import placement, waiting

X = planted(600, 40, 3, noise=0.1, missing=0.05)[0]
ENDLESS = {"lam_l": 2.5, "lam_s": 0.1, "solver": "frank-wolfe", "max_iter": 10**8}
SUBMITTER = """
import sys, time, splitspcp
from distributed import Client
from problems import planted
X, client = planted(600, 40, 3, noise=0.1, missing=0.05)[0], Client(sys.argv[1])
first = splitspcp.submit(X, 2.5, 0.1, solver="frank-wolfe", max_iter=10**8)
while first.progress is None:
    time.sleep(0.1)
print(first.id, splitspcp.submit(X, method="pcp", output="out").id if sys.argv[2:] else "", flush=True)
time.sleep(300 * len(sys.argv[2:]))
"""


@pytest.fixture(scope="module")
def client():
    with cluster(4) as client:
        yield client


def running(job):
    until(lambda: job.done() and job.result() or job.progress)
    return job


def test_a_detached_job_outlives_its_killed_client(client, tmp_path):
    flag = "--scheduler", client.scheduler.address
    submitter = start(sys.executable, "-c", SUBMITTER, flag[1], "and wait", cwd=tmp_path)
    attached, detached = submitter.stdout.readline().split()
    until(lambda: attached in (attach(detached).summary()["waiting_for"] or ""))
    submitter.send_signal(signal.SIGKILL)
    finish(submitter, status=-signal.SIGKILL)

    jobs = {job["id"]: job for job in spcp_json("jobs", *flag)["jobs"]}
    assert jobs[attached]["state"] == "cancelled" and jobs[detached]["detached"]
    facts = spcp_json("jobs", "wait", detached, *flag)
    assert facts["converged"] and facts["id"] == detached
    for answer in (load(facts["output"]), attach(detached).result()):
        assert relative(answer.low_rank(), pcp(X).low_rank()) < 1e-3
    until(lambda: not client.list_datasets())


@pytest.mark.slow
def test_another_client_cancels_a_job_and_the_next_one_runs(client, tmp_path):
    first = running(submit(X, output=tmp_path / "first", **ENDLESS))
    second = submit(client.persist(da.from_array(X, 100)), method="fit", output=tmp_path / "second")
    assert first.state == "running" and second.state == "waiting"
    with pytest.raises(TimeoutError):
        second.result(0.1)
    assert "is cancelled" in spcp("jobs", "--scheduler", client.scheduler.address, "cancel", first.id)[0]
    assert second.result(120).rank == 3 and (tmp_path / "second" / "report.html").exists()
    with pytest.raises(CancelledError):
        first.result()
    assert not second.cancel() and not (tmp_path / "first").exists()


def test_a_client_that_exits_says_that_its_job_ends(client):
    out, err = finish(start(sys.executable, "-c", SUBMITTER, client.scheduler.address))
    assert "output=" in err and "Traceback" not in err and attach(out.strip()).state == "cancelled"


@pytest.mark.slow
def test_the_detached_command(client, tmp_path):
    np.savetxt(tmp_path / "x.csv", X, delimiter=",")
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    flag = "--scheduler-file", "scheduler.json"
    job = spcp_json("fit", "x.csv", "-o", "out", "--detach", "--on-workers", "0,2", *flag, cwd=tmp_path)
    out, err = spcp("jobs", "wait", job["id"], *flag, cwd=tmp_path)
    assert "rank 3" in out and "600 rows" in err and (tmp_path / "out" / "events.csv").exists()
    assert len(load(tmp_path / "out").devices) == 2
    assert "running already" in spcp("fit", "x.csv", "-o", "b", "--detach", "--workers", 1, status=2, cwd=tmp_path)[1]


def test_the_error_of_a_detached_job_reaches_any_client(client, tmp_path):
    job = submit(np.vstack([X, np.full(40, np.inf)]), output=tmp_path / "out")
    with pytest.raises(ValueError, match="infinite value at row 600"):
        attach(job.id).result(120)
    assert job.state == "failed" and "infinite" in job.summary()["error"]
    with pytest.raises(ValueError, match="no job 'nothing'"):
        attach("nothing")
    (tmp_path / "file").touch()
    with pytest.raises(FileExistsError):
        submit(X, output=tmp_path / "file")


@pytest.mark.slow
def test_two_jobs_on_two_of_four_workers_overlap(client, caplog):
    pair = [running(submit(X, on_workers=2, **ENDLESS)) for _ in range(2)]
    workers = [job.summary()["workers"] for job in pair]
    assert sorted(workers[0] + workers[1]) == sorted(client.nthreads())
    before = [job.progress["iteration"] for job in pair]
    until(lambda: all(job.progress["iteration"] > count for job, count in zip(pair, before, strict=True)))

    third = submit(X, on_workers=workers[1][:1])
    until(lambda: f"waiting for another job, {pair[1].id}" in caplog.text)
    assert pair[1].cancel() and len(third.result(120).devices) == 1
    assert pair[0].state == "running" and pair[0].cancel()


def test_workers_that_do_not_exist(client):
    with pytest.raises(ValueError, match="no worker named 'nobody'"):
        fit(X, client=client, on_workers=["nobody"])
    with pytest.raises(ValueError, match="none was given"):
        fit(X, on_workers=2)
    assert len(decompose(X, client=client, on_workers=9).devices) == 4


@pytest.mark.slow
def test_a_job_that_has_lost_its_workers_stands_in_no_ones_way():
    with cluster(2) as client:
        address, pid = min(client.run(os.getpid).items())
        first = running(submit(X, on_workers=[address], client=client, **ENDLESS))
        os.kill(pid, signal.SIGKILL)
        until(lambda: address in (first.summary()["waiting_for"] or ""))
        assert decompose(X, client=client).converged and first.state == "waiting" and first.cancel()


def hold_on(path):
    while os.path.exists(path):
        time.sleep(0.05)


def test_a_job_says_that_a_worker_is_busy(client, tmp_path, caplog):
    (tmp_path / "brake").touch()
    address = min(client.nthreads())
    other = client.submit(hold_on, str(tmp_path / "brake"), workers=[address])
    job = submit(X)
    until(lambda: f"busy worker {address}" in caplog.text)
    (tmp_path / "brake").unlink()
    assert job.result(120).converged and other.result() is None


def set_paused(paused, dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.8


def test_a_worker_that_stays_paused_is_named_and_then_refused(client, caplog, monkeypatch):
    monkeypatch.setattr(waiting, "PAUSED_WAIT", 2.5)
    address = max(client.nthreads())
    client.run(set_paused, True, workers=[address])
    try:
        until(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)) == 3)
        with pytest.raises(MemoryError, match=f"paused worker {address}"):
            decompose(X, client=client)
        assert "waiting for the paused worker" in caplog.text
        assert len(decompose(X, client=client, on_workers=3).devices) == 3
    finally:
        client.run(set_paused, False)


def test_saving_does_not_hang_on_paused_workers(client, tmp_path, monkeypatch):
    monkeypatch.setattr(waiting, "PAUSED_WAIT", 1.5)
    r = decompose(X, client=client)
    client.run(set_paused, True)
    try:
        until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)))
        with pytest.raises(MemoryError, match="paused worker"):
            r.save(tmp_path / "out")
    finally:
        client.run(set_paused, False)
    r.save(tmp_path / "out")
    assert load(tmp_path / "out").converged


def test_what_the_workers_cannot_hold_is_refused(client):
    with pytest.raises(OSError, match="local directories have"):
        fit(da.ones((10**12, 100), chunks=(10**7 // 2, 100))[: 10**11])
    with pytest.raises(MemoryError, match="smaller chunks"):
        fit(da.ones((10**10, 100), chunks=-1))


def test_a_killed_client_leaves_no_scratch_files(client, monkeypatch):
    from distributed import Client

    def folders():
        found = client.run(lambda dask_worker: dask_worker.local_directory).values()
        return [each for folder in found for each in Path(folder).glob("splitspcp-*")]

    monkeypatch.setattr(placement, "RESIDENT", 0)
    monkeypatch.setattr(placement, "STASHED_BYTES", 1000)
    with Client(client.scheduler.address, set_as_default=False) as leaving:
        running(submit(da.from_array(X, (100, 40)), client=leaving, on_workers=2, **ENDLESS))
        assert 1 <= len(folders()) <= 2
    until(lambda: not folders())
