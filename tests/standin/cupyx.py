"""The stand-in's cupyx."""

import contextlib

import cupy
import numpy as np


class _Pinned(np.ndarray):
    pinned = True


def empty_pinned(shape, dtype=float):
    return np.empty(shape, dtype).view(_Pinned)


@contextlib.contextmanager
def errstate(*, linalg):
    before, cupy.errors["linalg"] = cupy.errors["linalg"], linalg
    try:
        yield
    finally:
        cupy.errors["linalg"] = before
