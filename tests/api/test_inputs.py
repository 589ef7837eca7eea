"""Input that trips other packages gives the right answer; input that is wrong gives a clear error."""

import numpy as np
import pytest
from problems import objective, planted, relative

from splitspcp import certify, decompose

X, L = planted(120, 30, 3, noise=0.05)
pytestmark = pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
LAM = 0.1 * 120**0.5, 0.1
each_solver = pytest.mark.parametrize("solver", ["auto", "split", "admm"])


def check(data, *lam, **options):
    """Solve, and hold the result against the definitions."""
    before = np.array(data, float)
    r = decompose(data, *lam, **options)
    np.testing.assert_array_equal(np.array(data, float), before)
    low = r.low_rank()
    assert r.converged and r.gap <= 1e-4
    assert r.objective == pytest.approx(objective(before, low, r.lam_l, r.lam_s), rel=1e-7, abs=1e-300)
    R = np.nan_to_num(before - low)
    slack = 1e-9 * r.lam_s + 1e-14 * np.abs(low).max()
    np.testing.assert_allclose(r.sparse(), R - np.clip(R, -r.lam_s, r.lam_s), rtol=1e-9, atol=slack)
    np.testing.assert_allclose(r.U.T @ r.U, np.eye(r.rank), atol=1e-10)
    np.testing.assert_allclose(r.Vt @ r.Vt.T, np.eye(r.rank), atol=1e-10)
    return r


def with_entries(value, *places):
    out = X.copy()
    for place in places:
        out[place] = value
    return out


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


AWKWARD = {
    "uint8": np.clip(20 * X + 128, 0, 255).astype(np.uint8),
    "int16": (100 * X).astype(np.int16),
    "big-endian": (100 * X).astype(">i4"),
    "bool": X > 0,
    "float16": X.astype(np.float16),
    "float32": X.astype(np.float32),
    "fortran": np.asfortranarray(X),
    "strided": X[::-2, ::2],
    "read-only": read_only(X),
    "list": X[:9, :4].tolist(),
    "wide": X.T,
    "square": X[:30],
    "one row": X[:1],
    "one column": X[:, :1],
    "two columns": X[:, :2],
    "one entry": X[:1, :1],
    "zeros": np.zeros((20, 7)),
    "constant": np.full((20, 7), 3.0),
    "identity": np.eye(20),
    "constant rows and columns": with_entries(4.0, np.s_[:5], np.s_[:, :3]),
    "missing row and column": with_entries(np.nan, 5, np.s_[:, 7]),
    "unlike columns": X * np.geomspace(0.1, 1000, 30),
    "mostly zero": with_entries(0.0, np.s_[20:]),
}


@each_solver
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_input(name, solver):
    data = AWKWARD[name]
    check(data, solver=solver)
    r = check(data, *LAM, solver=solver)
    assert r.lower_bound <= decompose(np.array(data, float), *LAM, tol=1e-6).objective


@each_solver
@pytest.mark.parametrize("scale", [1e-100, 1e-30, 1e-8, 1e8, 1e30, 1e100])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_scale_carries_through(scale, solver):
    assert relative(check(scale * X, solver=solver).low_rank() / scale, decompose(X).low_rank()) < 2e-3


@each_solver
@pytest.mark.parametrize("offset", [1e3, 1e6, 1e8])
@pytest.mark.parametrize("lam", [(), LAM])
def test_an_offset_does_not_hide_the_detail(offset, lam, solver):
    # Most residuals are clipped here, so F is flat: a gap of 1e-4 leaves L free by a third of its own error.
    r = check(X + offset, *lam, solver=solver, tol=1e-6)
    exact = decompose(X + 1e3, r.lam_l, r.lam_s, tol=1e-10).low_rank() - 1e3
    assert (r.low_rank() - offset - exact).std() < 0.1 * (exact - L).std()


@each_solver
@pytest.mark.parametrize("fill", [1e12, -9.97e36])
@pytest.mark.parametrize("lam", [(), LAM])
def test_fill_values_do_not_spoil_l(fill, lam, solver):
    r = check(with_entries(fill, (0, 0), (50, 3), (51, 3)), *lam, solver=solver)
    assert relative(r.low_rank(), L) < 1.1 * relative(decompose(X, *lam).low_rank(), L)


@each_solver
def test_huge_lam_l_gives_zero(solver):
    r = check(X, 1e9, 0.1, solver=solver)
    assert r.rank == 0 and not r.low_rank().any() and r.U.shape == (120, 0)


def test_rank_above_the_size():
    assert check(X, *LAM, rank=500, max_rank=900).rank == decompose(X, *LAM).rank


def test_three_ways_to_say_missing():
    seen = np.random.default_rng(0).random(X.shape) > 0.2
    junk = np.where(seen, X, np.inf)
    r = check(np.where(seen, X, np.nan), *LAM)
    for other in (decompose(junk, *LAM, mask=seen), decompose(np.ma.array(junk, mask=~seen), *LAM)):
        assert relative(other.low_rank(), r.low_rank()) < 1e-6
        assert not other.sparse()[~seen].any()
    assert relative(r.low_rank()[~seen], L[~seen]) < 0.1
    assert certify(junk, r.low_rank(), *LAM, mask=seen).objective == pytest.approx(r.objective)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (with_entries(np.inf, (3, 4)), {}, "infinite value at row 3, column 4"),
        (with_entries(-np.inf, (3, 4)).T, {}, "infinite value at row 4, column 3"),
        (X * 1e200, {}, "too large"),
        (X + 0j, {}, "complex"),
        (np.zeros((0, 3)), {}, "empty"),
        (np.zeros((3, 0)), {}, "empty"),
        (X[0], {}, "2-D"),
        ([["a", "b"]], {}, "numbers"),
        ([[1, 2], [3]], {}, "2-D"),
        (X * np.nan, {}, "nothing is observed"),
        (X, {"mask": np.zeros(X.shape, bool)}, "nothing is observed"),
        (X, {"mask": np.ones(3, bool)}, "mask has shape"),
        (X, {"mask": X}, "only True"),
        (X, {"lam_l": -1}, "lam_l is negative"),
        (X, {"lam_s": np.nan}, "lam_s is not finite"),
        (X, {"tol": 0}, "tol"),
        (X, {"rank": 0}, "rank"),
        (X, {"solver": "magic"}, "choose from"),
        (X, {"warm_start": X.T}, "warm_start has shape"),
    ],
)
def test_bad_input_names_its_cause(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        decompose(data, **options)


def test_too_large_a_job_is_refused_up_front():
    with pytest.raises(MemoryError, match=r"needs \d+\.\d [TP]B"):
        decompose(np.broadcast_to(np.uint8(1), (10**10, 10**4)))
