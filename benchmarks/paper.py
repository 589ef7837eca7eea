"""The paper's experiments, redone and drawn into benchmarks/out/paper.html. About ten minutes."""

import time
import warnings
from typing import Any

import numpy as np
from common import OUT, REFERENCES, has, matrix, planted, timed, warm_up
from scipy.optimize import minimize

from splitspcp import certify, compare, decompose
from splitspcp.apps.comparison.page import draw_curves
from splitspcp.apps.synthetic import Synthetic
from splitspcp.kernels.rows import Block, Rows
from splitspcp.model.comm import Communicator
from splitspcp.report import html
from splitspcp.runtimes.job import describe
from splitspcp.runtimes.program import open_problem
from splitspcp.solvers.split import FIRST_STEP, Split
from splitspcp.solvers.start import first_guess

SECONDS = 4.0
Curves = dict[str, list[tuple[float, float]]]


def curve(X: Any, lam: tuple[float, float], best: float, **options: Any) -> list[tuple[float, float]]:
    options = {"solver": "split", "tol": 1e-10, "time_limit": SECONDS, **options}
    r = decompose(X, *lam, callback=lambda entry: entry["objective"] < best * (1 + 1e-6), **options)
    return [(entry["seconds"], entry["objective"] / best - 1) for entry in r.history]


def on_escalator(**options: Any) -> list[tuple[float, float]]:
    return curve(matrix("escalator"), (115, 0.825), REFERENCES["escalator"].low, **options)


def race(name: str, seconds: float) -> Curves:
    reference = REFERENCES[name]
    rows = compare(matrix(name), reference.lam_l, reference.lam_s, time_limit=seconds).solvers
    return {row["solver"]: [(t, value / reference.low - 1) for t, value in row["objectives"]] for row in rows}


def certificates() -> Curves:
    curves: Curves = {"true error": [], "the paper's bound": [], "the residual's gap": []}
    for iterations in (5, 10, 20, 40, 80):
        r = decompose(matrix("escalator"), 115, 0.825, solver="split", tol=1e-10, max_iter=iterations)
        c = certify(matrix("escalator"), r, 115, 0.825, tol=0.999)
        values = r.objective / REFERENCES["escalator"].low - 1, c.subgradient_bound / c.objective, r.gap
        for points, value in zip(curves.values(), values, strict=True):
            points.append((r.seconds, value))
    return curves


def conjugate_gradients() -> list[tuple[float, float]]:
    """SciPy's, on the same objective and from the same start."""
    job, points = describe(lam_l=115, lam_s=0.825, rank=80, precondition=False), []
    with open_problem(Rows([Block(0, matrix("escalator"))]), Communicator(), job) as (problem, _):
        began = time.perf_counter()
        split = Split.at(problem, job.settings, problem.lam, first_guess(problem, job.settings), np.float32, FIRST_STEP)

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            W = x.reshape(-1, 80).astype(np.float32)
            G = np.empty_like(W)
            split.U[...], split.V[...] = W[:20800], W[20800:]
            return split.evaluate(G[:20800], G[20800:]).value, G.ravel().astype(float)

        def note(intermediate_result: Any) -> None:
            points.append((time.perf_counter() - began, intermediate_result.fun / REFERENCES["escalator"].low - 1))
            if points[-1][0] > SECONDS:
                raise StopIteration

        minimize(evaluate, np.vstack([split.U, split.V]).ravel().astype(float), jac=True, method="CG", callback=note)
    return points


def first_order_methods() -> Curves:
    plain = {"precondition": False, "rank": 80}
    return {
        **{f"L-BFGS, memory {memory}": on_escalator(memory=memory, **plain) for memory in (10, 50)},
        "Barzilai-Borwein": on_escalator(memory=0, **plain),
        "conjugate gradients": conjugate_gradients(),
        "preconditioned L-BFGS, memory 2": on_escalator(rank=80),
    }


def starts() -> Curves:
    X, lam = planted(1500, 1500, 100, noise=0.1, outliers=0.1)[0], (30, 0.5)
    warm_up(X)
    best = decompose(X, *lam, rank=110, tol=1e-7).lower_bound
    return {init: curve(X, lam, best, init=init, rank=110) for init in ("svd", "rsvd", "random")}


def growth() -> str:
    chart = html.figure(9.5, 3.5)
    shapes = {
        "rows": [(m, 100) for m in (19200, 38400, 76800, 153600)],
        "columns": [(76800, n) for n in (50, 100, 200, 400)],
    }
    for axis, (axes, (label, sizes)) in enumerate(zip(chart.subplots(1, 2), shapes.items(), strict=True)):
        data = (np.asarray(Synthetic(range(m), n, 10)) for m, n in sizes)
        seconds = [timed(lambda X=X: decompose(X, lam_s=0.02, solver="split"), 3)[0] for X in data]
        axes.plot([size[axis] for size in sizes], seconds, "o-")
        axes.set(xlabel=label, ylabel="seconds to a proof", xlim=0, ylim=0)
        print(f"growth in {label}: {np.round(seconds, 2)}")
    return html.heading("Growth in rows and columns") + html.image(chart, "Growth")


def section(title: str, curves: Curves) -> str:
    rows = []
    for name, points in curves.items():
        times = [next((f"{t:.2f}" for t, error in points if error <= target), "–") for target in (1e-2, 1e-3, 1e-4)]
        rows.append([name, *times, f"{points[-1][1]:.1e}" if points else "–"])
    print(title, *rows, sep="\n  ", flush=True)
    chart = html.figure(9.5, 4.5)
    draw_curves(chart.add_subplot(), curves)
    return html.heading(title) + html.image(chart, title) + html.table(["", "1e-2", "1e-3", "1e-4", "last error"], rows)


def main() -> None:
    warnings.simplefilter("ignore")  # many of these runs are cut short on purpose
    parts = []
    if has("escalator"):
        warm_up(matrix("escalator"))
        parts += [
            section("Solvers on escalator", race("escalator", SECONDS)),
            section("Certificate against true error", certificates()),
            section("Rank bound", {f"k = {k}": on_escalator(rank=k, max_rank=k) for k in (30, 80, 200)}),
            section("First-order methods", first_order_methods()),
            section(
                "LagQN with and without TSQR", {qr: on_escalator(solver="lagqn", qr=qr) for qr in ("tsqr", "gather")}
            ),
        ]
    parts += [section("Solvers on synthetic", race("synthetic", 2 * SECONDS)), section("Starts", starts()), growth()]
    OUT.mkdir(exist_ok=True)
    (OUT / "paper.html").write_text(html.document("The paper's experiments", *parts), encoding="utf-8")
    print(OUT / "paper.html")


if __name__ == "__main__":
    main()
