"""Matrix files in, results and checkpoints out, and the command line around them."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from launch import BIN, finish, start
from problems import planted

from splitspcp import ConvergenceWarning, decompose, load
from splitspcp.cli import main
from splitspcp.formats.matrix import open_input

X = planted(60, 12, 2, noise=0.1)[0]


def hdf5(path, values=X, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("deep/data", data=values).attrs.update(attributes)
        file["time"] = np.arange(12)


def matlab73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values, kind in (
            ("X", X.T, b"double"),
            ("m", [[3.0]], b"double"),
            ("note", np.ones((9, 2), "u2"), b"char"),
        ):
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "x.npy": lambda p: np.save(p, np.asfortranarray(X)),
    "x.npz": lambda p: np.savez(p, data=X, scale=2.0, names=np.array([{}], object)),
    "sparse.npz": lambda p: scipy.sparse.save_npz(p, scipy.sparse.csr_array(X)),
    "x.mat": lambda p: scipy.io.savemat(p, {"X": X, "m": 3, "t": np.arange(12), "note": "text"}),
    "struct.mat": lambda p: scipy.io.savemat(p, {"run": {"X": X, "name": "a"}}),
    "v73.mat": matlab73,
    "x.h5": hdf5,
    "packed.nc": lambda p: hdf5(p, (X - 1) / 2, scale_factor=2.0, add_offset=1.0),
    "x.zarr": lambda p: zarr.save_array(p, X),
    "group.zarr": lambda p: zarr.save_group(p, data=X, t=np.arange(3)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(name, tmp_path, capsys):
    WRITERS[name](tmp_path / name)
    np.testing.assert_allclose(
        np.asarray(open_input(tmp_path / name, unstored="zero").matrix[5:20]), X[5:20], atol=1e-14
    )
    assert main(f"decompose {tmp_path / name} -o {tmp_path}/out --lam-s 0.1 --json".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["converged"] and printed["objective"] == pytest.approx(decompose(X, lam_s=0.1).objective)
    assert main(f"info {tmp_path}/out --json".split()) == 0 and json.loads(capsys.readouterr().out) == printed


def test_a_fill_value_is_missing(tmp_path):
    hdf5(tmp_path / "x.h5", [[1, -99], [3, 4]], _FillValue=-99)
    np.testing.assert_array_equal(open_input(tmp_path / "x.h5").matrix, [[1, np.nan], [3, 4]])


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("two.npz", lambda p: np.savez(p, a=X, b=X.T), "--variable: a (60×12), b (12×60)"),
        ("pickled.npy", lambda p: np.save(p, np.array([[{}]], object)), "Python objects"),
        ("vector.npy", lambda p: np.save(p, X[0]), "2-D"),
        ("junk.mat", lambda p: p.write_bytes(b"junk" * 99), "cannot read"),
        ("empty.h5", Path.touch, "is empty"),
        ("absent.npy", str, "does not exist"),
    ],
)
def test_bad_files(name, write, cause, tmp_path, capsys):
    write(tmp_path / name)
    assert main(f"decompose {tmp_path / name} -o {tmp_path}/out".split()) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize("options", [{}, {"lam_l": 1e9}, {"penalty": "group-rows"}])
def test_a_result_opens_without_x(options, tmp_path):
    r = decompose(X.T, **options)
    r.save(tmp_path / "a")
    load(tmp_path / "a").save(tmp_path / "a", force=True)
    back = load(tmp_path / "a")
    assert (back.objective, back.history, back.shape, back.status) == (r.objective, r.history, r.shape, r.status)
    np.testing.assert_array_equal(back.low_rank(), r.low_rank())
    np.testing.assert_array_equal(back.sparse(), r.sparse())


def test_nothing_is_lost(tmp_path, monkeypatch):
    r, out = decompose(X), tmp_path / "out"
    r.save(out)
    with pytest.raises(FileExistsError, match="--force"):
        r.save(out)
    (out / "notes.txt").write_text("mine")
    r.save(out, force=True)
    with pytest.raises(FileExistsError, match="did not write"):
        r.save(tmp_path, force=True)
    monkeypatch.setattr(r, "_contents", r._contents._replace(sparse=lambda _: 1 / 0))
    with pytest.raises(ZeroDivisionError):
        r.save(out, force=True)
    assert load(out).converged and (out / "notes.txt").read_text() == "mine" and list(tmp_path.iterdir()) == [out]


def test_damage_and_newer_versions_are_named(tmp_path):
    decompose(X).save(tmp_path / "out")
    shutil.rmtree(tmp_path / "out" / "S" / "c")
    with pytest.raises(OSError, match="chunks of S are missing"):
        load(tmp_path / "out")
    zarr.open_group(tmp_path / "out").attrs["format_version"] = 99
    with pytest.raises(ValueError, match="newer splitspcp"):
        load(tmp_path / "out")


@pytest.mark.parametrize("solver", ["split", "admm", "lagqn"])
def test_checkpoints_resume_and_refuse_other_jobs(solver, tmp_path):
    with pytest.warns(ConvergenceWarning):
        first = decompose(X, lam_s=0.05, max_iter=6, solver=solver, checkpoint=tmp_path)
    r = decompose(X, lam_s=0.05, solver=solver, checkpoint=tmp_path)
    assert r.converged and r.resumed_from == 6 and r.history[:5] == first.history[:5]
    with pytest.raises(ValueError, match="other data"):
        decompose(X[::-1], lam_s=0.05, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="other parameters"):
        decompose(X, lam_s=0.06, checkpoint=tmp_path)


def test_ctrl_c_saves_the_best_so_far(tmp_path):
    np.save(tmp_path / "x.npy", X)
    args = "--lam-s", 0.01, "--solver", "frank-wolfe", "--max-iter", 10**8
    process = start(
        BIN / "spcp",
        "decompose",
        tmp_path / "x.npy",
        "-o",
        tmp_path / "out",
        *args,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert "iteration 1  rank" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    assert "not converged" in finish(process, status=130)[0] and load(tmp_path / "out").status == "interrupted"


def test_help_imports_nothing_heavy():
    code = "import sys, splitspcp.cli as c; c.parser(); sys.exit(any(m in sys.modules for m in ('numpy', 'rich')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_demo(tmp_path):
    from PIL import Image

    assert main(f"demo -o {tmp_path}/demo -q".split()) == 0
    assert load(tmp_path / "demo" / "result").converged and load(tmp_path / "demo" / "fit").rank < 9
    assert Image.open(tmp_path / "demo" / "demo.png").width > 900
