"""Input and output at URLs, against a real S3 server that fails now and then."""

import json
import os
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from launch import finish, spcp, start
from problems import ocean, planted
from s3 import SECRET, s3_server

from splitspcp import fit, load
from splitspcp.cli import main
from splitspcp.data.places import place_of, redacted
from splitspcp.formats import remote

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
CUBE = ocean()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with s3_server() as found:
        folder = tmp_path_factory.mktemp("files")
        CUBE.chunk(time=6).to_zarr(folder / "cube.zarr")
        for month, part in enumerate((CUBE[:31], CUBE[31:])):
            part.to_netcdf(folder / f"sst_{month}.nc", engine="h5netcdf", encoding={"sst": {"zlib": True}})
        found.fs.put(f"{folder}/", "data/in", recursive=True)
        yield found


@pytest.fixture
def s3(server):
    yield server
    server.control(failing=0, refused="\0")


def run(capsys, words, status=0):
    assert main(words.split()) == status, capsys.readouterr().err
    return capsys.readouterr()


def assert_is_the_fit(found, part="low_rank"):
    xr.testing.assert_allclose(found, getattr(fit(CUBE), part)(), atol=1e-2, rtol=0)
    assert found.attrs["units"] == "K"


@pytest.mark.slow
def test_a_cube_goes_there_and_back_while_requests_fail(s3, capsys):
    before = s3.control(failing=0.04).get("failed", 0)
    assert "s3://data/fit/report.html" in run(capsys, "fit s3://data/in/cube.zarr -o s3://data/fit").out
    for _ in range(2):
        run(capsys, "export s3://data/fit --part cleaned -o s3://data/cleaned.zarr --force")
    assert s3.control(failing=0)["failed"] > before + 5
    assert_is_the_fit(xr.open_zarr("s3://data/cleaned.zarr").sst.load(), "cleaned")
    written = s3.fs.cat(s3.fs.find("data/fit"))
    assert {"data/fit/report.html", "data/fit/events.csv"} <= set(written) and "data/fit/UNFINISHED" not in written
    assert not any(SECRET.encode() in content for content in written.values())


@pytest.mark.parametrize(("ranks", "flags"), [(2, ()), (None, ("--workers", 2))])
@pytest.mark.slow
def test_ranks_and_workers_need_no_shared_disk(s3, ranks, flags):
    source, out = "s3://data/in/cube.zarr" if flags else "s3://data/in/sst_*.nc", f"s3://data/shared{ranks}"
    spcp("fit", source, "-o", out, "--no-events", *flags, ranks=ranks)
    saved = load(out)
    assert_is_the_fit(saved.like_input(saved.low_rank()))


def test_parquet_and_what_is_applied(s3, capsys, tmp_path):
    frame = pd.DataFrame(planted(300, 8, 2, noise=0.1)[0]).add_prefix("c")
    for i in range(2):
        s3.fs.pipe(f"data/table/part{i}.parquet", frame[150 * i :][:150].to_parquet(index=False))
    run(capsys, "decompose s3://data/table -o s3://data/result")
    run(capsys, "export s3://data/result --part residual -o s3://data/residual.npy")
    with s3.fs.open("data/residual.npy") as file:
        np.testing.assert_allclose(np.load(file), frame - load("s3://data/result").low_rank(), atol=1e-9)
    fit(frame).save("s3://data/model", data=False)
    facts = json.loads(run(capsys, f"apply s3://data/model s3://data/table/part1.parquet -o {tmp_path}/new --json").out)
    assert facts["read"]["shape"] == [150, 8] and facts["alarms"] == fit(frame).apply(frame[150:]).alarm().sum()
    update = "update s3://data/model s3://data/table/part1.parquet -o s3://data/model --force"
    assert "holds the input" in run(capsys, update, 2).err


def test_the_copy_of_a_killed_job_goes_with_the_next(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    copy = "remote.local_copy(remote.Url(*['s3://data/in/sst_0.nc'] * 2))"
    killed = f"from splitspcp.formats import remote; import os; {copy}; os._exit(0)"
    finish(start(sys.executable, "-c", killed, env=os.environ | {"TMPDIR": str(tmp_path)}))
    (left,) = tmp_path.iterdir()
    assert remote.local_copy(place_of("s3://data/in/sst_1.nc")).exists() and not left.exists()


def test_an_output_is_whole_or_plainly_unfinished(s3, capsys):
    command = "decompose s3://data/in/sst_0.nc -o s3://data/half"
    s3.control(refused="half/S/c")
    assert "cannot write s3://data/half" in run(capsys, command, 2).err
    s3.control(refused="\0")
    assert "is unfinished" in run(capsys, "info s3://data/half", 2).err
    assert "is unfinished; pass --force" in run(capsys, command, 2).err
    s3.fs.pipe("data/half/notes.txt", b"mine")
    run(capsys, f"{command} --force")
    saved = load("s3://data/half")
    assert saved.converged and s3.fs.cat("data/half/notes.txt") == b"mine" and not s3.fs.exists("data/half/UNFINISHED")
    with pytest.raises(FileExistsError, match="holds the input"):
        saved.save("s3://data/half", force=True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit s3://data/absent.zarr -o {0}/out", "s3://data/absent.zarr does not exist"),
        ("fit s3://data/in/no_*.nc -o {0}/out", "no file matches"),
        ("fit s3://data/in/cube.zarr -o s3://no-bucket/out", "bucket or folder does not exist"),
        ("fit s3://data/in/cube.zarr -o s3://data/in --force", "holds the input"),
        ("fit s3://data/in/sst_0.nc -o s3://data/in/cube.zarr --force", "did not write"),
        ("fit s3://data/in/sst_0.nc -o s3a://data/in/sst_0.nc --force", "holds the input"),
        ("fit s3://data/in/no_?.nc -o {0}/out", "no file matches"),
        ("info s3://data/in/cube.zarr", "not a splitspcp result"),
        ("fit s3://tester:hunter22@data/in/cube.zarr -o {0}/out", "credentials cannot go in the URL"),
        ("fit nonesuch://data/x.nc -o {0}/out", "Protocol not known"),
    ],
)
def test_errors_name_their_cause(s3, words, cause, capsys, tmp_path):
    err = run(capsys, words.format(tmp_path), 2).err
    assert cause in err and "hunter22" not in err and s3.fs.exists("data/in/cube.zarr/zarr.json")


def test_a_signed_url_is_read_and_never_shown(s3, capsys, tmp_path):
    signed = s3.fs.url("data/in/sst_1.nc")
    signature = signed.partition("Signature=")[2][:12]
    said = "".join(run(capsys, f"fit {signed} -o {tmp_path}/out --json"))
    said += run(capsys, f"fit {signed.replace('sst_1', 'sst_7')} -o {tmp_path}/other", 2).err
    kept = b"".join(path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file())
    assert len(signature) == 12 and signature not in said and signature.encode() not in kept and b"sst_1.nc" in kept


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("ftp://me:p/w@host/x.nc failed", "ftp://host/x.nc failed"),
        ("http://host/t.parquet?token and s3://box/f?.nc", "http://host/t.parquet and s3://box/f?.nc"),
        ("url='https://token@host/x?sig=1&b=2'", "url='https://host/x'"),
        ("http://host:8080/a@b and abfs://box@account/x", "http://host:8080/a@b and abfs://box@account/x"),
    ],
)
def test_what_is_redacted(text, shown):
    assert redacted(text) == shown
