"""Small files that declare huge arrays are refused, in a process whose memory is capped."""

import gzip
import io
import resource
import shutil
import zipfile

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from files import spcp as in_process
from launch import spcp

from splitspcp.formats.matrix import open_input

CAP = 2_000_000_000


def nifti(path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000, 100))
    path.write_bytes(header.binaryblock + bytes(104))


def npz(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x.npy", header.getvalue())


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f4", chunks=(100, 100))


def tiff(path):
    tifffile.imwrite(path, np.zeros((16, 16), "u1"), compression="zlib", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**6, dtype=4)


MARKET = "%%MatrixMarket matrix coordinate real general\n100000000 100000000 2\n1 1 1.0\n5 7 2.0\n"
OVERSIZED = {
    "x.mtx": (lambda p: p.write_text(MARKET), "the limit is 10,000 for each byte"),
    "x.zarr": (lambda p: zarr.create_array(p, shape=(10**6, 10**6), dtype="f4"), "the limit is 10,000 for each byte"),
    "x.csv.gz": (lambda p: p.write_bytes(gzip.compress(b"1,2,3,4,5\n" * 10**7)), "the limit is 400 times"),
    "x.nii": (nifti, "the limit is 10,000 for each byte"),
    "x.csv": (lambda p: p.write_bytes(b"1,2,3,4,5\n" * 6_000_000), "free memory is its limit"),
    "ragged.csv": (lambda p: p.write_text("1,2\n" * 10**5 + "," * 10**5 + "3"), "free memory is its limit"),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_file_is_refused_under_a_cap(name, tmp_path):
    write, limit = OVERSIZED[name]
    write(tmp_path / name)
    flags = ["--unstored", "missing"] * (name == "x.mtx")
    capped = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))}
    error = spcp("fit", tmp_path / name, "-o", tmp_path / "out", *flags, status=2, **capped)[1]
    assert limit in error and "Traceback" not in error and not (tmp_path / "out").exists()


@pytest.mark.parametrize(("name", "write"), [("x.npz", npz), ("x.h5", hdf5), ("x.tif", tiff)])
def test_every_format_is_checked_before_it_is_read(name, write, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match="the limit is 10,000 for each byte"):
        open_input(tmp_path / name)


def test_large_files_with_data_in_them_pass(tmp_path):
    array = zarr.create_array(tmp_path / "x.zarr", shape=(10**5, 10**4), chunks=(100, 10**4), dtype="f4")
    array[:100] = np.random.default_rng(0).random((100, 10**4))
    assert open_input(tmp_path / "x.zarr").matrix.shape == (10**5, 10**4)


def test_memory_and_disk_are_checked_before_any_work(tmp_path, monkeypatch, capsys):
    np.savez(tmp_path / "x.npz", np.ones((2000, 1000)))
    with monkeypatch.context() as patch:
        patch.setattr("splitspcp.data.arrays.free_memory", lambda: 10**7)
        assert in_process("fit", tmp_path / "x.npz", "-o", tmp_path / "out") == 2
        assert "needs 16.0 MB of memory and 10.0 MB is free" in capsys.readouterr().err
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10**6))
    assert in_process("fit", tmp_path / "x.npz", "-o", tmp_path / "out") == 2
    assert "needs at least 1.6 MB of disk, and the limit is the 1.0 MB" in capsys.readouterr().err
