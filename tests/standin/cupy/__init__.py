"""A strict stand-in for CuPy that computes on the host.

STANDIN_GPUS sets how many GPUs it claims. With STANDIN_EXCLUSIVE, a folder, only one process can open each of them.
"""

import os
from types import SimpleNamespace

import numpy as np

from ._array import launches, memory, namespace, ndarray, on_device, transfers, unwrap
from ._contexts import Device, MemoryHook, contexts
from ._raw import RawModule as RawModule

_FUNCTIONS = """abs add arange argsort bincount broadcast_to clip concatenate cumsum full isnan matmul maximum minimum
multiply ones ones_like sign sort sqrt stack subtract take_along_axis where zeros zeros_like
ascontiguousarray argmin exp flatnonzero log absolute copysign isfinite moveaxis nan_to_num outer
divide less greater less_equal greater_equal count_nonzero partition vdot square ndim"""
namespace.update({name: on_device(getattr(np, name)) for name in _FUNCTIONS.split()})
globals().update(namespace)
__version__ = "stand-in"
errors = {"linalg": "ignore"}  # as cupyx.errstate sets it


def _checked(function):
    """Under errstate(linalg="raise"), CuPy waits for the solver's status."""

    def call(*args, **options):
        if errors["linalg"] == "raise":
            transfers.append(("wait", 0))
        return on_device(function)(*args, **options)

    return call


linalg = SimpleNamespace(
    qr=_checked(np.linalg.qr), inv=_checked(np.linalg.inv), slogdet=_checked(lambda a: tuple(np.linalg.slogdet(a)))
)


def empty(shape, dtype=float):
    """Full of NaN, so that reading what was never written shows."""
    return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 1, dtype))


def empty_like(a):
    return empty(a.shape, a.dtype)


def asarray(a, dtype=None):
    if not isinstance(a, ndarray) and hasattr(a, "__cuda_array_interface__"):  # another library's
        a = ndarray(np.asarray(SimpleNamespace(__array_interface__=a.__cuda_array_interface__, owner=a)))
    if isinstance(a, ndarray):
        return ndarray(np.asarray(unwrap(a), dtype))
    transfers.append(("upload", np.size(a)))
    launches.append("upload")
    return ndarray(np.array(a, dtype))


def asnumpy(a):
    return a.get()


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: memory["used"])


class _Stream:
    def __init__(self, non_blocking=False):
        self.position = 0

    def record(self):
        return SimpleNamespace(stream=self, position=self.position, synchronize=self.synchronize)

    def wait_event(self, event):
        if self is _compute:
            ndarray.in_flight[:] = [c for c in ndarray.in_flight if c[1] is not event.stream or c[2] > event.position]

    def synchronize(self):
        transfers.append(("wait", 0))


_compute = _Stream()
cuda = SimpleNamespace(
    Device=Device,
    MemoryHook=MemoryHook,
    driver=SimpleNamespace(ctxGetCurrent=lambda: contexts.current is not None),
    Stream=_Stream,
    get_current_stream=lambda: _compute,
    runtime=SimpleNamespace(
        getDeviceCount=lambda: int(os.environ.get("STANDIN_GPUS", 1)),
        getDeviceProperties=lambda _: {"name": b"a stand-in"},
        driverGetVersion=int,
        runtimeGetVersion=int,
    ),
)
