"""A program written against release 0.1 (commit 8d0e679), where it ran as it stands. It is never edited."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import splitspcp
from splitspcp import penalties, tsqr

rng = np.random.default_rng(0)
L = rng.normal(size=(120, 2)) @ rng.normal(size=(2, 15))
X = L + 0.05 * rng.normal(size=L.shape) + 8 * (rng.random(L.shape) < 0.03)
folder = Path(tempfile.mkdtemp(dir=sys.argv[1]))

r = splitspcp.decompose(
    X, 1.0, 0.1, solver="split", tol=1e-6, rank=3, max_rank=9, max_iter=900, mask=X < 99, seed=1, progress=False,
    callback=lambda entry: entry["gap"] == -1, penalty=penalties.L1(), time_limit=99, init="svd", precondition=True,
    memory=3, qr="tsqr", device="cpu", gpu_aware_mpi=False, threads=1, checkpoint=folder / "state",
    checkpoint_interval=9,
)  # fmt: skip
assert r.converged and r.lower_bound <= r.objective and r.gap <= r.tol and r.status == "converged" and r.message
assert r.U.shape == (120, r.rank) and r.Vt.shape == (len(r.s), 15) and r.shape == X.shape and r.devices == ["cpu"]
assert set(r.history[0]) == {"iteration", "seconds", "objective", "gap", "rank", "lam_s", "solver"}
assert (r.lam_l, r.lam_s, r.penalty, r.resumed_from, r.failure_probability) == (1.0, 0.1, "L1()", 0, 0)
assert type(r.low_rank(slice(3))) is type(r.sparse(4)) is np.ndarray and r.iterations and r.seconds
r.save(folder / "result", force=True)
assert splitspcp.load(folder / "result").summary()["objective"] == r.objective
assert splitspcp.decompose(X, 1.0, 0.1, warm_start=r).converged and splitspcp.certify(X, r, 1.0, 0.1).gap < 1e-4
assert splitspcp.pcp(X, epsilon=2).converged and splitspcp.decompose(X, 3.0, 1.0, penalty="group-rows").converged
assert splitspcp.compare(X, 1.0, 0.1, solvers=["admm"], time_limit=1).solvers[0]["time_to"]["1e-2"]
Q, R = tsqr.tsqr(X)
assert np.allclose(Q @ R, X) and len(tsqr.rsvd(X, 2)[1]) == 2
model = splitspcp.RobustPCA(1.0, 0.1, random_state=0).fit(X)
assert model.inverse_transform(model.transform(X)).shape == X.shape and model.gap_ < 1e-6
frames = rng.integers(100, 104, (20, 24, 32), np.uint8)
for frame, background, foreground, mask in splitspcp.separate_frames(frames, fps=10, hold=5, threshold=20, tol=1e-2):
    assert frame.shape == background.shape == foreground.shape == mask.shape and not mask.any()


def spcp(*words):
    code = "import sys; from splitspcp.cli import program; sys.exit(program())"
    return json.loads(subprocess.check_output([sys.executable, "-c", code, *words, "--json"], cwd=folder))


np.savetxt(folder / "x.csv", X, delimiter=",")
np.save(folder / "frames.npy", frames)
keys = set(spcp("decompose", "x.csv", "-o", "a", "--lam-s", "0.1", "--no-header", "--sep", ",", "-q"))
assert set(r.summary()) <= keys <= set(spcp("info", "a"))
wanted = {"converged", "gap", "objective", "rank", "message", "lam_l", "findings", "problems", "outliers", "filled"}
assert wanted <= set(spcp("table", "x.csv", "-o", "b"))
assert (folder / "b" / "outliers.csv").read_text().startswith("row,line,column,value,expected,score")
facts = spcp("video", "frames.npy", "-o", "c", "--masks", "--tol", "1e-2", "--grey")
assert facts["gap"] <= 1e-2 and {"frames", "width", "height", "frame_rate", "solves", "rank", "fps"} <= set(facts)
print("ran")
