"""One reader for each format of arrays. It lists a file's arrays by name, and reads as little as it can."""

from collections.abc import Callable
from pathlib import Path

from . import arrays, fits, hdf5, netcdf, rasters, zarr
from .entry import Entries

# By `kind_of`. Stacks of pictures, videos and brain series have their own ways in, and `matrix.READERS` adds them.
ARRAYS: dict[str, Callable[[Path], Entries]] = {
    ".npy": arrays.npy,
    ".npz": arrays.npz,
    ".mtx": arrays.matrix_market,
    ".mat": hdf5.mat,
    ".h5": hdf5.hdf5,
    ".cdf": netcdf.classic,
    ".zarr": zarr.zarr,
    ".envi": rasters.envi,
    ".fits": fits.fits,
}
