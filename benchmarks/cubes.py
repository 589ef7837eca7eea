"""Compressed cubes that are chunked by time: in a file, and in an object store."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import BIN, timed, verdict, watched

RANK, NOISE, OUTLIER_SHARE, OUTLIER = 5, 0.1, 0.01, 10
DIMENSIONS = "time", "y", "x"


class Planted:
    """A cube that is made a time step at a time."""

    def __init__(self, grid: tuple[int, int]) -> None:
        self.patterns = np.random.default_rng(0).standard_normal((*grid, RANK), np.float32)

    def truth(self, step: int) -> np.ndarray:
        return self.patterns @ np.random.default_rng([1, step]).standard_normal(RANK, np.float32)

    def observed(self, step: int) -> np.ndarray:
        rng, values = np.random.default_rng([2, step]), self.truth(step)
        values += NOISE * rng.standard_normal(values.shape, np.float32)
        values[rng.random(values.shape, np.float32) < OUTLIER_SHARE] += OUTLIER
        return values


def spcp(*words: Any) -> int:
    """Returns the peak of the command's own memory."""
    return watched(BIN / "spcp", *words, "--force", "-q")[1]


def in_a_file() -> None:
    """`spcp fit` of a planted 1000×120×180 cube of 86 MB, from zlib NetCDF with one chunk a step and from .npy."""
    source, seconds = Planted((120, 180)), {}
    with tempfile.TemporaryDirectory() as folder:
        values = np.stack([source.observed(step) for step in range(1000)])
        encoding = {"v": {"zlib": True, "chunksizes": (1, *values.shape[1:])}}
        np.save(Path(folder, "1000.npy"), values)
        for steps in (100, 1000):
            cube = xr.DataArray(values[:steps], dims=DIMENSIONS, name="v")
            cube.to_netcdf(Path(folder, f"{steps}.nc"), encoding=encoding)
        for name in ("1000.npy", "1000.nc", "100.nc"):
            seconds[name] = timed(lambda name=name: spcp("fit", Path(folder, name), "-o", Path(folder, "out")), 3)[0]
            print(f"  {name}: {seconds[name]:.1f} s", flush=True)
    verdict("the compressed cube's time over the .npy's", seconds["1000.nc"] / seconds["1000.npy"], most=2)
    verdict("ten times the steps", seconds["1000.nc"] / seconds["100.nc"], most=12)


def in_an_object_store() -> None:
    """A planted Zarr cube of 4 GB, one chunk a step, in an S3 server on loopback, on two workers of 700 MB."""
    import zarr
    from launch import cluster
    from s3 import s3_server

    source, steps, place = Planted((1000, 1000)), 1000, "s3://data/cube.zarr"
    with s3_server() as server, cluster(2, memory_limit="700MB") as client:
        cube = zarr.open_group(place, mode="w").create_array(
            "v", shape=(steps, 1000, 1000), chunks=(1, 1000, 1000), dtype="f4", dimension_names=DIMENSIONS
        )
        for step in range(steps):
            cube[step] = source.observed(step)
        size, pids = server.fs.du(place), client.run(os.getpid)

        def measured(what: str, action: Any) -> tuple[float, float, Any]:
            """The time, all that the server sent over the cube's size, and the value. What is read back counts too."""
            before, (seconds, value), after = server.control(), timed(action), server.control()
            reads, own = ((after[key] - before.get(key, 0)) / size for key in ("sent", "sent cube.zarr"))
            print(f"  {what}: {seconds:.0f} s; it read {reads:.2f} cubes, {own:.2f} from the cube itself", flush=True)
            return seconds, reads, value

        mean = measured('mean("time")', lambda: xr.open_zarr(place, consolidated=False).v.mean("time").compute())[0]
        out, cleaned, where = "s3://data/fit", "s3://data/cleaned.zarr", ("--scheduler", client.scheduler.address)
        reads = 0.0
        for words in (("fit", place, "-o", out), ("export", out, "--part", "cleaned", "-o", cleaned)):
            seconds, read, peak = measured(words[0], lambda words=words: spcp(*words, *where))
            reads += read
            verdict(f"{words[0]}'s time over the mean's", seconds / mean, most=2)
            verdict("the client's memory, MB", peak / 1e6, most=500)
        assert client.run(os.getpid) == pids, "a worker was killed"
        error = xr.open_zarr(cleaned).v[steps // 2].to_numpy() - source.truth(steps // 2)
    verdict("a cleaned step's error over the noise", float(np.sqrt(np.mean(error**2))) / NOISE, most=1.05)
    verdict("bytes read over the cube's size", reads, most=3)
