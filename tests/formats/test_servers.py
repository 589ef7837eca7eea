"""A URL gives what the local file gives, whatever its server can and cannot do."""

import gc
import os
import shutil
import threading

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr
from files import assert_same, assert_same_input, read
from launch import spcp, until
from problems import ocean, planted
from sftp import PASSWORD, sftp_server
from web import Plain, Ranged, Unlisted, web_server

from splitspcp import fit, load
from splitspcp.cli import main
from splitspcp.data.places import Url, input_of, place_of
from splitspcp.formats import remote_file
from splitspcp.formats.matrix import open_input

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Dataset has no geotransform")
CUBE, X = ocean(), planted(60, 8, 2, noise=0.1)[0]
INPUTS = ["a cube#1.nc", "cube.zarr", "cube.zarr/sst", "old.zarr", "old.zarr/sst", "sharded.zarr", "x.tif", "x.npy"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    CUBE.to_netcdf(folder / "a cube#1.nc", engine="h5netcdf")
    CUBE.chunk(time=30).to_zarr(folder / "cube.zarr")
    CUBE.chunk(time=30).to_zarr(folder / "old.zarr", zarr_format=2)
    zarr.create_array(folder / "sharded.zarr", data=X, chunks=(15, 4), shards=(30, 8))
    np.save(folder / "x.npy", X)
    tifffile.imwrite(folder / "x.tif", X)
    band = f'<PAMRasterBand band="1"><NoDataValue>{float(X[0, 0])!r}</NoDataValue></PAMRasterBand>'
    (folder / "x.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert np.isnan(read(folder / "x.tif")[0, 0])
    fit(X).save(folder / "fit")
    return folder


@pytest.mark.parametrize("kind", [Plain, Ranged, Unlisted])
def test_any_web_server(kind, folder):
    with web_server(folder, kind) as url:
        for name in INPUTS:
            assert_same_input(f"{url}/{name.replace(' ', '%20').replace('#', '%23')}", folder / name)
        assert_same(load(f"{url}/fit").cleaned(), load(folder / "fit").cleaned())


def test_sftp(folder, capsys):
    with sftp_server() as url:
        for name in INPUTS[1:]:
            assert_same_input(f"{url}{folder}/{name}", folder / name)
        assert_same(load(f"{url}{folder}/fit").cleaned(), load(folder / "fit").cleaned())
        assert main(["info", f"{url.replace(PASSWORD, 'wrong-word')}{folder}/fit"]) == 2
        assert "cannot be opened" in (err := capsys.readouterr().err) and "wrong-word" not in err


def test_chains(folder, urls_of, tmp_path):
    shutil.copytree(folder, tmp_path / "in", ignore=shutil.ignore_patterns("fit", "old.zarr"))
    (tmp_path / "in" / "a cube#1.nc").rename(tmp_path / "in" / "x.nc")
    shutil.make_archive(tmp_path / "all", "zip", tmp_path / "in")
    (s3, web), archive = urls_of(tmp_path / "in"), urls_of(tmp_path / "all.zip")[0]
    for name in ("x.nc", "cube.zarr", "x.tif"):
        for url in (f"simplecache::{s3}/{name}", f"filecache::{web}/{name}", f"zip://{name}::{archive}"):
            assert_same_input(url, tmp_path / "in" / name)


def test_folders_and_patterns_on_a_web_server(urls_of, tmp_path):
    for year, rows in ((2020, X[:30]), (2021, X[30:])):
        (tmp_path / "table" / f"year={year}").mkdir(parents=True)
        pd.DataFrame(rows).add_prefix("c").to_parquet(tmp_path / "table" / f"year={year}" / "part 0.parquet")
        CUBE[30 * (year - 2020) :][:30].to_netcdf(tmp_path / f"sst_{year}.nc", engine="h5netcdf")
    for table, pattern in zip(urls_of(tmp_path / "table"), urls_of(tmp_path / "sst_*.nc"), strict=True):
        assert_same_input(table, tmp_path / "table")
        assert_same(read(input_of([pattern])), CUBE)


def test_what_needs_a_listing_says_so(tmp_path):
    CUBE.to_zarr(tmp_path / "cube.zarr", consolidated=False)
    (tmp_path / "parts").mkdir()
    with web_server(tmp_path, Unlisted) as url:
        assert_same_input(f"{url}/cube.zarr/sst", tmp_path / "cube.zarr" / "sst")
        for name, cause in (("cube.zarr", "the URL of the variable itself"), ("parts", "its server does not list")):
            with pytest.raises(ValueError, match=cause):
                read(place_of(f"{url}/{name}"))


def test_a_failing_server_does_not_pass_for_an_absent_sidecar(folder):
    class Failing(Plain):
        def send_head(self):
            return self.send_error(503) if self.path.endswith(".aux.xml") else super().send_head()

    with web_server(folder, Failing) as url, pytest.raises(ValueError, match="503"):
        read(place_of(f"{url}/x.tif"))


def test_a_sidecar_that_goes_is_forgotten(folder, tmp_path):
    for name in ("x.tif", "x.tif.aux.xml"):
        shutil.copy(folder / name, tmp_path)
    with web_server(tmp_path) as url:
        assert np.isnan(read(place_of(f"{url}/x.tif"))[0, 0])
        (tmp_path / "x.tif.aux.xml").unlink()
        assert_same(read(place_of(f"{url}/x.tif")), X)


def test_the_files_of_an_ome_set(urls_of, tmp_path):
    values = np.random.default_rng(0).integers(99, size=(2, 6, 7), dtype="u2")
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="t{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in range(2)
    )
    for t, picture in enumerate(values):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{t}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="7" SizeY="6" '
            f'SizeC="1" SizeZ="1" SizeT="2"><Channel ID="Channel:0:0"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"t{t}.ome.tif", picture, description=description, metadata=None)
    for url in urls_of(tmp_path / "t0.ome.tif"):
        assert_same(read(place_of(url)), values)


@pytest.mark.parametrize("version", [2, 3])
def test_stale_consolidated_metadata(version, urls_of, tmp_path):
    CUBE[:40].to_zarr(path := tmp_path / "cube.zarr", zarr_format=version)
    stale = (metadata := path / (".zmetadata" if version == 2 else "zarr.json")).read_bytes()
    CUBE[40:].to_zarr(path, append_dim="time")
    metadata.write_bytes(stale)
    assert xr.open_zarr(path).sizes["time"] == 40
    with web_server(tmp_path, Unlisted) as unlisted:
        for url in (*urls_of(path), f"{unlisted}/cube.zarr"):
            assert_same(read(place_of(url)), CUBE)


def test_external_links_are_followed_and_virtual_datasets_refused(urls_of, tmp_path):
    (tmp_path / "raw").mkdir()
    with h5py.File(tmp_path / "raw" / "part.h5", "w") as file:
        file["entry/data"] = X
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["entry/data"] = -X  # what h5py finds, were it left to follow the link
        file["linked"], file["alias"] = h5py.ExternalLink("raw/part.h5", "/entry"), h5py.SoftLink("/linked/data")
        layout = h5py.VirtualLayout(X.shape, X.dtype)
        layout[:] = h5py.VirtualSource("raw/part.h5", "entry/data", X.shape)
        file.create_virtual_dataset("virtual", layout)
    with h5py.File(tmp_path / "broken.h5", "w") as file:
        file["data"] = h5py.ExternalLink(str(tmp_path / "raw" / "part.h5"), "/entry/data")  # a path on this machine
    for url, broken in zip(urls_of(path), urls_of(tmp_path / "broken.h5"), strict=True):
        for name in ("linked/data", "alias"):
            assert_same(read(place_of(url), variable=name), X)
        with pytest.raises(ValueError, match="raw/part.h5, which is not followed at a URL"):
            read(place_of(url), variable="virtual")
        with pytest.raises(ValueError, match="cannot be opened"):
            read(place_of(broken))


@pytest.mark.parametrize("layout", ["contiguous", "chunked", "written step by step"])
def test_one_variable_of_five_moves_under_half_of_the_file(layout, servers, urls_of, tmp_path):
    values = planted(80 * 90, 60, 2, noise=0.1)[0].T.reshape(60, 80, 90).astype("f4")
    with netCDF4.Dataset(path := tmp_path / "five.nc", "w") as file:
        sizes = {"time": None if "step" in layout else 60, "y": 80, "x": 90}
        dims = [file.createDimension(name, size) for name, size in sizes.items()]
        options = {"compression": "zlib", "chunksizes": (6, 40, 45)} if layout == "chunked" else {}
        variables = [file.createVariable(name, "f4", dims, **options) for name in "abcde"]
        for steps in range(60) if "step" in layout else [slice(None)]:
            for number, variable in enumerate(variables):
                variable[steps] = values[steps] + number
            file.sync()
    url, s3 = urls_of(path)[0], servers[0]
    before = s3.control().get("sent", 0)
    assert main(["fit", url, "--variable", "c", "-o", str(tmp_path / "out"), "--no-events", "-q"]) == 0
    assert s3.control()["sent"] - before < path.stat().st_size / 2
    saved = load(tmp_path / "out")
    assert_same(saved.low_rank() + saved.residual(), values + 2, 1e-6)


def test_a_remote_file_gives_the_bytes_of_any_read(tmp_path, monkeypatch):
    for name, value in {"BLOCK": 16, "KEPT_BLOCKS": 20, "LONGEST_AHEAD": 8}.items():
        monkeypatch.setattr(remote_file, name, value)
    rng = np.random.default_rng(0)
    (tmp_path / "x").write_bytes(content := rng.bytes(3001))
    with web_server(tmp_path, Ranged) as address:
        file = remote_file.RemoteFile(url := place_of(f"{address}/x"), url.info())
        for length, jumps in zip(rng.integers(0, 200, 200), rng.random(200) < 0.2, strict=True):
            start = file.seek(int(rng.integers(3100))) if jumps else file.tell()
            assert file.read(length) == content[start : start + length]


def test_the_clients_thread_never_collects_garbage_while_hdf5_waits_for_it(tmp_path, monkeypatch):
    """Freeing an h5py object there would wait for h5py's lock, which the reader holds."""
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = X
    read_range, blocked = Url.read_range, []

    def leave_garbage():
        cycle = [h5py.h5p.create(h5py.h5p.FILE_ACCESS)]
        cycle.append(cycle)

    def read_beside_a_busy_thread(url, start, end):
        leave_garbage()
        client = threading.Thread(target=lambda: [[] for _ in range(2 * gc.get_threshold()[0])])
        client.start()
        client.join(10)
        blocked.append(client.is_alive())
        return read_range(url, start, end)

    with web_server(tmp_path, Ranged) as address:
        source = remote_file.RemoteFile(url := place_of(f"{address}/x.h5"), url.info())
        monkeypatch.setattr(Url, "read_range", read_beside_a_busy_thread)
        with h5py.File(source) as file:
            assert_same(file["x"][()], X)
    assert blocked and not any(blocked)
    until(gc.isenabled)


def test_a_public_bucket(servers, tmp_path):
    s3 = servers[0]
    np.save(tmp_path / "x.npy", X)
    s3.fs.mkdir("open", acl="public-read")
    s3.fs.pipe_file("open/x.npy", (tmp_path / "x.npy").read_bytes(), ACL="public-read")
    env = {name: value for name, value in os.environ.items() if "ACCESS_KEY" not in name}
    env |= {"AWS_SHARED_CREDENTIALS_FILE": os.devnull, "AWS_CONFIG_FILE": os.devnull}
    command = "decompose", "s3://open/x.npy", "-o", tmp_path / "out"
    assert "FSSPEC_S3_ANON=true" in spcp(*command, status=2, env=env)[1]
    spcp(*command, env=env | {"FSSPEC_S3_ANON": "true"})
    assert open_input(tmp_path / "x.npy").matrix.shape == load(tmp_path / "out").shape


def test_a_server_that_fails_on_unknown_paths(tmp_path):
    class Failing(Plain):
        def send_error(self, code, *_):
            super().send_error(500)

    np.save(tmp_path / "x.npy", X)
    pd.DataFrame(X).add_prefix("c").to_csv(tmp_path / "x.csv", index=False)
    with web_server(tmp_path, Failing) as url:
        for name in ("x.npy", "x.csv"):
            assert_same(read(place_of(f"{url}/{name}")), X, 1e-12)
