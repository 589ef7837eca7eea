"""The README's picture: our time beside the peers', on problems that nothing was tuned on."""

import numpy as np
from common import OUT, has, planted, relative, timed, verdict, warm_up
from peers import time_to_error
from scores import labelled_clip

import splitspcp
from splitspcp.report import html

CAP = 45.0  # seconds for one run of a peer
SEED = 20261231  # never tune on these problems; take another seed if you have
SHAPES = (15000, 150, 8), (1000, 1000, 15)
PEERS = {"pyrpca": "pyrpca", "skpcp": "skpcp", "TensorLy": "tensorly"}
CLIP, FRAMES = "HighwayI", 200  # only the video masks were designed on this clip, and no solver


def _planted(shape):
    X, L = planted(*shape, seed=SEED)
    warm_up(X)
    ours, result = timed(lambda: splitspcp.decompose(X), 3)
    assert result.converged and relative(result.low_rank(), L) <= 1e-4
    return {"splitspcp": ours, **{name: time_to_error(peer, shape, SEED, CAP)[0] for name, peer in PEERS.items()}}


def _clip():
    """Noise-free PCP, which is the problem that pyrpca solves. Our objective must be no higher than its."""
    import pyrpca

    grey = np.asarray(labelled_clip(CLIP)[0][:FRAMES, ::2, ::2], float).mean(axis=-1)
    X = np.ascontiguousarray(grey.reshape(len(grey), -1).T)
    lam = max(X.shape) ** -0.5
    warm_up(X)
    ours, result = timed(lambda: splitspcp.pcp(X), 3)
    theirs, (L, _) = timed(lambda: pyrpca.rpca_pcp_ialm(X, lam, verbose=False))
    assert result.converged and result.objective <= (1 + 1e-4) * (np.linalg.norm(L, "nuc") + lam * np.abs(X - L).sum())
    return f"a real video, {X.shape[0]}×{X.shape[1]}", {"splitspcp": ours, "pyrpca": theirs}


def draw(races):
    chart = html.figure(9, 2.1)
    for axes, (title, seconds) in zip(chart.subplots(1, len(races)), races.items(), strict=True):
        shown = {name: min(value, CAP) for name, value in seconds.items()}
        bars = axes.barh(list(shown), list(shown.values()), color=["C0"] + ["0.7"] * (len(shown) - 1))
        axes.bar_label(bars, [f"over {CAP:g} s" if s == CAP else f"{s:.2g} s" for s in shown.values()], padding=3)
        axes.set(xlim=(0, 1.4 * max(shown.values())), ylim=(len(PEERS) + 0.6, -0.6), xticks=[])
        axes.set_title(title, loc="left", fontsize=10)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    OUT.mkdir(exist_ok=True)
    chart.savefig(OUT / "speed.png", dpi=130, metadata={"Software": None})


def speed_picture() -> None:
    """Seconds to an error of 1e-4 in L, and to PCP's optimum on a clip. It draws benchmarks/out/speed.png."""
    races = {"planted, {}×{} of rank {}".format(*shape): _planted(shape) for shape in SHAPES}
    races |= dict([_clip()]) if has(f"sequences/{CLIP}.mkv") else {}
    for title, seconds in races.items():
        ours, *theirs = seconds.values()
        times = ", ".join(f"{name} {value:.3g} s" for name, value in seconds.items())
        verdict(f"{title}: {times}; times as fast as the fastest", min(theirs) / ours, 3)
    draw(races)
