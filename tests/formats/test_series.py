"""Many files as one cube, and cubes whose chunks cut across the rows."""

from collections import Counter

import numpy as np
import pytest
import xarray as xr
from launch import spcp
from problems import ocean

from splitspcp import decompose, fit, load
from splitspcp.cli import main
from splitspcp.data import chunking
from splitspcp.data.places import input_of
from splitspcp.formats.errors import OnDisk
from splitspcp.formats.matrix import open_input
from splitspcp.runtimes import decoding

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
CUBE = ocean()
MATRIX = CUBE.to_numpy().reshape(60, -1).T


def months(folder, change=lambda month, part: part):
    """Named against the order of time. xarray counts each file's times from its own first day."""
    for month, name in enumerate(("jan", "feb", "dec")):
        part = CUBE[20 * month :][:20].to_dataset()
        part["time_bnds"] = ("time", "nv"), np.c_[part.time, part.time + np.timedelta64(1, "D")]
        part.time.attrs["bounds"], part.time.encoding["units"] = "time_bnds", f"hours since 2020-0{month + 1}-01"
        change(month, part).to_netcdf(folder / f"sst_{name}.nc")


@pytest.mark.parametrize("quoted", [True, False])
def test_files_are_joined_in_the_order_of_time(quoted, tmp_path):
    months(tmp_path)
    files = [f"{tmp_path}/sst_*.nc"] if quoted else map(str, tmp_path.glob("*.nc"))
    assert main(["decompose", *files, "-o", f"{tmp_path}/out", "--lam-l", "3"]) == 0
    assert main(f"export {tmp_path}/out --part residual -o {tmp_path}/r.zarr".split()) == 0
    found = xr.open_zarr(tmp_path / "r.zarr").load()
    xr.testing.assert_allclose(found.sst, CUBE - decompose(CUBE, 3).low_rank(), atol=1e-3)
    np.testing.assert_array_equal(found.time_bnds[:, 0], CUBE.time)


@pytest.mark.parametrize("dated", [True, False])
def test_files_of_one_step_each(dated, tmp_path):
    for day in range(12):
        CUBE.isel(time=day, drop=not dated).to_netcdf(tmp_path / f"{(day * 5) % 12 if dated else day}.nc")
    held = open_input(input_of([f"{tmp_path}/*.nc"]))
    np.testing.assert_array_equal(held.matrix, MATRIX[:, :12])
    assert not dated or (held.form.axes()[0].labels == CUBE.time[:12]).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda part: part.isel(lon=slice(9)), "sst_feb.nc is 20×12×9"),
        (lambda part: part.assign_coords(lat=part.lat[::-1].values), "sst_feb.nc has another lat"),
        (lambda part: part.assign(sst=part.sst.assign_attrs(units="degC")), "sst_feb.nc is in degC, not K"),
        (lambda part: part.rename(sst="temp"), "sst_feb.nc has no numeric array named 'sst'"),
        (lambda part: part.transpose("lat", ...), "sst_feb.nc has the dimensions lat, time, lon"),
        (lambda part: part.isel(time=slice(0)), "sst_feb.nc is empty"),
        (lambda part: CUBE[15:35], "sst_feb.nc overlap in time"),
    ],
)
def test_a_file_that_does_not_match_is_named(change, cause, tmp_path, capsys):
    months(tmp_path, lambda month, part: change(part) if month == 1 else part)
    assert main(f"fit {tmp_path}/sst_*.nc -o {tmp_path}/out".split()) == 2 and cause in capsys.readouterr().err


def joined(folder, parts, **options):
    """The parts are named against their order. Returns the matrix, and the cube's decoded labels."""
    for name, part in zip("bca", parts, strict=True):
        part.to_netcdf(folder / f"{name}.nc")
    held = open_input(input_of([f"{folder}/*.nc"]), **options)
    return np.asarray(held.matrix), xr.decode_cf(held.form.template.coords.to_dataset())


def thirds(cube):
    return [cube[20 * i :][:20] for i in range(3)]


def test_every_time_coordinate_is_recounted(tmp_path):
    cube = CUBE.assign_coords(valid_time=CUBE.time + np.timedelta64(6, "h"))
    np.testing.assert_array_equal(joined(tmp_path, thirds(cube))[1].valid_time, cube.valid_time)


@pytest.mark.parametrize(("dimension", "time"), [("Time", "XTIME"), ("record", "time")])
def test_a_time_that_is_not_its_dimensions_own_orders_the_files(dimension, time, tmp_path):
    cube = CUBE.drop_vars("time").rename(time=dimension).assign_coords({time: (dimension, CUBE.time.data)})
    matrix, labels = joined(tmp_path, thirds(cube))
    np.testing.assert_array_equal(matrix, MATRIX)
    np.testing.assert_array_equal(labels[time], CUBE.time)


def test_falling_times_fall_throughout(tmp_path):
    np.testing.assert_array_equal(joined(tmp_path, thirds(CUBE[::-1]))[0], MATRIX[:, ::-1])


def test_the_steps_of_a_forecast(tmp_path):
    start = CUBE.time.data[0]
    steps = [CUBE[i].assign_coords(time=start, valid_time=t, step=t - start) for i, t in enumerate(CUBE.time.data[:3])]
    matrix, labels = joined(tmp_path, steps)
    np.testing.assert_array_equal(matrix, MATRIX[:, :3])
    np.testing.assert_array_equal(labels.valid_time, CUBE.time[:3])


