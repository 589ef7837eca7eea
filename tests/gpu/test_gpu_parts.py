"""The pass over the entries of a CuPy array. Its timings are recorded, and only the answers are asserted."""

import time

import numpy as np
import pytest

from splitspcp import fit
from splitspcp.predictive.faults.events import STUCK


def problem(m, n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, 3), "f4") @ rng.standard_normal((3, n), "f4") + 0.1 * rng.standard_normal((m, n), "f4")
    X += 5 * (rng.random((m, n), "f4") < 0.02)
    X[100:130, 2] = 0.5
    X[::7, 5] = X[9] = np.nan
    return X


@pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
def test_the_pass_on_the_device(cupy, record_property):
    standing_in = cupy.__version__ == "stand-in"
    X = problem(*(3000, 30) if standing_in else (200_000, 200))
    on_device = fit(device_X := cupy.asarray(X))
    contents = on_device._contents
    host_X = contents.X._replace(rows=type(contents.X.rows)([contents.X.rows.blocks[0]._replace(x=X)]))
    on_host = type(on_device)(type(contents)(contents.fitted, host_X, contents.form))
    calls = {
        "cleaned": lambda f, _: f.cleaned(),
        "outlier_probability": lambda f, _: f.outlier_probability(),
        "filled": lambda f, _: f.filled(),
        "events": lambda f, _: np.sort(f._contents.events(), order=["series", "start"]),
        "abnormality": lambda _, new: on_host.apply(new).abnormality(),
    }
    for name, call in calls.items():
        found = {}
        for where, fitted, new in (("GPU", on_device, device_X), ("CPU", on_host, X)):
            call(fitted, new)  # it compiles, and learns from a sample
            cupy.transfers.clear() if standing_in else None
            began, value = time.perf_counter(), call(fitted, new)
            if standing_in and where == "GPU" and name != "events":  # which looks at a sample, here all of X
                assert sum(size for kind, size in cupy.transfers if kind == "download") < X.size / 3, name
            found[where] = value.get() if isinstance(value, cupy.ndarray) else value
            record_property(f"{name} of {len(X)}×{len(X.T)} on the {where}", f"{time.perf_counter() - began:.3g} s")
        if name == "events":
            assert (
                found["GPU"][["series", "start", "kind"]].tolist() == found["CPU"][["series", "start", "kind"]].tolist()
            )
            assert np.count_nonzero(found["GPU"]["kind"] == STUCK) == 1
        else:
            assert np.isclose(found["GPU"], found["CPU"], rtol=1e-2, atol=1e-4, equal_nan=True).mean() > 0.99999, name
