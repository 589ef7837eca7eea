import gc
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from launch import cluster, finish, spcp_json, start
from problems import REFERENCES, assert_optimal, matrix, ocean, planted, relative
from series import sensors, smooth_cube, with_gaps
from truths import ratings, truth

import splitspcp
from splitspcp import decompose, fit, load, submit
from splitspcp.runtimes.dask.chunks import deal
from splitspcp.runtimes.dask.config import make_cluster, read_config

X = planted(600, 40, 3, noise=0.1, missing=0.05)[0]
LAM = 2.5, 0.1
CONFIGS = Path(__file__).parents[2] / "cluster_configs"


@pytest.fixture(scope="module")
def client():
    with cluster(2) as client:
        yield client


def assert_nothing_left(client):
    def leftovers(dask_worker):
        return [*dask_worker.data, *dask_worker.state.tasks, *(h for h in dask_worker.handlers if "splitspcp" in h)]

    for _ in range(100):
        gc.collect()
        if not any(client.run(leftovers).values()):
            return
        time.sleep(0.1)
    pytest.fail(str(client.run(leftovers)))


def check_references(client, workers):
    for name in ("verySmall_l1", "nitime", "water"):
        data, reference = matrix(name), REFERENCES[name]
        chunks = (3, 0, len(data) // 3, len(data) - 3 - len(data) // 3), 7
        r = decompose(da.from_array(data, chunks), reference.lam_l, reference.lam_s, client=client)
        assert_optimal(name, r.objective, r.lower_bound, r.converged)
        assert len(r.devices) == workers


@pytest.mark.slow
def test_the_second_stage_is_lazy_and_agrees_with_one_process(client, monkeypatch, tmp_path):
    for name in ("TILE_ENTRIES", "WHOLE_ENTRIES", "BATCH_ENTRIES"):
        monkeypatch.setattr(f"splitspcp.predictive.field.tiling.{name}", 4000)
    series = with_gaps(sensors(m=1500, memory=0.7))
    series[480:560, 3] += 3
    series[745:752] = np.nan
    for i, data in enumerate((series, series.T, with_gaps(smooth_cube(shape=(30, 20, 24)), 0.3))):
        spread, alone = fit(da.from_array(data, 400), client=client), fit(data)
        for part in (lambda f: f.filled(max_gap=8), lambda f: f.interval()[0]):
            assert isinstance(part(spread), da.Array)
            np.testing.assert_allclose(part(spread), part(alone), atol=0.05)
        assert spread.order() == alone.order() and spread.events().iloc[:1, :4].equals(alone.events().iloc[:1, :4])
        spread.save(tmp_path / str(i))
        np.testing.assert_allclose(load(tmp_path / str(i)).filled(), alone.filled(), atol=0.05)


def test_reference_optima_on_two_workers(client):
    check_references(client, 2)
    assert_nothing_left(client)


def test_any_chunking(client, tmp_path):
    alone, whole = decompose(X, *LAM), da.from_array(X, (50, 15))
    on_one = client.persist(da.from_array(X, -1), workers=list(client.nthreads())[:1])
    masked = da.ma.masked_invalid(whole)
    for data in (whole, whole[da.ones(600, dtype=bool, chunks=50)], on_one, masked):
        r = decompose(data, *LAM)
        assert isinstance(r.U, da.Array) and len(r.devices) == 2
        assert relative(r.low_rank().compute(), alone.low_rank()) < 1e-3
        assert relative(r.sparse(slice(7, 90)).compute(), alone.sparse(slice(7, 90))) < 1e-3
    wide = decompose(da.nan_to_num(whole.T), *LAM, mask=~np.isnan(X.T))
    wide.save(tmp_path / "out")
    assert relative(load(tmp_path / "out").sparse().T, alone.sparse()) < 1e-3
    assert decompose(whole, *LAM, warm_start=r).iterations < r.iterations / 2


@pytest.mark.parametrize(
    "options", [{"solver": s} for s in ("admm", "lagqn", "frank-wolfe")] + [{"penalty": "group-columns"}]
)
@pytest.mark.filterwarnings("ignore::splitspcp.ConvergenceWarning")
def test_agrees_with_one_process(client, options):
    spread, alone = (decompose(data, *LAM, max_iter=40, **options) for data in (da.from_array(X, 300), X))
    assert spread.objective == pytest.approx(alone.objective, rel=1e-5)
    assert relative(spread.sparse().compute(), alone.sparse()) < 1e-2


def test_two_jobs_at_once(client):
    jobs = [submit(da.from_array(X * c, 100), c * LAM[0], c * LAM[1]) for c in (1, 3)]
    first, second = (job.result(120) for job in jobs)
    assert second.objective == pytest.approx(9 * first.objective, rel=1e-4) and not jobs[0].cancel()


def test_cancel(client, caplog):
    running = threading.Event()
    job = submit(da.from_array(X, 100), *LAM, solver="frank-wolfe", max_iter=10**7, callback=lambda _: running.set())
    assert running.wait(120) and not job.done() and job.cancel()
    with pytest.raises(CancelledError):
        job.result()
    assert_nothing_left(client)
    logs = [*client.get_scheduler_logs(), *(line for lines in client.get_worker_logs().values() for line in lines)]
    assert "KeyError" not in caplog.text + str(logs) and decompose(da.from_array(X, 100), *LAM).converged


def test_errors_come_back(client):
    with pytest.raises(ValueError, match="infinite value at row 599"):
        submit(da.from_array(np.vstack([X[1:], np.full(40, np.inf)]), 100)).result(120)
    with pytest.raises(ZeroDivisionError):
        submit(da.from_delayed(dask.delayed(divmod)(1, 0), (9, 3), float)).result(120)
    assert_nothing_left(client)


def test_the_command_on_a_running_scheduler(client, tmp_path):
    np.save(tmp_path / "x.npy", X)
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    facts = spcp_json("decompose", tmp_path / "x.npy", "-o", tmp_path / "a", "--scheduler", client.scheduler.address)
    assert facts["converged"] and relative(load(tmp_path / "a").low_rank(), decompose(X).low_rank()) < 1e-3
    args = "--solvers", "split,admm", "--scheduler-file", tmp_path / "scheduler.json"
    facts = spcp_json("compare", "--synthetic", "2000,30,2", "-o", tmp_path / "b", *args)
    assert facts["ranks"] == 2 and all(row["time_to"]["1e-4"] for row in facts["solvers"])


def test_the_estimator_takes_dask_arrays(client):
    data = da.from_array(X, (200, 25))
    model = splitspcp.RobustPCA(*LAM).fit(data)
    assert relative(model.inverse_transform(model.transform(data)).compute(), model.low_rank_.compute()) < 1e-4
    assert model.score_samples(data).compute().shape == (600,)


def test_fit_is_lazy_and_agrees_with_one_process(client, tmp_path):
    for data in (truth(0, 9000, 60, 4, missing=0.05).X, X.T):
        spread, alone = submit(da.from_array(data, (1000, 25)), method="fit").result(120), fit(data)
        assert spread.rank == alone.rank and len(spread.devices) == 2 and isinstance(spread.noise(), da.Array)
        for part in ("cleaned", "standard_error"):
            assert relative(getattr(spread, part)(slice(5, 35)).compute(), getattr(alone, part)(slice(5, 35))) < 1e-3
    spread.save(tmp_path / "out")
    np.testing.assert_allclose(load(tmp_path / "out").sparse(), spread.sparse().compute(), atol=1e-9)


def test_labelled_and_sparse_input(client, tmp_path):
    low = fit(ocean().chunk(lat=5, time=20)).low_rank()
    assert isinstance(low.data, da.Array) and abs(low - fit(ocean()).low_rank()).max() < 1e-2
    stored = ratings(600, 120, 24000)[0]
    for i, method in enumerate((fit, decompose)):
        spread, alone = method(stored, unstored="missing", client=client), method(stored, unstored="missing")
        spread.save(tmp_path / str(i))
        assert relative(load(tmp_path / str(i)).sparse().toarray(), alone.sparse().toarray()) < 2e-3


def test_a_job_inside_a_task(client):
    def task(method):
        return method(da.from_array(X, 100)).rank

    assert client.gather(client.map(task, [decompose, fit, lambda data: submit(data).result()])) == [3, 3, 3]


def test_an_answer_too_large_to_copy_stays_on_the_workers(client, monkeypatch):
    monkeypatch.setattr("splitspcp.runtimes.dask.answer.COPIED_BYTES", 0)
    assert relative(decompose(da.from_array(X, 100), *LAM).low_rank().compute(), decompose(X, *LAM).low_rank()) < 1e-3


def slow_job(client, data, brake):
    """A solve that crawls while the file `brake` exists, and the workers' process ids once it is under way."""
    running = threading.Event()
    brake.touch()

    class Slow(splitspcp.penalties.L1):
        def _remainder(self, *args):
            time.sleep(0.05 * brake.exists())
            return super()._remainder(*args)

    note = lambda entry: entry["iteration"] > 12 and running.set()  # noqa: E731
    job = submit(data, 2.5, 0.1, penalty=Slow(), solver="split", tol=1e-8, client=client, callback=note)
    assert running.wait(200)
    return job, client.run(os.getpid)


@pytest.mark.slow
def test_three_workers_and_the_death_of_one(tmp_path):
    with cluster(3) as client:
        check_references(client, 3)
        job, pids = slow_job(client, da.from_array(X, 50), tmp_path / "brake")
        os.kill(pids[min(pids)], signal.SIGKILL)
        (tmp_path / "brake").unlink()
        r = job.result(200)
        assert r.converged and r.resumed_from > 0
        assert relative(r.low_rank().compute(), decompose(X, 2.5, 0.1, tol=1e-9).low_rank()) < 1e-4

        low = r.low_rank().compute()
        for pid in list(client.run(os.getpid).values())[:2]:  # after the solve
            os.kill(pid, signal.SIGKILL)
        np.testing.assert_array_equal(r.low_rank().compute(), low)

    with cluster(2) as client:  # a new one: a nanny that has just restarted its worker may yet close it
        [piece] = client.scatter([X])
        job, pids = slow_job(client, da.from_delayed(piece, X.shape, float), tmp_path / "brake")
        for pid in pids.values():
            os.kill(pid, signal.SIGKILL)
        with pytest.raises(RuntimeError, match="lost with a Dask worker"):
            job.result(200)


@pytest.mark.slow
def test_tls_cluster_opens_no_port():
    def listening():
        import psutil

        return {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}

    with cluster(2, security=True) as client:
        assert all(address.startswith("tls://") for address in client.nthreads())
        before, during = client.run(listening), []
        r = decompose(
            da.from_array(X, 100), *LAM, callback=lambda e: e["iteration"] == 1 and during.append(client.run(listening))
        )
        assert r.converged and during == [before]


@pytest.mark.slow
def test_one_worker():
    with cluster(1) as client:
        check_references(client, 1)


def test_blocks_stay_where_they_are_if_that_is_fair():
    assert deal((5, 5, 5, 5), [["b"], ["a"], ["b"], ["a"]], {"a": 1, "b": 1}) == {"a": [1, 3], "b": [0, 2]}
    assert deal((5, 5, 5, 5), [["a"]] * 4, {"a": 3, "b": 1}) == {"a": [0, 1, 2], "b": [3]}


@pytest.mark.parametrize(("name", "directive"), [("slurm", "#SBATCH"), ("pbs", "#PBS"), ("slurm-gpu", "--gpus")])
def test_batch_configs_make_a_job_script(name, directive):
    config = read_config(CONFIGS / f"{name}.yaml")
    config["options"]["scheduler_options"] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with make_cluster(config) as batch:
        assert directive in batch.job_script()


@pytest.mark.slow
def test_the_other_configs(tmp_path):
    assert {read_config(path)["kind"] for path in CONFIGS.glob("*.yaml")} == {
        "local",
        "slurm",
        "pbs",
        "existing",
        "cuda",
    }
    for script in [*CONFIGS.glob("*.sbatch"), *CONFIGS.glob("*.sh")]:
        subprocess.run(["bash", "-n", script], check=True)
    hosts = [line.split(":") for line in (CONFIGS / "hostfile").read_text().splitlines() if not line.startswith("#")]
    assert sum(int(ranks) for _, ranks in hosts) == 4
    np.save(tmp_path / "x.npy", X)
    facts = spcp_json("decompose", tmp_path / "x.npy", "-o", tmp_path / "a", "--cluster", CONFIGS / "local.yaml")
    assert facts["converged"] and len(facts["devices"]) == 2


def test_without_a_client_a_cluster_is_started():
    code = (
        "import dask.array as da, splitspcp; from problems import planted;"
        "r = splitspcp.decompose(da.from_array(planted(200, 20, 2)[0], 50));"
        "print(r.converged, r.sparse().compute().shape); import psutil;"
        "print({c.laddr.ip for c in psutil.Process().net_connections() if c.status == 'LISTEN'})"
    )
    assert finish(start(sys.executable, "-c", code)) == ("True (200, 20)\n{'127.0.0.1'}\n", "")


def test_a_changed_private_part_of_dask_is_named(monkeypatch):
    from distributed import Client, LocalCluster
    from distributed.worker_state_machine import WorkerState

    from splitspcp.runtimes.dask import internals
    from splitspcp.runtimes.dask.client import LOOPBACK

    with pytest.raises(RuntimeError, match=r"has changed a private part.*install 'dask\[distributed\]<="):
        internals.threads(object())
    with LocalCluster(n_workers=1, processes=False, **LOOPBACK) as local, Client(local) as client:
        monkeypatch.setattr(internals, "held_bytes", internals._private(lambda _: WorkerState.renamed))
        with pytest.raises(internals.DaskChanged, match="renamed"):
            decompose(planted(60, 10, 2)[0], client=client)
