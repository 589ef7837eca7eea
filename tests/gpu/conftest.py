"""These tests run on the stand-in in `make test`, and on a GPU in `make test-gpu`.

They may import only NumPy, SciPy, Numba, CuPy, threadpoolctl, psutil, mpi4py and pytest, and read no shared data.
"""

import json
import os
import sys

import pytest

from splitspcp.kernels.devices.cuda import count_gpus

JOURNAL = os.environ.get("SPCP_GPU_JOURNAL")  # from which run.py learns what has happened


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def cupy(request):
    if request.param == "stand-in":
        return request.getfixturevalue("standin")
    count, why = count_gpus()
    if not count:
        pytest.skip(why)
    return sys.modules["cupy"]


def _note(test, outcome, **more):
    if JOURNAL:
        with open(JOURNAL, "a") as file:
            print(json.dumps({"test": test, "outcome": outcome, **more}), file=file)


def pytest_runtest_logstart(nodeid):
    _note(nodeid, "running")


def pytest_runtest_logreport(report):
    if report.when == "call" or not report.passed:
        crash = getattr(report.longrepr, "reprcrash", None)
        detail = (crash.message if crash else report.longreprtext).partition("\n")[0]
        figures = dict(report.user_properties)
        _note(report.nodeid, report.outcome, detail=detail, seconds=round(report.duration, 2), figures=figures)