def test_cubes_without_a_time_need_an_axis(tmp_path):
    parts = thirds(CUBE.rename(time="year").assign_coords(year=np.arange(60)))
    with pytest.raises(ValueError, match="none of year, lat, lon .* --axis"):
        joined(tmp_path, parts)
    np.testing.assert_array_equal(joined(tmp_path, parts, axis="year")[0], MATRIX)
    assert joined(tmp_path, [part.drop_vars("year") for part in parts], axis="time")[0].shape == (20 * 12 * 14, 3)


@pytest.mark.parametrize(
    ("coordinates", "cause"),
    [
        (lambda i: {"depth": 500.0 * (i == 1)}, "c.nc has another depth"),
        (lambda i: {"lon": 5.2e6 + np.arange(14.0) + (i == 1)}, "c.nc has another lon"),
        (
            lambda i: {"crs": ((), 0, {"longitude_of_central_meridian": 9 + 6 * (i == 1)})},
            "c.nc has another projection",
        ),
        (lambda i: {"time": ("time", 20 * i + np.arange(20), {"units": "hours" if i == 1 else "days"})}, "in hours"),
    ],
)
def test_coordinates_that_differ_are_named(coordinates, cause, tmp_path):
    parts = [part.assign_coords(coordinates(i)).assign_attrs(grid_mapping="crs") for i, part in enumerate(thirds(CUBE))]
    with pytest.raises(ValueError, match=cause):
        joined(tmp_path, parts)


def test_force_leaves_a_store_that_was_derived_from_an_export(tmp_path, capsys):
    fit(CUBE).save(tmp_path / "out")
    export = f"export {tmp_path}/out --part cleaned --force -o {tmp_path}/"
    assert main(f"{export}ours.zarr".split()) == main(f"{export}ours.zarr".split()) == 0
    xr.open_zarr(tmp_path / "ours.zarr").load().drop_encoding().to_zarr(tmp_path / "theirs.zarr")
    assert main(f"{export}theirs.zarr".split()) == 2 and "did not write" in capsys.readouterr().err


@pytest.mark.slow
def test_many_files_on_dask_and_as_new_samples(tmp_path):
    months(tmp_path)
    spcp("fit", "sst_*.nc", "-o", "out", "--workers", 2, "--no-events", cwd=tmp_path)
    np.testing.assert_allclose(load(tmp_path / "out").low_rank(), fit(CUBE).low_rank(), atol=1e-2)
    assert main(f"apply {tmp_path}/out {tmp_path}/sst_[jf]*.nc -o {tmp_path}/new".split()) == 0
    assert len(load(tmp_path / "new").abnormality()) == 40


@pytest.mark.parametrize("chunks", [(1, 12, 14), (7, 5, 3), (60, 1, 14), (1, 1, 5)])
@pytest.mark.parametrize("plenty", [6, np.inf])
def test_each_chunk_is_decoded_once_in_memory_and_beyond(chunks, plenty, tmp_path, monkeypatch):
    CUBE.to_netcdf(tmp_path / "x.nc", encoding={"sst": {"zlib": True, "chunksizes": chunks}})
    decoded, read = Counter(), OnDisk.__getitem__

    def counted(array, index):
        touched = [
            {i // size for i in range(n)[part]} for n, part, size in zip(array.shape, index, chunks, strict=True)
        ]
        decoded.update((t, y, x) for t in touched[0] for y in touched[1] for x in touched[2])
        return read(array, index)

    monkeypatch.setattr(OnDisk, "__getitem__", counted)
    for name, value in {"PIECE_ENTRIES": 700, "TURNED_ENTRIES": 1000, "READ_SHARE": 1e30, "PLENTY": plenty}.items():
        monkeypatch.setattr(decoding, name, value)
    monkeypatch.setattr(chunking, "PIECE_ENTRIES", 700)
    fitted = fit(open_input(tmp_path / "x.nc"))
    fitted.save(tmp_path / "out")
    assert max(decoded.values()) == 1 + (chunks == (1, 1, 5))  # those lie askew to the runs of rows
    assert isinstance(fitted._contents.X.rows.blocks[0].x, np.memmap) == (plenty > 6)
    np.testing.assert_array_equal(load(tmp_path / "out").cleaned(), fit(CUBE).cleaned())


@pytest.mark.parametrize("shape", [(30, 20), (7, 5, 9), (4, 6, 11, 5)])
@pytest.mark.parametrize("block", [1, 50, 400, 10**6])
def test_export_to_zarr_in_any_blocks(shape, block, tmp_path, monkeypatch):
    monkeypatch.setattr("splitspcp.formats.writers.export.BLOCK_ENTRIES", max(block, np.prod(shape) // 40))
    fitted = fit(np.random.default_rng(0).normal(5, 1, shape), axis=1 if len(shape) > 2 else None)
    fitted.save(tmp_path / "out")
    for _ in range(1 + (block == 50)):
        assert main(f"export {tmp_path}/out --part residual -o {tmp_path}/r.zarr --force".split()) == 0
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "r.zarr").residual, fitted.residual(), atol=1e-9)
