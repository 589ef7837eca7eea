from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from types import SimpleNamespace

import numpy as np
import pytest
from problems import relative

from splitspcp.tsqr import links, rsvd, tsqr

rng = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(40000, 20), (300, 300), (5, 12), (1, 1), (70000, 1)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_matches_lapack(shape, dtype):
    A = rng.standard_normal(shape).astype(dtype)
    Q, R = tsqr(A, threads=2)
    expected, eps = np.linalg.qr(A.astype(float), mode="r"), 200 * np.finfo(dtype).eps
    assert Q.dtype == R.dtype == dtype and relative(Q @ R, A) < eps
    assert relative(R, expected * np.sign(np.diag(expected))[:, None]) < 10 * eps
    assert relative(tsqr(A, compute_q=False)[1], R) < 10 * eps
    assert np.abs(Q.T.astype(float) @ Q - np.eye(len(R))).max() < eps


def test_a_warm_start_replaces_power_steps():
    A = rng.standard_normal((500, 80)) * np.geomspace(1, 0.1, 80)
    _, s, Vt = np.linalg.svd(A)
    cold, warm = rsvd(A, 5, power=0)[1], rsvd(A, 5, power=0, warm_start=Vt[:5])[1]
    assert relative(warm, s[:5]) < 1e-12 and relative(cold, s[:5]) > 1e-2


@pytest.mark.parametrize("rows", [np.ones(3), np.ones((3, 2), complex), np.full((3, 2), np.nan)])
def test_bad_rows(rows):
    with pytest.raises(ValueError, match="2-D|NaN"):
        tsqr(rows)


@pytest.mark.parametrize("size", range(1, 12))
def test_an_exchanged_total_has_the_bits_of_the_trees(size):
    boxes = [[SimpleQueue() for _ in range(size)] for _ in range(size)]
    shares = rng.standard_normal((size, 50))

    def program(rank):
        link = SimpleNamespace(rank=rank, size=size)
        link.send = lambda array, to: boxes[rank][to].put(array)
        link.receive = lambda source: boxes[source][rank].get(timeout=20)
        order = links.allreduce(link, np.array([rank]), np.append, buffered=True)
        return order, links.allreduce(link, shares[rank], buffered=True), links.allreduce(link, shares[rank])

    with ThreadPoolExecutor(size) as pool:
        for order, exchanged, plain in pool.map(program, range(size)):
            assert order.tolist() == list(range(size)) and np.array_equal(exchanged, plain)
