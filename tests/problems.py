"""Problems with known answers, for the tests and the benchmarks."""

import os
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

DATA = Path(os.environ.get("SPCP_DATA", Path(__file__).parents[2] / "shared" / "data"))
NUDGE = int(os.environ.get("SPCP_NUDGE", 0))  # a seed for `nudged`, to find tests that pass by the luck of rounding
ULPS = 3


class Reference(NamedTuple):
    file: str | None
    lam_l: float
    lam_s: float
    low: float  # the optimum lies between these two
    high: float
    rank: int | None


REFERENCES = {
    "verySmall_l1": Reference("verySmall_l1.mat", 0.4, 0.1, 7.9728385, 7.9728395, None),
    "nitime": Reference("nitime_fmri1.nii.gz", 900, 25, 189319226.9, 189319228.3, 4),
    "water": Reference("water-treatment.data", 8, 0.5, 3327.11371, 3327.11372, 16),
    "escalator": Reference("escalator_data.mat", 115, 0.825, 57087437.99, 57087439.99, 76),
    "synthetic": Reference(None, 2.95, 0.1, 454025.675, 454025.678, 525),
    "large_low_rank": Reference(None, 18, 0.15, 1905618.24, 1905618.26, 10),
}


def data_file(name):
    if not (DATA / name).exists():
        import pytest

        pytest.skip(f"{name} is not in $SPCP_DATA")
    return DATA / name


def nudged(X, seed=NUDGE):
    """X with each entry moved by a few units in its last place. Seed 0 leaves it as it is."""
    if not seed:
        return X
    moves = np.random.default_rng(seed).integers(-ULPS, ULPS + 1, X.shape)
    return X + np.spacing(X) * moves * (X != 0)


@cache
def matrix(name):
    path = REFERENCES[name].file and data_file(REFERENCES[name].file)
    if name in ("escalator", "verySmall_l1"):
        from scipy.io import loadmat

        return loadmat(path)["X" if name == "escalator" else "Y"]
    if name == "nitime":
        import nibabel

        return np.asarray(nibabel.load(path).dataobj).reshape(-1, 40)
    if name == "water":
        X = np.genfromtxt(path, delimiter=",", missing_values="?")[:, 1:]
        return nudged((X - np.nanmean(X, 0)) / np.nanstd(X, 0))
    if name == "synthetic":
        rs, shape = np.random.RandomState(0), (1000, 1000)
        X = rs.standard_normal((1000, 150)) @ rs.standard_normal((150, 1000))
        X += rs.standard_normal(shape) * (rs.random_sample(shape) < 0.5)
        N = rs.standard_normal(shape)
        return nudged(X + N * 8.12e-5 * np.linalg.norm(X) / np.linalg.norm(N))
    rs, shape = np.random.RandomState(1), (12000, 1500)
    X = rs.standard_normal((12000, 10)) @ rs.standard_normal((10, 1500))
    X += 10 * rs.standard_normal(shape) * (rs.random_sample(shape) < 0.05)
    return nudged(X + 0.1 * rs.standard_normal(shape))


def planted(m, n, rank, noise=0.0, outliers=0.05, missing=0.0, seed=0):
    """(X, L): L has entries of variance `rank`, and outliers are uniform up to ten times their size."""
    rng = np.random.default_rng(seed)
    L = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    X = L + 10 * rank**0.5 * rng.uniform(-1, 1, (m, n)) * (rng.random((m, n)) < outliers)
    if noise:
        X += noise * rng.standard_normal((m, n))
    if missing:
        X[rng.random((m, n)) < missing] = np.nan
    return nudged(X), nudged(L)  # by the same moves, so that X − L stays zero where it was


def objective(X, L, lam_l, lam_s):
    """F(L), straight from its definition."""
    r = np.abs(np.nan_to_num(np.asarray(X, float) - L))
    huber = np.where(r <= lam_s, 0.5 * r**2, lam_s * (r - 0.5 * lam_s))
    return lam_l * np.linalg.svd(L, compute_uv=False).sum() + huber.sum()


def relative(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def assert_optimal(name, objective, bound, converged, tol=1e-4):
    reference = REFERENCES[name]
    assert converged
    assert reference.low <= objective <= reference.high * (1 + tol)
    assert objective * (1 - tol) <= bound <= reference.high


def ocean():
    """A cube of temperatures with land, clouds and a few spikes."""
    import xarray as xr

    values = 290 + planted(12 * 14, 60, 2, noise=0.05, outliers=0.01, missing=0.1)[0].T.reshape(60, 12, 14)
    values[:, :3, :4] = np.nan
    lat = "lat", np.linspace(-5, 5, 12), {"units": "degrees_north"}
    coords = {
        "time": np.datetime64("2020-01-01", "ns") + np.arange(60).astype("m8[D]"),
        "lat": lat,
        "lon": np.arange(14.0),
    }
    return xr.DataArray(values.astype("f4"), coords, ("time", "lat", "lon"), "sst", {"units": "K"})


def counted_ocean(folder):
    """`ocean` in 15 lazy chunks of time steps, each of which leaves a file in `folder` whenever it is computed."""
    import dask.array as da

    cube = ocean()
    values = cube.to_numpy()

    def chunk(block_id=None):
        os.close(tempfile.mkstemp(prefix=f"{block_id[0]}-", dir=folder)[0])
        return values[4 * block_id[0] :][:4].copy()

    return cube.copy(data=da.map_blocks(chunk, chunks=((4,) * 15, 12, 14), meta=values[:0, :0, :0]))


def lazily(source, rows):
    """A `Synthetic` matrix as a Dask array, each of whose blocks is generated where it is needed."""
    import dask.array as da

    def block(block_info=None):
        return np.asarray(source[slice(*block_info[None]["array-location"][0])])

    chunks = da.core.normalize_chunks((rows, -1), source.shape)
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0), source.dtype))
