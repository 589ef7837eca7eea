"""Tiles for the rows' update of `fit`, and the check of a device's update against the reference."""

import itertools

import numpy as np

from splitspcp.kernels.devices.cpu import Cpu
from splitspcp.kernels.entries import Dense
from splitspcp.kernels.fitting.problem import RowModel, Start

COLUMNS = 37
VARIANTS = {
    "plain": {},
    "ties": {"ordinary": np.repeat([[0.0], [3.0]], COLUMNS, axis=1), "tied_rows": True, "zeros_count": True},
    "known errors": {"typical_error": np.ones(COLUMNS)},
}


def row_model(rng, n, k, **fields):
    given = {
        "V": np.linalg.qr(rng.normal(size=(n, k)))[0],
        "mean": rng.normal(size=k),
        "variance": np.geomspace(2000, 5, k),
        "whitener": 1e-3 * rng.normal(size=(k, k)),
        "loading_variance": rng.uniform(1, 2, n),
        "probe": rng.normal(size=(n, 3)),
        "noise": rng.uniform(1, 2, n),
        "ordinary": None,
        "typical_error": None,
        "fill": np.full(n, 1e19),
        "zeros_count": False,
        "tied_rows": False,
        "cut": 16.0,
        "row_freedom": 8.0,
        "row_size": 50.0,
        "resolution": 0.0,
        "exact": True,
        "dtype": np.dtype(float),
    }
    model = RowModel(**given | fields)
    scores = model.mean + rng.normal(size=(70, k)) * model.variance**0.5
    X = (scores @ model.V.T + rng.normal(size=(70, n))) * model.noise
    return model, np.where(rng.random(X.shape) < 0.1, np.nan, X)


def swept(device, model, X, start):
    update = device.row_update(model)
    rows, sums = update.summed(Dense(device, device.upload(X)), start and Start(*map(device.upload, start)))
    np.testing.assert_array_equal(device.download(rows.parameters(device.xp))[:, -1], device.download(rows.cost))
    found = [device.download(array) for array in rows if array is not None]
    return found, *update.arranged(list(map(device.download, sums)))


def assert_same_update(device, exact, k, variant):
    """On rows with gaps and outliers, from no start and then from the last."""
    rng = np.random.default_rng(1)
    model, X = row_model(rng, COLUMNS, k, exact=exact, **VARIANTS[variant])
    X += 100 * (rng.random(X.shape) < 0.05)
    X[3], X[4], X[5, 6:], X[6, 0] = np.nan, 0, 0, 1e30
    X = X + 1j * rng.uniform(0.5, 2, X.shape) if variant == "known errors" else X
    start = None
    for _ in range(2):
        expected, found = swept(Cpu(), model, X, start), swept(device, model, X, start)
        for ours, theirs in zip(itertools.chain(*found), itertools.chain(*expected), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
        start = Start(*expected[0][:3])
