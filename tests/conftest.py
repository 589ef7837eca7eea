import gc
import importlib
import os
import shutil
import sys
from pathlib import Path

import pytest

# Test processes run side by side, and BLAS threads that spin would starve each other.
# Our own threads are tested by asking for them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("SPLITSPCP_KERNELS", "always")  # or an answer would depend on the tests before it
TESTS = Path(__file__).parent
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))


@pytest.fixture
def standin(monkeypatch, tmp_path_factory):
    """The stand-in is `cupy`, here and in the processes that the test starts."""
    if not shutil.which("g++"):
        pytest.skip("the stand-in for CuPy needs g++")
    monkeypatch.setenv("STANDIN_CACHE", str(tmp_path_factory.getbasetemp()))
    monkeypatch.setenv("PYTHONPATH", str(TESTS / "standin"), prepend=os.pathsep)
    monkeypatch.syspath_prepend(TESTS / "standin")

    def forget():
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] in ("cupy", "cupyx")}

    real = forget()
    yield importlib.import_module("cupy")
    monkeypatch.undo()  # first, or it could put the stand-in back
    forget()
    sys.modules.update(real)


def pytest_collection_finish():
    """The libraries' millions of objects are here to stay, so the collector need not look them over again and again."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)
