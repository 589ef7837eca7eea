"""Numba compilation with a disk cache that many processes can fill at once."""

import hashlib
import os
import tempfile
import threading
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

# No "nnan": NaN marks a missing entry.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
FEATURES = set((numba.config.CPU_FEATURES or llvm.get_host_cpu_features().flatten()).split(","))
_lock = threading.Lock()

inline = numba.njit(inline="always", **_OPTIONS)
helper = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)  # called by kernels only


@cache
def _edition() -> str:
    """Names this processor and this source. Numba alone would miss a change in a helper's file."""
    digest = hashlib.sha1(repr((llvm.get_host_cpu_name(), sorted(FEATURES))).encode())
    for name in ("jit", "simd", "gemm", "huber"):
        digest.update(Path(__file__).with_name(f"{name}.py").read_bytes())
    return digest.hexdigest()[:8]


def _cached(function: Any) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        pass
    before = numba.config.CACHE_DIR
    try:
        folder = os.path.join(tempfile.gettempdir(), f"splitspcp-kernels-{os.getuid()}")
        os.makedirs(folder, mode=0o700, exist_ok=True)
        state = os.lstat(folder)
        if state.st_uid != os.getuid() or state.st_mode & 0o077:
            raise PermissionError(folder)  # the cache holds code, so it must be ours alone
        numba.config.CACHE_DIR = folder
        return numba.njit(cache=True, **_OPTIONS)(function)
    except (OSError, RuntimeError, AttributeError):
        return numba.njit(**_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before


def kernel(function: Any, signature: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """Compile `function` on first use, once for each pair of types of its first two arguments.

    Numba numbers the entries of a function's cache as they arrive, so two processes that compile
    different signatures at the same moment can swap them. Here each signature and processor has
    a cache file of its own.
    """
    compiled: dict[tuple[str, str], Any] = {}

    def call(*args: Any) -> Any:
        key = (args[0].dtype.char, args[1].dtype.char)
        if key not in compiled:
            with _lock:
                copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
                copy.__qualname__ = f"{function.__name__}_{args[0].dtype}_{args[1].dtype}_{_edition()}"
                dispatcher = _cached(copy)
                if signature:
                    dispatcher.compile(signature(*args))
                    dispatcher.disable_compile()
                compiled.setdefault(key, dispatcher)
        return compiled[key](*args)

    return call
