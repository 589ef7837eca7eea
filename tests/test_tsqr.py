import numpy as np
import pytest
from problems import relative

from splitspcp.tsqr import rsvd, tsqr

rng = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(40000, 20), (300, 300), (5, 12), (1, 1), (70000, 1)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_matches_lapack(shape, dtype):
    A = rng.standard_normal(shape).astype(dtype)
    Q, R = tsqr(A, threads=2)
    expected, eps = np.linalg.qr(A.astype(float), mode="r"), 200 * np.finfo(dtype).eps
    assert Q.dtype == R.dtype == dtype and relative(Q @ R, A) < eps
    assert relative(R, expected * np.sign(np.diag(expected))[:, None]) < 10 * eps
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
