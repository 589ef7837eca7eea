"""`fit`: how near the truth, and how fast."""

import json
import sys
import tempfile
from functools import partial

import numpy as np
from common import BIN, has, timed, verdict, watched, write_synthetic
from scores import imputation_errors
from truths import KINDS, graded, ratings, truth

from splitspcp import fit


def accuracy() -> None:
    """The planted kinds over five seeds: rank, L's error over the oracle's, outliers, and coverage of ±1.96 errors."""
    for name, kind in KINDS.items():
        pairs = [(fit(t.X), t) for t in (truth(seed, **kind) for seed in range(5))]
        ratio, f, coverage = np.transpose([graded(*pair) for pair in pairs])
        found = f"F {f.min():.4f}" if kind.get("share", 1) else f"flagged {f.max():.1e}"
        ranks = sum(fitted.rank == t.k for fitted, t in pairs)
        verdict(
            f"{name}: rank right {ranks}/5, {found}, coverage {coverage.min():.3f} to {coverage.max():.3f}; error",
            ratio.max(),
            most=1.05,
        )
    if has("water-treatment.data"):
        ours, knn, iterative = np.mean([imputation_errors(seed) for seed in range(3)], axis=0)
        verdict(
            f"water: {ours:.3f}, KNNImputer {knn:.3f}, IterativeImputer {iterative:.3f}; ratio",
            ours / min(knn, iterative),
            most=0.8,
        )


def against_a_randomized_svd() -> None:
    """With no parameters, against scikit-learn's randomized_svd told the rank."""
    from sklearn.utils.extmath import randomized_svd

    for shape in ((12000, 1500, 10), (100_000, 200, 5), (3000, 3000, 10)):
        X = truth(0, *shape).X
        fit(X)
        (ours, fitted), theirs = timed(partial(fit, X), 5), timed(partial(randomized_svd, X, shape[2]), 3)[0]
        assert fitted.rank == shape[2]
        verdict(
            f"{shape}: {ours:.2f} s in {fitted.passes} passes, against {theirs:.2f} s; ratio", ours / theirs, most=1
        )


def disk() -> None:
    """`spcp fit` on a 4,000,000×500 float32 file of rank 10. Needs 20 GB in $TMPDIR."""
    with tempfile.TemporaryDirectory() as folder:
        write_synthetic(f"{folder}/x.npy", 4_000_000, 500, 10)
        seconds, (out, peak) = timed(
            lambda: watched(BIN / "spcp", "fit", f"{folder}/x.npy", "-o", f"{folder}/out", "--json", "-q")
        )
    facts = json.loads(out)
    assert facts["rank"] == 10
    verdict(
        f"{facts['passes']} passes, {peak / 1e9:.1f} GB of its own memory, saved after {seconds:.0f} s; seconds to fit",
        facts["seconds"],
        most=60,
    )


def sparse() -> None:
    """Rank 5 with 2% outliers and 100 stored entries a row, in 20,000 columns. Memory includes the input's."""
    runs = [watched(sys.executable, __file__, m) for m in (20_000, 200_000)]
    (few, _), (many, error) = (json.loads(out) for out, _ in runs)
    verdict(f"20 million entries in {many:.1f} s; GB", runs[1][1] / 1e9, most=2)
    verdict("error on unseen entries, in σ", error, most=0.5)
    verdict(f"over the {few:.1f} s of 2 million", many / few, most=12)


def _sparse(m: int) -> list[float]:
    fit(ratings(6000, 1000, 600_000)[0], unstored="missing")
    X, U, V = ratings(m, 20_000, 100 * m)
    seconds, fitted = timed(lambda: fit(X, unstored="missing"))
    assert fitted.rank == 5
    return [seconds, float(np.sqrt(np.mean((fitted.low_rank(slice(500)) - U[:500] @ V.T) ** 2))) / 0.1]


if __name__ == "__main__":
    print(json.dumps(_sparse(int(sys.argv[1]))))
