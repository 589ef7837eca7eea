"""What the MPI tests run on every rank: `ranks.py FUNCTION ARGS...`."""

import itertools
import json
import math
import os
import sys
import timeit
from unittest.mock import patch

import numpy as np
import pytest
from mpi4py import MPI
from problems import REFERENCES, assert_optimal, counted_ocean, matrix, ocean, planted, relative
from series import sensors, with_gaps
from truths import ratings, truth

import splitspcp
from splitspcp import decompose, penalties
from splitspcp.apps.synthetic import Synthetic
from splitspcp.kernels.rows import Block, Rows
from splitspcp.model.comm import Communicator, Meter
from splitspcp.predictive.field import tiling
from splitspcp.refit import driver
from splitspcp.runtimes.fitting import fit_rows
from splitspcp.runtimes.job import Job
from splitspcp.runtimes.layout import share
from splitspcp.runtimes.local import communicator
from splitspcp.tsqr import links, rsvd, tsqr

comm = MPI.COMM_WORLD
RANK, SIZE = comm.rank, comm.size


def uneven(X):
    """Shards that differ in size; from three ranks on, one of three rows and one of none."""
    edges = {1: [], 2: [len(X) // 3], 3: [3, 3], 5: [3, 3, len(X) // 2, len(X) - 1]}[SIZE]
    return np.split(X, edges)[RANK]


def stacked(rows):
    return np.vstack(comm.allgather(rows))


def references(folder, *names):
    for name in names:
        reference = REFERENCES[name]
        for solver in ("split", "admm"):
            r = decompose(uneven(matrix(name)), reference.lam_l, reference.lam_s, solver=solver, comm=comm)
            assert_optimal(name, r.objective, r.lower_bound, r.converged)
            assert len(r.U) == len(uneven(matrix(name))) and len(set(comm.allgather(r.Vt.tobytes()))) == 1
    tall = planted(400, 30, 3, noise=0.1, missing=0.1)[0]
    for i, X in enumerate((tall, tall.T)):
        r, alone = decompose(uneven(X), comm=comm), decompose(X)
        assert relative(stacked(r.low_rank()), alone.low_rank()) < 1e-3
        r.save(f"{folder}/{i}")
        saved = splitspcp.load(f"{folder}/{i}")
        np.testing.assert_array_equal(saved.U, stacked(r.U))
        np.testing.assert_array_equal(saved.sparse(), stacked(r.sparse()))
    factorisations()
    traffic()


def factorisations():
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.standard_normal((9000, 24)))[0], np.linalg.qr(rng.standard_normal((24, 24)))[0]
    for values in (np.geomspace(1, 1e-12, 24), np.arange(24) < 5):
        A = (left * values) @ right
        Q, R = tsqr(uneven(A), comm)
        Q = stacked(Q)
        assert np.linalg.norm(Q.T @ Q - np.eye(24)) < 1e-13 and relative(Q @ R, A) < 1e-13
        U, s, Vt = rsvd(uneven(A), 5, comm)
        np.testing.assert_allclose(s, values[:5], rtol=1e-9)
        assert np.linalg.norm(stacked(U) * s @ Vt - A, 2) < values[5] + 1e-12


class Clocked:
    """A link whose messages carry the length of the longest chain of messages before them."""

    def __init__(self, link):
        self.link, self.rank, self.size, self.depth, self.sent = link, link.rank, link.size, 0, 0

    def send(self, array, to):
        self.sent += 1
        self.link.send(np.array([self.depth]), to)
        self.link.send(array, to)

    def receive(self, source):
        self.depth = max(self.depth, int(self.link.receive(source)[0])) + 1
        return self.link.receive(source)


def traffic():
    with links.connect(comm) as link:
        counted = Clocked(link)
        tsqr(np.eye(4), counted, compute_q=False)
    assert comm.bcast(counted.depth) == math.ceil(math.log2(SIZE))
    assert comm.allreduce(counted.sent) == 2 * (SIZE - 1)  # R goes up the tree, and comes down
    sent = []
    for m in (500, 20000):
        with links.connect(comm) as link:
            ranks, marks = Communicator(link), []
            options = {"solver": "split", "rank": 4, "tol": 1e-9, "comm": ranks}
            note = lambda _, ranks=ranks, marks=marks: marks.append(ranks.meter.bytes_sent) or len(marks) == 2  # noqa: E731
            decompose(uneven(planted(m, 30, 4, noise=0.1)[0]), 0.1 * m**0.5, 0.1, callback=note, **options)
        sent.append(marks[1] - marks[0])
    assert sent[0] == sent[1] and (sent[0] > 0 or SIZE == 1)


def sums():
    """MPI's own and the tree's agree, each gives all ranks the same bits, and both count the same traffic."""
    rng, found = np.random.default_rng(RANK), []
    values = rng.standard_normal((70, 300)) * 10.0 ** rng.integers(-8, 8, 300)
    with links.connect(comm) as link:
        assert link.sums_itself  # on one machine
        for link.sums_itself in (True, False):
            ranks = Communicator(link)
            found.append((ranks.allreduce(values), ranks.meter.bytes_sent, ranks.meter.rounds))
            assert len(set(comm.allgather(found[-1][0].tobytes()))) == 1
            assert (count := ranks.allreduce([1])).dtype.kind == "i" and count == SIZE
            assert ranks.allreduce([0.25 if RANK else 0]) == 0.25 * (SIZE - 1)
    assert relative(found[0][0], sum(comm.allgather(values))) < 1e-14 and found[0][1:] == found[1][1:]
    with pytest.raises(KeyError if RANK == 1 else links.RankFailure), links.connect(comm) as link:
        Communicator(link).allreduce(values) if RANK != 1 else {}["absent"]


def sum_times():
    """Microseconds for a sum of so many float64, by MPI's own collectives and by the tree."""
    with links.connect(comm) as link:
        found, ranks = {"chosen": "mpi" if link.sums_itself else "tree"}, Communicator(link)
        for length in (4, 2100):  # L-BFGS's inner products, and a gradient at 200 columns and rank 10
            times = {"mpi": [], "tree": []}
            for name in [*times] * 7:
                link.sums_itself = name == "mpi"
                times[name].append(timeit.timeit(lambda length=length: ranks.allreduce(np.ones(length)), number=3) / 3)
            found[length] = {name: round(1e6 * np.median(own)) for name, own in times.items()}
    if RANK == 0:
        print(json.dumps(found))


def variants():
    X = planted(90, 14, 2, noise=0.1, missing=0.1)[0]
    for solver, cap in (("lagqn", 5000), ("admm", 5000), ("frank-wolfe", 30)):
        options = {"solver": solver, "callback": lambda entry, cap=cap: entry["iteration"] == cap}
        spread, alone = decompose(uneven(X), 1, 0.1, comm=comm, **options), decompose(X, 1, 0.1, **options)
        assert spread.objective == pytest.approx(alone.objective, rel=1e-5)
    assert decompose(uneven(X), 1, 0.1, solver="lagqn", qr="gather", comm=comm).converged
    for data in (X, X.T):
        labels = np.random.default_rng(0).integers(40, size=data.shape)
        for penalty in ("nonnegative", "elastic-net", "group-rows", "group-columns", "owl", penalties.Groups(labels)):
            options = {"penalty": penalty, "tol": 1e-7}
            spread, alone = decompose(uneven(data), 3, 0.5, comm=comm, **options), decompose(data, 3, 0.5, **options)
            assert spread.objective == pytest.approx(alone.objective, rel=1e-6)
            np.testing.assert_allclose(stacked(spread.sparse()), alone.sparse(), atol=0.02)
        for epsilon in (0, 2):
            spread = splitspcp.pcp(uneven(data), epsilon=epsilon, tol=1e-6, comm=comm)
            assert spread.objective == pytest.approx(splitspcp.pcp(data, epsilon=epsilon, tol=1e-6).objective, rel=1e-6)
    import dask.array as da

    r = decompose(da.from_array(X, chunks=(20, 5)), 1, 0.1, comm=comm)
    assert relative(stacked(r.low_rank()), decompose(X, 1, 0.1).low_rank()) < 1e-3


def failures():
    with pytest.raises(ValueError, match="Dataset cannot be split"):
        splitspcp.fit(ocean().to_dataset(), comm=comm)
    X = planted(90, 14, 2, noise=0.1)[0]
    bad = X.copy()
    bad[70, 2] = np.inf
    with pytest.raises(ValueError, match="infinite value at row 70, column 2"):
        decompose(uneven(bad), comm=comm)
    with pytest.raises(ValueError, match="same number of columns"):
        decompose(X[:, RANK:], comm=comm)
    with pytest.raises(ValueError, match="one process only"):
        decompose(uneven(X), penalty="owl-matrix", comm=comm)
    with pytest.raises(Exception, match="division by zero"):
        decompose(uneven(X), comm=comm, callback=lambda _: 0 / (RANK - 1))
    with pytest.raises(ValueError, match="lam_s is 0.1 on rank 0 and 0.2 on rank 1"):
        decompose(uneven(X), lam_s=0.1 * (1 + RANK), comm=comm)
    with pytest.raises(ValueError, match="the function is fit on rank 0 and decompose"):
        (decompose if RANK else splitspcp.fit)(uneven(X), comm=comm)
    with (
        patch("splitspcp.runtimes.agreement.__version__", f"0.{RANK}"),
        pytest.raises(ValueError, match="version is 0.0"),
    ):
        splitspcp.fit(uneven(X), comm=comm)
    assert decompose(uneven(X), comm=comm, seed=RANK, threads=1 + RANK).converged  # the communicator is still good


def fits(folder):
    for i, X in enumerate((truth(0, 9000, 60, 4, missing=0.05).X, truth(0, 40, 700, 3).X)):
        spread, alone = splitspcp.fit(uneven(X), comm=comm), splitspcp.fit(X)
        assert spread.rank == alone.rank and relative(stacked(spread.low_rank()), alone.low_rank()) < 1e-4
        spread.save(f"{folder}/{i}")
        np.testing.assert_allclose(splitspcp.load(f"{folder}/{i}").cleaned(), stacked(spread.cleaned()), atol=1e-9)
    stored = ratings(600, 120, 24000)[0]
    for X, method in itertools.product((stored, stored.T.tocsr()), (splitspcp.fit, decompose)):
        own = X[uneven(np.arange(X.shape[0]))]
        spread, alone = method(own, unstored="missing", comm=comm), method(X, unstored="missing")
        assert relative(stacked(spread.low_rank()), alone.low_rank()) < 2e-3


def neighbours(folder):
    """Tiles that are much smaller than a rank's rows, with unsorted dates and with a wide X too."""
    import pandas as pd

    tiling.TILE_ENTRIES = tiling.WHOLE_ENTRIES = tiling.BATCH_ENTRIES = 4000
    X = with_gaps(sensors(m=1500, memory=0.7))
    X[480:560, 3] += 3
    X[745:752] = np.nan
    shuffled = pd.DataFrame(X, pd.date_range("2020", periods=1500, freq="h")).sample(frac=1, random_state=0)
    for i, data in enumerate((X, X.T, shuffled)):
        rows = uneven(np.arange(len(data)))
        spread, alone = splitspcp.fit(data.iloc[rows] if i == 2 else data[rows], comm=comm), splitspcp.fit(data)
        for part in (lambda f: f.filled(max_gap=8), lambda f: f.interval()[0]):
            np.testing.assert_allclose(stacked(part(spread)), part(alone), atol=0.05)
        assert spread.order() == alone.order() and spread.events().iloc[:, :4].equals(alone.events().iloc[:, :4])
        spread.save(f"{folder}/{i}")
    np.testing.assert_allclose(splitspcp.load(f"{folder}/0").filled(), splitspcp.fit(X).filled(), atol=0.05)


def own_rows_only(path, out):
    """Counts the cells that each rank asks of a NetCDF cube."""
    from splitspcp.cli import main
    from splitspcp.data.unfolding import Unfolded

    read, plain = set(), Unfolded.__getitem__
    Unfolded.__getitem__ = lambda self, index: read.update(range(index[0].start, index[0].stop)) or plain(self, index)
    assert main(["fit", path, "-o", out]) == 0
    assert read == set(range(168 * RANK // SIZE, 168 * (RANK + 1) // SIZE))


def fit_traffic(m, n, k, sample=0, gaps=0):
    """Prints what a fit of a planted matrix sends, in all and in each pass after the first, and how long it takes."""
    m, n, k, marks = int(m), int(n), int(k), []
    driver.MOST_ROWS = int(sample) or driver.MOST_ROWS
    X = np.asarray(Synthetic(range(m), n, k)[share(m, RANK, SIZE)])
    X[np.random.default_rng(RANK).random(X.shape, np.float32) < float(gaps)] = np.nan
    rows = Rows([Block(share(m, RANK, SIZE).start, X)])
    with communicator(comm) as ranks:

        def note(entry):
            marks.extend([(meter.rounds, meter.bytes_sent)] * (entry["rows"] == m))

        for _ in range(2):  # the first run loads the kernels
            ranks.gather(None)
            meter = ranks.meter = Meter()
            marks.clear()
            fitted = fit_rows(rows, ranks, Job(threads=1), note)
        own = [(meter.rounds, meter.bytes_sent), np.diff(marks, axis=0)[0]]
        alone, (whole, a_pass) = meter.alone, np.array(ranks.gather(own)).transpose(1, 2, 0).tolist()
        latency = min(timeit.repeat(lambda: ranks.allreduce([0.0]), number=5, repeat=5)) / 5
    facts = {name: fitted.facts[name] for name in ("passes", "sample_rows", "seconds")} | {"rank": len(fitted.s)}
    facts |= {"rounds": max(whole[0]), "bytes": sum(whole[1]), "alone": alone, "allreduce": latency}
    facts |= {"pass_rounds": max(a_pass[0]), "pass_bytes": sum(a_pass[1]), "busiest_pass_bytes": max(a_pass[1])}
    if RANK == 0:
        print(json.dumps({**facts, "first_rank_bytes": whole[1][0]}))


def cube_by_time(folder):
    fitted, whole = splitspcp.fit(counted_ocean(folder), comm=comm), splitspcp.fit(ocean())
    assert fitted.rank == whole.rank and fitted.outlier_share == pytest.approx(whole.outlier_share, rel=0.05)
    np.testing.assert_allclose(fitted.s, whole.s, rtol=1e-3)


def hybrid():
    reference, X = REFERENCES["water"], matrix("water")
    links.MpiLink.reads_gpu_memory = lambda _: True  # the stand-in's memory is the host's
    for options in ({"solver": "split"}, {"solver": "admm", "gpu_aware_mpi": True}):
        r = decompose(uneven(X), reference.lam_l, reference.lam_s, device="auto", comm=comm, **options)
        assert r.devices == ["cuda", "cpu"]
        assert_optimal("water", r.objective, r.lower_bound, r.converged)
    assert splitspcp.fit(uneven(truth(0, 600, 30, 3).X), device="auto", comm=comm).rank == 3


def gpu_aware():
    class Blocking(MPI.Intracomm):
        def Ireduce(self, *args, **options):
            raise AssertionError("Open MPI cannot do this on device buffers")

    X = uneven(planted(90, 14, 2, noise=0.1)[0])
    with (
        patch.object(links.MpiLink, "reads_gpu_memory", lambda _: False),
        pytest.warns(UserWarning, match="cannot read GPU"),
    ):
        assert decompose(X, device="cuda", gpu_aware_mpi=True, comm=comm).converged
    with links.connect(comm) as link:
        assert link.reads_gpu_memory() in (None, False)  # PyPI's MPICH has no CUDA
        link.comm = Blocking(link.comm)
        whole = link.reduce(np.ones(3), np)
    assert RANK or whole.tolist() == [SIZE] * 3


def own_row_groups(folder):
    import psutil

    from splitspcp.cli import main

    command = ["decompose", folder, "-o", f"{folder}.out", "--force", "-q", "--max-rank", "2", "--max-iter", "2"]
    for _ in range(2):  # the first run reads the libraries too
        before = psutil.Process().io_counters().read_chars
        assert main(command) == 0
    size = sum(file.stat().st_size for file in os.scandir(folder))
    assert 0.4 * size < psutil.Process().io_counters().read_chars - before < 0.6 * size


def frames_and_stores(folder):
    """For three ranks, of which the second is empty."""
    import pandas as pd

    X = planted(500, 12, 2, noise=0.1, missing=0.05)[0]
    frame = pd.DataFrame(X, pd.date_range("2020", periods=500, name="day")).add_prefix("c").assign(tag="t")
    rows = [slice(0, 130), slice(0, 0), slice(130, 500)][RANK]
    own, alone = frame.iloc[rows, :: -1 if RANK else 1], splitspcp.fit(frame)
    seen = own.select_dtypes("number").notna().to_numpy()
    fitted = splitspcp.fit(own.fillna(99.0), mask=seen, comm=comm)
    pd.testing.assert_frame_equal(fitted.cleaned(), alone.cleaned().iloc[rows], atol=0.02, check_like=True)
    with pytest.raises(ValueError, match="only rank 0 has 'c3'; only rank 2 has 'other'"):
        decompose(own.rename(columns={"c3": "other"}) if RANK == 2 else own, comm=comm)

    fitted.save(f"{folder}/fit")
    whole, spread = (splitspcp.load(f"{folder}/fit", comm=each) for each in (None, comm))
    low = whole.like_input(whole.low_rank())
    assert list(low["column"]) == list(frame.columns[:-1]) and (low["label 0"] == frame.index.to_numpy()).all()
    np.testing.assert_allclose(spread.cleaned(), whole.cleaned()[share(500, RANK, SIZE)], atol=1e-6)
    np.testing.assert_allclose(spread.pca().explained_variance, whole.pca().explained_variance, rtol=1e-5)

    cube = ocean()
    splitspcp.fit(cube.isel(lat=[slice(0, 3), slice(3, 4), slice(4, None)][RANK]), comm=comm).save(f"{folder}/cube")
    saved = splitspcp.load(f"{folder}/cube")
    assert (saved.like_input(saved.low_rank())["lat"] == cube["lat"]).all()

    for name, (data, mine) in {
        "tall": (X, rows),
        "wide": (X.T, [slice(0, 5), slice(0, 0), slice(5, 12)][RANK]),
    }.items():
        cold = decompose(data[mine], 2.5, 0.1, comm=comm)
        cold.save(f"{folder}/{name}")
        loaded = [splitspcp.load(f"{folder}/{name}", **how) for how in ({}, {"comm": comm}, {"chunks": 7})]
        for start in (*loaded, cold.low_rank()):
            warm = decompose(data[mine], 2.5, 0.1, warm_start=start, comm=comm)
            assert warm.converged and warm.iterations < cold.iterations


def silence_of_rank_0():
    from splitspcp.runtimes import heartbeat

    os.environ.update({} if RANK else {"SPCP_SILENCE": "7"})
    assert heartbeat._allowed_silence(comm) == 7


def one_gpu_each():
    os.environ["STANDIN_BUS"] = str(RANK)  # as with --gpus-per-task=1: each sees one GPU, and another one
    assert decompose(uneven(planted(90, 14, 2, noise=0.1)[0]), device="auto", comm=comm).devices == ["cuda"] * SIZE


def lopsided(folder):
    """Rank 0 keeps its rows while the other's grow eightfold. The sample that it is sent has a fixed size."""
    import tracemalloc

    from splitspcp.report.saving import save_with_report

    receive, received, costs = Communicator.receive, [], []
    Communicator.receive = lambda *a: received.append((found := receive(*a)).nbytes) or found
    for rows in (50_000, 250_000, 2_000_000):  # the first loads what is needed
        m, rng = rows if RANK else 50_000, np.random.default_rng(RANK)
        X = rng.standard_normal((m, 2), "f4") @ np.random.default_rng(9).standard_normal((2, 30), "f4")
        X += 0.1 * rng.standard_normal(X.shape, "f4") + rng.choice(
            np.float32([-5, 0, 5]), X.shape, p=[0.01, 0.98, 0.01]
        )
        received.clear()
        tracemalloc.start()
        count = save_with_report(splitspcp.fit(X, comm=comm), f"{folder}/out", True, "x")
        costs.append((sum(received), tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    print(costs)
    assert count > 1_000_000
    assert RANK or (np.divide(costs[2], costs[1]) < 1.15).all(), costs


globals()[sys.argv[1]](*sys.argv[2:])
