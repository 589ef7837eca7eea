"""Outputs appear whole or not at all, replace no input, and show any damage."""

import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files import assert_same, exported, spcp
from launch import finish, start
from problems import ocean, planted

from splitspcp import decompose, fit, load

X = planted(300, 20, 2, noise=0.1, missing=0.05)[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    return tmp_path


@pytest.mark.parametrize("damage", ["half", "one bit"])
@pytest.mark.parametrize("chunk", ["X/c/0/0", "U/c/0/0", "labels/0/c/0"])
def test_damage_to_a_chunk_is_reported(chunk, damage, folder, capsys):
    fit(ocean()).save("out")
    content = bytearray(Path("out", chunk).read_bytes())
    content[len(content) // 2] ^= 1
    Path("out", chunk).write_bytes(content[: len(content) // 2] if damage == "half" else content)
    assert spcp("export", "out", "-o", "c.nc", "--part", "cleaned") == 2
    assert "out is damaged" in capsys.readouterr().err and sorted(os.listdir()) == ["out", "x.npy"]


@pytest.mark.parametrize("chunk", ["X/c/0/0", "U/c/0/0"])
def test_half_a_chunk_of_an_earlier_store_is_reported(chunk, folder):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "fit-1", "out")
    os.truncate(Path("out", chunk), Path("out", chunk).stat().st_size // 2)
    with pytest.raises(OSError, match="is damaged"):
        load("out").cleaned()


def test_saving_from_threads_leaves_the_warning_filters_alone(tmp_path):
    answers = [fit(ocean()), fit(pd.DataFrame(X).assign(site="a"))]

    def save(number):
        answers[number % 2].save(tmp_path / str(number))
        load(tmp_path / str(number)).like_input(np.asarray(answers[number % 2].U) @ answers[number % 2].Vt)

    save(100), save(101)  # importing a library may add filters
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(save, range(18)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


@pytest.mark.parametrize(
    "words",
    [
        "fit x.npy --mask other.npy",
        "decompose x.npy --groups other.npy",
        "fmri x.npy --labels other.npy",
        "fmri x.npy --mask other.npy",
    ],
)
def test_force_spares_every_file_that_is_read(words, folder, capsys):
    np.save("other.npy", np.ones(X.shape))
    assert spcp(*words.split(), "-o", "other.npy", "--force") == 2
    assert "holds the input other.npy" in capsys.readouterr().err and np.load("other.npy").all()


def test_export_spares_the_original_wherever_it_goes(folder):
    np.save("mask.npy", np.ones(X.shape, bool))
    assert spcp("fit", "x.npy", "-o", "out", "--mask", "mask.npy") == 0
    fit(np.load("x.npy", mmap_mode="r")).save("by python")

    def status(store, target):
        return spcp("export", store, "-o", target, "--part", "cleaned", "--force")

    assert status("out", "x.npy") == status("out", "mask.npy") == status("by python", "x.npy") == 2
    shutil.copytree(folder, "copy", copy_function=shutil.copyfile, ignore=shutil.ignore_patterns("copy"))
    os.rename("x.npy", "renamed.npy")
    assert status("copy/out", "copy/x.npy") == status("out", "renamed.npy") == 2
    assert status("out", "out/cleaned.npy") == status("out", "out/cleaned.npy") == 0
    assert_same(np.load("renamed.npy"), X)


def test_the_residual_of_a_result_comes_from_its_input(folder, capsys):
    np.save("mask.npy", mask := np.arange(X.size).reshape(X.shape) % 7 > 0)
    assert spcp("decompose", "x.npy", "-o", "out", "--mask", "mask.npy") == 0
    assert_same(
        np.load(exported(folder / "out", ".npy", "residual")), np.where(mask, X - load("out").low_rank(), np.nan)
    )
    decompose(X).save("by python")
    np.save("wrong.npy", X[::-1])
    words = "export", "by python", "-o", "r.npy", "--part", "residual"
    assert spcp(*words) == spcp(*words, "--data", "wrong.npy") == 2 and spcp(*words, "--data", "x.npy") == 0
    assert "name its file with --data" in (said := capsys.readouterr().err) and "their values differ" in said
    assert_same(np.load("r.npy"), X - load("by python").low_rank(), 1e-15)


SIGNALLED = """
import os, signal, sys
from importlib import import_module
from splitspcp.cli import program
signal.signal(signal.SIGINT, signal.default_int_handler)
module, name, number = import_module("splitspcp." + sys.argv.pop(1)), sys.argv.pop(1), int(sys.argv.pop(1))
original = getattr(module, name)
def signalled(*args):
    found = original(*args)
    os.kill(os.getpid(), number)
    return found
setattr(module, name, signalled)
sys.exit(program())
"""


def signalled_after(function, number, *words):
    """`spcp`, which gets this signal as soon as one of its functions has run."""
    status = 130 if number == signal.SIGINT else -number
    finish(start(sys.executable, "-c", SIGNALLED, *function.rsplit(".", 1), int(number), *words), status)


@pytest.mark.parametrize(
    ("function", "number"),
    [
        ("runtimes.saving._write_rows", signal.SIGTERM),
        ("report.fit.examine", signal.SIGTERM),
        ("report.fit.examine", signal.SIGINT),
    ],
)
def test_a_signal_leaves_the_earlier_output_and_nothing_else(function, number, folder):
    fit(X).save("out")
    before = Path("out/zarr.json").read_text()
    signalled_after(function, number, "fit", "x.npy", "-o", "out", "--force")
    assert sorted(os.listdir()) == ["out", "x.npy"] and Path("out/zarr.json").read_text() == before


def test_a_rank_that_is_terminated_while_saving_leaves_nothing(folder):
    script = SIGNALLED.replace("    os.kill(", "    os.environ['PMI_RANK'] == '1' and os.kill(")
    words = "formats.stores.store", "_write_rows", int(signal.SIGTERM), "fit", "x.npy", "-o", "out"
    finish(start(sys.executable, "-c", script, *words, ranks=2), status=None)
    assert os.listdir() == ["x.npy"]


def test_what_a_killed_export_left_goes_with_the_next(folder):
    fit(X).save("out")
    words = "export", "out", "-o", "c.npy", "--part", "cleaned"
    signalled_after("formats.writers.arrays.mapped", signal.SIGHUP, *words)
    assert len(os.listdir()) == 2
    signalled_after("formats.writers.arrays.mapped", signal.SIGKILL, *words)
    assert len(os.listdir()) == 3 and spcp(*words) == 0 and sorted(os.listdir()) == ["c.npy", "out", "x.npy"]


ON_A_FULL_DISK = """
import json, os, shutil, sys
from splitspcp.cli import main
if sys.argv[1] == "filled meanwhile":
    usage = shutil.disk_usage("/")
    shutil.disk_usage = lambda _: usage
commands = [f"export out -o small/c.{kind} --part cleaned" for kind in "npy tif fits nc mat parquet csv".split()]
commands += ["export geo -o small/g.tif --part cleaned", "fit x.npy -o small/fit -q"]
print(json.dumps([[main(command.split()) for command in commands], os.listdir("small")]))
"""


@pytest.mark.parametrize("when", ["full at the start", "filled meanwhile"])
def test_a_full_disk_is_an_error_that_leaves_nothing(when, folder):
    """On a real file system of 16 kB, in a mount namespace of its own."""
    os.mkdir("small")
    mounted = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=16k none small && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    fit(X).save("out")
    fit(ocean()).save("geo")
    out, err = finish(start(*mounted, sys.executable, "-c", ON_A_FULL_DISK, when))
    errors = [line for line in err.splitlines() if line.startswith("spcp: error")]
    assert json.loads(out) == [[2] * 9, []] and len(errors) == 9 and all("disk" in line for line in errors), err
