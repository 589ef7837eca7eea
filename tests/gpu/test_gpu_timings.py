"""The paper's timings of the GPU against the CPU. They are recorded, and only the answers are asserted."""

import time
from functools import cache

import numpy as np
import pytest
from problems import REFERENCES, matrix

from splitspcp import decompose
from splitspcp.apps.synthetic import Synthetic
from splitspcp.cli import gpu_check

pytestmark = pytest.mark.filterwarnings("ignore::splitspcp.ConvergenceWarning")
SECONDS = 6  # for each solve, at most
SCAN = 106_496, 462  # the shape of the paper's fMRI matrix


@pytest.fixture
def small(cupy):
    """On the stand-in the problems are tiny, and the figures say nothing."""
    return cupy.__version__ == "stand-in"


@cache
def scan(small):
    return np.asarray(Synthetic(range(SCAN[0] // (200 if small else 1)), SCAN[1] // (20 if small else 1), 10))


def timed(record, name, X, *lam, **options):
    decompose(X, *lam, **options, time_limit=SECONDS / 6, max_iter=5)  # it compiles
    began = time.perf_counter()
    r = decompose(X, *lam, **options, time_limit=SECONDS, max_iter=20 if len(X) < 1000 else 5000)
    seconds, end = time.perf_counter() - began, "proved to 1e-4" if r.converged else f"stopped at a gap of {r.gap:.1e}"
    record(name, f"{seconds:.3g} s for {r.iterations} iterations ({1e3 * seconds / r.iterations:.3g} ms each), {end}")
    return r


def assert_bounds_agree(results):
    """No proven bound may exceed what any other solve has reached."""
    assert max(r.lower_bound for r in results) <= min(r.objective for r in results) * (1 + 1e-9)


@pytest.mark.parametrize("solver", ["split", "lagqn", "admm"])
def test_the_synthetic_problem(small, solver, record_property):
    X, reference = matrix("synthetic")[:100, :60] if small else matrix("synthetic"), REFERENCES["synthetic"]
    name, lam = f"{len(X)}×{len(X.T)}, {solver} on", (1 if small else reference.lam_l, reference.lam_s)
    results = [timed(record_property, f"{name} {on}", X, *lam, solver=solver, device=on) for on in ("cpu", "cuda")]
    assert_bounds_agree(results)
    assert small or results[1].lower_bound <= reference.high and reference.low <= results[1].objective


@pytest.mark.parametrize(("solver", "ways"), [("split", ["tsqr"]), ("lagqn", ["tsqr", "tsqr-cpu", "gather"])])
def test_a_tall_matrix_with_and_without_tsqr(small, solver, ways, record_property):
    X, results = scan(small), []
    for device, qr in [("cpu", "tsqr"), *(("cuda", qr) for qr in ways)]:
        name, lam_s = f"{len(X)}×{len(X.T)}, {solver} on {device} with qr={qr}", 0.02
        results.append(
            timed(record_property, name, X, lam_s * len(X) ** 0.5, lam_s, solver=solver, device=device, qr=qr)
        )
    assert_bounds_agree(results)


def test_the_default_calls(small, record_property, monkeypatch):
    for name, value in {"COLUMNS": 24, "RANK": 2, "FEWEST_ROWS": 0, "MOST_ROWS": 2000}.items() if small else ():
        monkeypatch.setattr(gpu_check, name, value)
    monkeypatch.setattr(gpu_check, "count_gpus", lambda: (1, ""))
    facts, races = gpu_check.gpu_check()
    for name, figure in (facts | {name: race["detail"] for name, race in races.items()}).items():
        record_property(name, figure)
    assert len(races) == 3 and all(race["ok"] for race in races.values())
