"""Tall-skinny QR: each rank factors its rows, and R factors merge pairwise up a binary tree."""

from importlib import import_module
from typing import Any

import numpy as np

from .leaves import DeviceLeaves, Leaf, Leaves
from .links import Link, broadcast, family


def library_of(array: Any) -> Any:
    """CuPy for any library's GPU array, since it can view them all."""
    if not hasattr(array, "__cuda_array_interface__"):
        return np
    try:
        return import_module("cupy")
    except ImportError as error:
        raise ImportError("the rows are on a GPU, which needs CuPy: install splitspcp[cuda12] or [cuda13]") from error


def as_real_matrix(rows: Any) -> Any:
    rows = library_of(rows).asarray(rows)
    if rows.ndim != 2 or rows.dtype.kind not in "biuf":
        raise ValueError(f"rows must be a real 2-D array, not a {rows.ndim}-D array of {rows.dtype}")
    return rows.astype(np.float32 if rows.dtype == np.float32 else np.float64, copy=False)


def factor(rows: Any, link: Link, threads: int | None = None, with_q: bool = True) -> tuple[Any, np.ndarray]:
    xp = library_of(rows)
    own = Leaves(rows, threads, with_q) if xp is np else DeviceLeaves(rows, xp, threads, with_q)
    parent, children = family(link)
    R, merges = own.R, []
    for child in children:
        other = link.receive(child)
        if other.shape[1] != R.shape[1]:
            raise ValueError(f"rank {child} has {other.shape[1]} columns, rank {link.rank} has {R.shape[1]}")
        node = Leaf(np.vstack([R, other], dtype=R.dtype))
        merges.append((child, len(R), node))
        R = node.R
    if parent is not None:
        link.send(R, parent)
    signs = np.where(np.diagonal(R) < 0, -1, 1).astype(R.dtype)  # the root's make R unique
    R = broadcast(link, R * signs[:, None])
    if not np.isfinite(R).all():
        raise ValueError("the rows hold NaN or infinite values")
    if not with_q:
        return None, R
    C = np.diag(signs) if parent is None else link.receive(parent).astype(rows.dtype, copy=False)
    for child, mine, node in reversed(merges):
        C = node.apply(C)
        link.send(C[mine:], child)
        C = C[:mine]
    return own.apply(C), R
