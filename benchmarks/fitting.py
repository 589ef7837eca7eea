"""`fit`: how near the truth, and how fast."""

import json
import os
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import real
from common import BIN, HERE, has, matrix, timed, verdict, watched, write_synthetic
from scores import imputation_errors
from truths import KINDS, graded, random_truth, ratings, truth

from splitspcp import DataWarning, fit

warnings.simplefilter("ignore", DataWarning)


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


def random_problems() -> None:
    """Twenty random planted problems of 10 million entries, against randomized_svd told the rank."""
    from sklearn.utils.extmath import randomized_svd

    ratios = []
    for seed in range(20):
        t = random_truth(seed)
        (ours, fitted), theirs = timed(partial(fit, t.X), 3), timed(partial(randomized_svd, t.X, t.k))[0]
        ratios.append(ours / theirs)
        print(f"  {t.X.shape}: rank {fitted.rank} of {t.k}, {ours:.2f} s against {theirs:.2f} s", flush=True)
    verdict("the median ratio", float(np.median(ratios)), most=0.5)
    verdict("the largest", max(ratios), most=1)


def real_matrices() -> None:
    """Nine real matrices, hidden and spoiled, beside KNNImputer; and what `cleaned` changes in them untouched."""
    from sklearn.datasets import load_breast_cancer, load_digits
    from sklearn.impute import KNNImputer

    if not has("matrices"):
        return
    ours = theirs = 0.0
    for name, mark in real.NAMES.items():
        X = real.real_matrix(name)
        (Y, hidden, _), (fitted, error, precision), untouched = real.trial(X), real.scored(name), fit(X)
        seconds, (rival, filled) = timed(partial(fit, Y), 3)[0], timed(partial(KNNImputer().fit_transform, Y), 3)
        ours, theirs = ours + seconds, theirs + rival
        assert fitted.status == untouched.status == "settled"
        print(f"{name}: rank {fitted.rank}, {seconds:.2f} s; untouched {untouched.seconds:.2f} s")
        print(f"  KNNImputer: {rival:.2f} s, error {real.fill_error(name, filled, X, hidden):.3g}")
        verdict("error", error, most=mark.error * (1 if name == "birmingham" else 1.03))
        verdict("average precision", precision, least=mark.precision)
        verdict("changed when untouched, %", 100 * untouched.outlier_share, most=1)
    verdict(f"all nine: {ours:.1f} s against {theirs:.1f} s; ratio", ours / theirs, most=1)
    for load in (load_breast_cancer, load_digits):
        verdict(f"{load.__name__}, seconds", timed(partial(fit, load().data), 3)[0], most=2)


def escalator() -> None:
    """The raw escalator clip, whose spectrum has no gap, against one thin SVD."""
    if has("escalator"):
        X = matrix("escalator")
        ours, fitted = timed(partial(fit, X), 3)
        theirs = timed(partial(np.linalg.svd, X.astype(float), full_matrices=False), 3)[0]
        verdict(
            f"rank {fitted.rank}, {fitted.passes} passes, {ours:.2f} s against {theirs:.2f} s; ratio",
            ours / theirs,
            most=5,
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
    verdict("its own memory over the size of X", peak / 8e9, most=0.5)


def sparse() -> None:
    """Rank 5 with 2% outliers and 100 stored entries a row, in 20,000 columns. Memory includes the input's."""
    tests = f"PYTHONPATH={os.pathsep.join([str(HERE.parent / 'tests'), os.environ.get('PYTHONPATH', '')])}"
    runs = [watched("env", tests, sys.executable, __file__, m) for m in (20_000, 200_000)]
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
