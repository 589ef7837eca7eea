"""The stand-in's cupyx."""

import contextlib

import numpy as np


class _Pinned(np.ndarray):
    pinned = True


def empty_pinned(shape, dtype=float):
    return np.empty(shape, dtype).view(_Pinned)


def errstate(*, linalg):
    return contextlib.nullcontext()
