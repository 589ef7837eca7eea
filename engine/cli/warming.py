"""`spcp doctor --warm`: one small job of each kind, so that no later one waits for the compiler."""

import os
import warnings

import numpy as np

from ..api.convex import decompose
from ..api.fit import fit
from ..kernels.rows import KERNEL_TYPES
from ..runtimes.devices import SMALL_JOB

COLUMNS, PERIOD, STEPS = 50, 24, 12  # of the made-up series, and the iterations of each convex solve


def _series(dtype: np.dtype, noise: float) -> np.ndarray:
    rng, times = np.random.default_rng(0), np.arange(SMALL_JOB // COLUMNS)[:, None]
    X = 100 + 50 * np.sin(2 * np.pi * times / PERIOD + rng.uniform(0, 6, COLUMNS))
    return (X + noise * rng.standard_normal(X.shape) + 60 * (rng.random(X.shape) < 0.01)).astype(dtype)


def warm() -> None:
    """Little noise calls for double precision, so that is tried too."""
    os.environ["SPLITSPCP_KERNELS"] = "always"
    with warnings.catch_warnings(action="ignore"):
        for dtype, noise in [*((dtype, 2.0) for dtype in KERNEL_TYPES), *((np.dtype(t), 1e-5) for t in ("f4", "f8"))]:
            X = _series(dtype, noise)
            fitted = fit(X)
            fitted.cleaned(slice(0, 9)), fitted.expected(slice(0, 9)), fitted.apply(X).alarm()
            for solver in ("split", "admm"):
                decompose(X, solver=solver, max_iter=STEPS, tol=1e-4 if noise > 1 else 1e-9)
