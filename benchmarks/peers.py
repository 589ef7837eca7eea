"""Against other packages, and against one SVD."""

import multiprocessing
from typing import Any

import numpy as np
from common import has, matrix, planted, proven, relative, timed, verdict, warm_up

import splitspcp

CAP = 20.0  # seconds for one run of a peer


def escalator() -> None:
    """pyrpca with its defaults. It solves noise-free PCP, which is another objective but for `pcp`."""
    import pyrpca

    if not has("escalator"):
        return
    X, lam = matrix("escalator"), 20800**-0.5
    before = {solver: proven("escalator", solver) for solver in ("auto", "split")}
    theirs, (L, _) = timed(lambda: pyrpca.rpca_pcp_ialm(X.astype(float), lam, verbose=False))
    print(f"  pyrpca {theirs:.1f} s")
    for solver, target in (("auto", 15), ("split", 10)):
        ours = (before[solver] + proven("escalator", solver)) / 2  # on both sides, as a shared machine drifts
        verdict(f"{solver} {ours:.2f} s, times as fast", theirs / ours, target)
    ours = timed(lambda: splitspcp.decompose(X), 3)[0]
    verdict(f"no parameters {ours:.2f} s, times as fast", theirs / ours, 15)
    ours, r = timed(lambda: splitspcp.pcp(X))
    value = np.linalg.norm(L, "nuc") + lam * np.abs(X - L).sum()
    assert r.converged and r.objective <= value
    verdict(f"pcp {ours:.2f} s to {r.objective:.1f} against {value:.1f}, times as fast", theirs / ours, 5)


def _against_an_svd(X: np.ndarray, repeats: int) -> tuple[float, float, Any]:
    warm_up(X)
    wide = X.astype(float)
    turns = [
        (timed(lambda: splitspcp.decompose(X)), timed(lambda: np.linalg.svd(wide, full_matrices=False))[0])
        for _ in range(repeats)
    ]
    assert turns[0][0][1].converged
    return (
        float(np.median([ours[0] for ours, _ in turns])),
        float(np.median([theirs for _, theirs in turns])),
        turns[0][0][1],
    )


def svd() -> None:
    """`decompose` with no parameters, proved to 1e-4, against one thin float64 numpy.linalg.svd."""
    if has("escalator"):
        ours, theirs, _ = _against_an_svd(matrix("escalator"), 7)
        verdict(f"escalator: {ours:.2f} s over {theirs:.2f} s", ours / theirs, most=2)
    for name, X in (("large_low_rank", matrix("large_low_rank")), ("3000×3000", planted(3000, 3000, 10, 0.1)[0])):
        ours, theirs, r = _against_an_svd(X, 1)
        verdict(f"{name}: rank {r.rank}, {ours:.2f} s against {theirs:.1f} s, times as fast", theirs / ours, 4)


def shapes() -> None:
    """The same over ten random shapes and ranks, with noise and 5% outliers."""
    ratios = []
    for shape in np.random.default_rng(0).integers([5000, 500, 3], [20001, 2001, 31], (10, 3)).tolist():
        ours, theirs, r = _against_an_svd(planted(*shape, noise=0.1)[0], 1)
        print(
            f"  {shape}: rank {r.rank}, {ours:.2f} s against {theirs:.2f} s, {theirs / ours:.1f} times as fast",
            flush=True,
        )
        ratios.append(theirs / ours)
    verdict("the slowest", min(ratios), 4)


def _peer(name: str, shape: tuple[int, int, int], seed: int, tol: float, pipe: Any) -> None:
    import pyrpca
    import rpca
    import skpcp
    from tensorly.decomposition import robust_pca

    (X, L), lam = planted(*shape, seed=seed), max(shape[:2]) ** -0.5
    run = {
        # rpca centres X first, which adds one to the rank. Told the rank itself, it stops near 1e-2.
        "rpca": lambda: rpca.RobustPCA(n_components=shape[2] + 1, tol=tol, verbose=False).fit(X).low_rank_,
        "pyrpca": lambda: pyrpca.rpca_pcp_ialm(X, lam, tol=tol, verbose=False)[0],
        "skpcp": lambda: skpcp.PCP(tol=tol, max_iter=1000).fit(X).low_rank_,
        "tensorly": lambda: robust_pca(X, tol=tol * np.linalg.norm(X), reg_E=2 * lam, n_iter_max=1000, verbose=0)[0],
    }[name]
    pipe.send(None)
    seconds, found = timed(run)
    pipe.send((seconds, relative(found, L)))


def time_to_error(name: str, shape: tuple[int, int, int], seed: int = 0, cap: float = CAP) -> tuple[float, str]:
    """At the loosest of the peer's tolerances that gets there."""
    for tol in (1e-4, 1e-5, 1e-7):
        here, there = multiprocessing.Pipe()
        process = multiprocessing.get_context("spawn").Process(target=_peer, args=(name, shape, seed, tol, there))
        process.start()
        there.close()
        here.recv()
        outcome = here.recv() if here.poll(cap) else None
        process.kill()
        process.join()
        if outcome is None:
            return cap, f"over {cap:g} s"
        if outcome[1] <= 1e-4:
            return outcome[0], f"{outcome[0]:.2f} s"
    return np.inf, f"stops at an error of {outcome[1]:.0e}"


def planted_problems() -> None:
    """Time to a relative error of 1e-4 in L, with 5% outliers. We get no parameters, and end proven."""
    for shape in ((20000, 200, 5), (2000, 2000, 20)):
        X, L = planted(*shape)
        warm_up(X)
        ours, r = timed(lambda X=X: splitspcp.decompose(X), 3)
        assert r.converged and relative(r.low_rank(), L) <= 1e-4
        theirs = {name: time_to_error(name, shape) for name in ("rpca", "pyrpca", "skpcp", "tensorly")}
        print(f"  {shape}: ours {ours:.2f} s; " + "; ".join(f"{name} {text}" for name, (_, text) in theirs.items()))
        verdict("times as fast as the fastest", min(theirs.values())[0] / ours, 3)
